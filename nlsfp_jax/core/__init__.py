"""Pytrees as flat vectors, user functions as traced programs, and control flow."""
