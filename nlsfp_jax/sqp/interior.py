"""The step and its linear solve for large problems with boxes, on the host."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.host.call import on_host
from nlsfp_jax.host.factors import DenseSaddle, Saddle, Solve, row_norms, scaled
from nlsfp_jax.host.gauss_newton import Structure
from nlsfp_jax.host.interior import LEAST_SOFTNESS, Programme, iterates
from nlsfp_jax.host.jacobian import Jacobian
from nlsfp_jax.linalg.numerics import divide
from nlsfp_jax.problems.nlp import Curvature, Inverse, Penalty
from nlsfp_jax.sqp.subproblem import Answer, Quadratic

_FIRST_SLACK = 0.1  # in units where x and the curvature are about 1
# The multipliers start at this times the gradient. Those of a limit on a second difference are
# that large. A start that is too high costs a few iterations, and one too low stalls the method.
_FIRST_FORCE = 1e5
_LEAST_FORCE = 1e-6
_GAP = 1e-3  # It stops when its gap is this share of the change that the step promises,
_FINEST = 1e-15  # or of the objective's own scale
_INTERIOR = 1e-9  # and this share of its first infeasibility remains.
_AGREES = 1e-3  # A pattern that misses a smaller share of each row still gives a good step.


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
            _dense_step, n + m + 1, True, curvature.Jt, curvature.H / q.unit, *data
        )
    else:
        assert structure.hessian is not None
        hessian = structure.hessian.compress(curvature.bend, q.g, symmetric=True) / q.unit
        jacobian = Jacobian.of(structure, curvature.push, q.g)
        exact = _are_whole(jacobian, hessian * q.unit, curvature, q.g)
        result, found = jacobian.call(_sparse_step, n + m + 1, exact, hessian, *data)
    s, multipliers, extra = result[:n], q.unit * result[n:-1], q.unit * result[-1]
    return Answer(s, jnp.concatenate([jnp.zeros_like(s), multipliers]), extra), found


def _dense_step(Jt: np.ndarray, H: np.ndarray, g: np.ndarray, *data: np.ndarray) -> np.ndarray:
    J, H = (scipy.sparse.csr_array(matrix.reshape(len(g), -1).T) for matrix in (Jt, H))
    return _step(DenseSaddle(), J, H, g, *data)


def _sparse_step(
    structure: Structure, products: np.ndarray, hessian: np.ndarray, *data: np.ndarray
) -> np.ndarray:
    assert structure.hessian is not None
    structure.forget()
    return _step(
        structure.kkt, structure.jacobian.expand(products), structure.hessian.expand(hessian), *data
    )


def _step(saddle: Saddle | DenseSaddle, J: Any, H: Any, *data: np.ndarray) -> np.ndarray:
    g, ridge, penalty, lower, upper = data
    n, norms = len(g), row_norms(J)
    ignored = np.r_[np.zeros(n, bool), (norms == 0) | (penalty == 0)]
    units = np.r_[np.ones(n), 1 / np.where(ignored[n:], 1, norms)]
    lower, upper = (
        np.where(ignored, -np.inf, lower * units),
        np.where(ignored, np.inf, upper * units),
    )
    softness = np.where(ignored[n:], 1, units[n:] ** 2 / penalty)
    qp = Programme(scaled(J, units[n:], units[:n]), softness, lower, upper, ridge + 0 * g, g, H)
    force, result = max(np.abs(g).max(), _LEAST_FORCE), np.array(np.nan)
    for point in iterates(qp, saddle, _FIRST_SLACK, _FIRST_FORCE * force):
        s, result = point.s, np.r_[point.s, point.multipliers * units[n:], point.shift]
        promise = abs(g @ s) + abs(s @ (H @ s))
        if point.infeasibility <= _INTERIOR and point.gap <= _GAP * promise + _FINEST * force * n:
            break
    return result


def _are_whole(jacobian: Jacobian, hessian: Array, curvature: Curvature, like: Array) -> Array:
    """Whether the patterns miss no entry. If they do, the caller must iterate instead."""
    ones, rows, structure = jnp.ones_like(like), jnp.ones_like(curvature.rows), jacobian.structure
    assert structure.hessian is not None
    whole = structure.jacobian.matches(jacobian.products, curvature.push, ones, rows, _AGREES)
    return whole & structure.hessian.matches(hessian, curvature.bend, ones, ones, _AGREES)


def inverse(structure: Structure, curvature: Curvature, penalty: Penalty, ridge: Array) -> Inverse:
    """As `Curvature.inverse`, which it falls back on, for an equilibrated `curvature`."""
    assert structure.hessian is not None
    like = ridge
    jacobian = Jacobian.of(structure, curvature.push, like)
    hessian = structure.hessian.compress(curvature.bend, like, symmetric=True)
    # Equilibration magnifies entries that are only rounding errors, so the test comes before it.
    plain = curvature.unscaled()
    products = structure.hessian.compress(plain.bend, like, symmetric=True)
    exact = _are_whole(Jacobian.of(structure, plain.push, like), products, plain, like)
    top, rows = (
        ridge + penalty.on_x(jnp.ones_like(like)),
        penalty.on_y(jnp.ones_like(curvature.rows)),
    )

    def solve(a: Array, c: Array) -> tuple[Array, Array]:
        # The multipliers come from the factors too. As c + ρJs they would cancel.
        loose = jnp.where(rows > 0, 0, c)
        b = jnp.concatenate([a - curvature.pull(loose), c - loose])
        v, found = jacobian.call(_solve, b.size, exact, hessian, top, rows, b)
        given = v[: a.size], v[a.size :] + loose
        return when(~found, lambda _: curvature.inverse(penalty, ridge)(a, c), given)

    return solve


def _solve(structure: Structure, *data: np.ndarray) -> np.ndarray:
    solve, (top, rows, b) = structure.remembered(_factors, *data[:-1]), data[-3:]
    n, roots = len(top), np.sqrt(rows * LEAST_SOFTNESS)
    v = solve(np.r_[b[:n], -LEAST_SOFTNESS * b[n:] / np.where(rows > 0, roots, 1)])
    return np.r_[v[:n], roots * v[n:]]


def _factors(
    structure: Structure,
    products: np.ndarray,
    hessian: np.ndarray,
    top: np.ndarray,
    rows: np.ndarray,
) -> Solve:
    assert structure.hessian is not None
    J = scaled(
        structure.jacobian.expand(products), np.sqrt(rows * LEAST_SOFTNESS), np.ones(len(top))
    )
    return structure.kkt.factorise(
        J, top, np.full(len(rows), LEAST_SOFTNESS), structure.hessian.expand(hessian)
    )
