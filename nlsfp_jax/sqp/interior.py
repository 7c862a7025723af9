"""The step of a large problem with boxes, by the host's interior-point method."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.host import kkt
from nlsfp_jax.host.call import on_host
from nlsfp_jax.host.jacobian import Jacobian
from nlsfp_jax.linalg.numerics import divide
from nlsfp_jax.problems.sparse_kkt import are_whole
from nlsfp_jax.sparsity.structure import Structure
from nlsfp_jax.sqp.subproblem import Answer, Quadratic


def solve(structure: Structure | None, q: Quadratic) -> tuple[Answer, Array]:
    """The step by an interior-point method, and whether it was found. No `structure` is dense."""
    n, m, curvature = q.g.size, q.curvature.rows.size, q.curvature
    lower, upper = (
        jnp.concatenate([(w.S.bounds(w.point)[side] - w.point) / w.units for w in q.walls])
        for side in (0, 1)
    )
    shift = divide(q.forces, q.penalty).at[:n].set(0)
    data = (q.g / q.unit, q.ridge / q.unit, q.penalty[n:] / q.unit, lower - shift, upper - shift)
    if structure is None:
        assert curvature.Jt is not None and curvature.H is not None
        result, found = on_host(
            kkt.dense_step, n + m + 1, True, curvature.Jt, curvature.H / q.unit, *data
        )
    else:
        assert structure.hessian is not None
        hessian = structure.hessian.compress(curvature.bend, q.g, symmetric=True) / q.unit
        jacobian = Jacobian.of(structure, curvature.push, q.g)
        exact = are_whole(jacobian, hessian * q.unit, curvature, q.g)
        result, found = jacobian.call(kkt.sparse_step, n + m + 1, exact, hessian, *data)
    s, multipliers, extra = result[:n], q.unit * result[n:-1], q.unit * result[-1]
    return Answer(s, jnp.concatenate([jnp.zeros_like(s), multipliers]), extra), found
