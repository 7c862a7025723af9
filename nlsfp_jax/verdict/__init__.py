"""Gives the status of a point, from the point, the sets and F. It sees nothing of the search."""
