"""Dense, iterative and sparse linear algebra."""
