"""Derivatives of solutions, from the conditions that they satisfy."""
