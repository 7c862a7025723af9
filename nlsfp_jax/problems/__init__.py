"""The public problems, each reduced to "minimise p over C"."""
