"""One jaxpr walker, and the rule tables that read derivatives, bounds and pieces with it."""
