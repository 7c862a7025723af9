"""The shared loop and the methods that minimise p over C under it."""
