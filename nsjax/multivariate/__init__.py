"""Minimisation in many variables."""
