"""Methods that split an objective into terms with a cheap prox, and factorise nothing."""
