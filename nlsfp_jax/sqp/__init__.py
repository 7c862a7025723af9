"""Sequential quadratic programming, for `minimize` and `nearest`."""
