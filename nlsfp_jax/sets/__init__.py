"""The convex sets, one file per family."""
