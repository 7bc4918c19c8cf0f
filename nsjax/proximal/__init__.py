"""Proximal points, the Moreau envelope, and the curve search on it."""
