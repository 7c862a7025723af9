"""Finds the pattern of a Jacobian, colours it, and decides if it is worth factorising."""
