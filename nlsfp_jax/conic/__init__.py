"""Sets as conic constraints, and the linear and conic solvers that work on those."""
