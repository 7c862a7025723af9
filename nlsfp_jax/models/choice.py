"""Which model serves which problem."""

from nlsfp_jax.models.base import Exact, Model
from nlsfp_jax.models.gauss_newton import GaussNewton
from nlsfp_jax.models.hybrid import Hybrid
from nlsfp_jax.models.lbfgs import LimitedMemoryBFGS
from nlsfp_jax.models.matrix_free import MatrixFreeGaussNewton, Newton
from nlsfp_jax.models.sparse import SparseGaussNewton
from nlsfp_jax.problems.problem import Problem

_NAMED = {"newton": Newton, "lbfgs": LimitedMemoryBFGS, "linear": Model, "exact": Exact}
MODELS = ("auto", "gauss_newton", *_NAMED)
_MOST_ENTRIES = 10**8  # of a Jacobian by forward mode. A solve holds about eight such matrices.


def choose(name: str, problem: Problem, matrix_free: bool | None, scaling: bool) -> Model:
    if name in _NAMED:
        return _NAMED[name](problem)
    if matrix_free and not problem.reverse:
        raise ValueError(
            "matrix_free=True needs reverse-mode derivatives, and F has a lax.while_loop. "
            "Use lax.scan in F, or leave matrix_free unset."
        )
    if problem.sparsity is not None and matrix_free is None and problem.reverse:
        return SparseGaussNewton(problem)
    large = problem.reverse and not problem.is_small
    plain = matrix_free is None and problem.preconditioner is None
    if (
        name == "auto"
        and plain
        and large
        and (problem.Q.blocks or (problem.m > problem.n and not problem.Q.is_point))
    ):
        return Hybrid(problem)
    if matrix_free or (matrix_free is None and (large or problem.preconditioner)):
        return MatrixFreeGaussNewton(problem, scaled=scaling and not problem.preconditioner)
    if not problem.reverse and problem.n * max(problem.m, problem.n) > _MOST_ENTRIES:
        raise ValueError(
            f"F has a lax.while_loop, so it needs a dense Jacobian, and {problem.m:,} × "
            f"{problem.n:,} is too large for one. Use lax.scan in F, or give it a jax.custom_vjp."
        )
    return GaussNewton(problem)
