"""Runs a jaxpr with NumPy, so that a first call need not wait for XLA."""
