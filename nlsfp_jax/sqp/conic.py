"""The step of a problem with cones, or of a sparse quadratic programme, by Clarabel on the host."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from nlsfp_jax.conic import quadratic, step
from nlsfp_jax.host.call import on_host
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.sparse_kkt import compressed
from nlsfp_jax.sqp.subproblem import QP, QPSolution


def solve(nlp: NLP, qp: QP, restoring: Array, needed: Array) -> tuple[QPSolution, Array, Array]:
    """The step, whether it was found, and whether Clarabel could come no nearer to a minimum."""
    problem, derivatives, (on_c, on_q) = nlp.problem, qp.derivatives, qp.sets
    n, m, structure = problem.n, problem.m, None if nlp.algebra == "dense" else problem.sparsity
    assert on_c.S.pieces is not None and on_q.S.pieces is not None
    sets, unpack = step.packed((on_c.S.pieces(), on_q.S.pieces()), on_c.point, on_q.point)

    def minimise(J: np.ndarray, H: np.ndarray, sets: np.ndarray, *data: np.ndarray) -> np.ndarray:
        if structure is None:
            J, H = (scipy.sparse.csr_array(matrix.reshape(n, -1).T) for matrix in (J, H))
        else:
            J, H = structure.jacobian.expand_whole(J), structure.hessian.expand_whole(H)
        units, g, penalty, (damping,), (soft,) = data
        model = unpack(sets, J)
        model = model._replace(on_x=model.on_x.composed(scipy.sparse.diags_array(units)))
        objective = quadratic.Objective(H=H, g=g, damping=damping, is_exact=nlp.is_quadratic)
        return np.hstack(quadratic.minimum(model, objective, penalty, soft > 0, problem.eps))

    Jt, H = derivatives.Jt, derivatives.H
    if structure is not None:
        Jt, H = compressed(structure, derivatives, qp.g, needed)
    assert Jt is not None and H is not None
    scaled = [v / qp.typical for v in (qp.g, qp.penalty[n:], qp.damping)]
    data = (jnp.asarray(on_c.units), *scaled, restoring)
    result, found = on_host(minimise, n + m + 3, needed, Jt, H / qp.typical, sets, *data)
    s, multipliers, (shift, met, exact) = result[:n], qp.typical * result[n:-3], result[-3:]

    solution = QPSolution(s, jnp.concatenate([jnp.zeros_like(s), multipliers]), qp.typical * shift)
    return solution, found, (exact > 0) | ((met > 0) & qp.is_last(solution))
