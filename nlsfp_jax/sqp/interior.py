"""The step of a large problem with boxes, by an active-set or an interior-point method."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.host import kkt
from nlsfp_jax.host.call import on_host
from nlsfp_jax.host.workspace import in_workspace
from nlsfp_jax.linalg.numerics import divide
from nlsfp_jax.problems.sparse_kkt import compressed
from nlsfp_jax.sparsity.structure import Structure
from nlsfp_jax.sqp.subproblem import QP, QPSolution


def solve(structure: Structure | None, qp: QP, needed: Array) -> tuple[QPSolution, Array, Array]:
    """The step, whether it was found, and whether it is final. No `structure` is dense."""
    n, m, derivatives = qp.g.size, qp.derivatives.rows.size, qp.derivatives
    lower, upper = (
        jnp.concatenate([(w.S.bounds(w.point)[side] - w.point) / w.units for w in qp.sets])
        for side in (0, 1)
    )
    shift = divide(qp.duals, qp.penalty).at[:n].set(0)
    data = (
        qp.g / qp.typical,
        qp.damping / qp.typical,
        qp.penalty[n:] / qp.typical,
        lower - shift,
        upper - shift,
        qp.duals / qp.typical,
    )
    if structure is None:
        assert derivatives.Jt is not None and derivatives.H is not None
        result, found = on_host(
            kkt.dense_step, n + m + 2, needed, derivatives.Jt, derivatives.H / qp.typical, *data
        )
    else:
        jacobian, hessian = compressed(structure, derivatives, qp.g, needed)
        result, found = in_workspace(
            structure, kkt.sparse_step, n + m + 2, needed, jacobian, hessian / qp.typical, *data
        )
    s, multipliers, extra = result[:n], qp.typical * result[n:-2], qp.typical * result[-2]
    solution = QPSolution(s, jnp.concatenate([jnp.zeros_like(s), multipliers]), extra)
    return solution, found, (result[-1] > 0) & qp.is_last(solution)
