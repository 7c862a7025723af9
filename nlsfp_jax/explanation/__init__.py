"""Why a problem has no solution: a proof, a smallest conflict, and a relaxation."""
