"""Sparse Jacobians: their pattern, their values from a few products, and their factors."""
