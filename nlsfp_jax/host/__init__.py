"""Sparse factorisations, which run in NumPy on the host, and the calls that reach them."""
