"""The methods that minimise p over C. Each is a stepper for the loop of `engine/`."""
