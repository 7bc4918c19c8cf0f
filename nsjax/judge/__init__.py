"""Methods propose, and this package decides every status, from the user's own functions."""
