"""Data as people hold it: pandas frames, SciPy's sparse matrices, and NumPy's wide integers.

The user's function gets a stand-in for each. An operation among data alone is done by the library
that owns them, so it has that library's meaning. An operation with a traced value is done by JAX,
with the same meaning or not at all.
"""
