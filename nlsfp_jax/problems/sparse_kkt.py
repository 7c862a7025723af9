"""Solves with the KKT matrix of a sparse problem, by its factors on the host."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.host import kkt
from nlsfp_jax.host.jacobian import Jacobian, matches
from nlsfp_jax.problems.nlp import Curvature, Inverse, Penalty
from nlsfp_jax.sparsity.structure import Structure

_AGREES = 1e-3  # A pattern that misses a smaller share of each row still gives a good step.


def are_whole(jacobian: Jacobian, hessian: Array, curvature: Curvature, like: Array) -> Array:
    """Whether the patterns miss no entry. If they do, the caller must iterate instead."""
    ones, rows, structure = jnp.ones_like(like), jnp.ones_like(curvature.rows), jacobian.structure
    assert structure.hessian is not None
    whole = matches(structure.jacobian, jacobian.products, curvature.push, (rows, ones), _AGREES)
    return whole & matches(structure.hessian, hessian, curvature.bend, (ones, ones), _AGREES)


def inverse(structure: Structure, curvature: Curvature, penalty: Penalty, ridge: Array) -> Inverse:
    """As `Curvature.inverse`, which it falls back on, for an equilibrated `curvature`."""
    assert structure.hessian is not None
    like = ridge
    jacobian = Jacobian.of(structure, curvature.push, like)
    hessian = structure.hessian.compress(curvature.bend, like, symmetric=True)
    # Equilibration magnifies entries that are only rounding errors, so the test comes before it.
    plain = curvature.unscaled()
    products = structure.hessian.compress(plain.bend, like, symmetric=True)
    exact = are_whole(Jacobian.of(structure, plain.push, like), products, plain, like)
    top, rows = (
        ridge + penalty.on_x(jnp.ones_like(like)),
        penalty.on_y(jnp.ones_like(curvature.rows)),
    )

    def solve(a: Array, c: Array) -> tuple[Array, Array]:
        # The multipliers come from the factors too. As c + ρJs they would cancel.
        loose = jnp.where(rows > 0, 0, c)
        b = jnp.concatenate([a - curvature.pull(loose), c - loose])
        v, found = jacobian.call(kkt.solve, b.size, exact, hessian, top, rows, b)
        given = v[: a.size], v[a.size :] + loose
        return when(~found, lambda _: curvature.inverse(penalty, ridge)(a, c), given)

    return solve
