"""`minimize`, the choice of method, and `explain`."""
