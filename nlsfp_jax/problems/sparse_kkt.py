"""Solves with the KKT matrix of a sparse problem, by its factors on the host."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.host import kkt
from nlsfp_jax.host.jacobian import Jacobian, matches
from nlsfp_jax.problems.nlp import Derivatives, Inverse, Penalty
from nlsfp_jax.sparsity.structure import Structure

_AGREES = 1e-3  # A pattern that misses a smaller share of each row still gives a good step.


def are_whole(jacobian: Jacobian, hessian: Array, derivatives: Derivatives, like: Array) -> Array:
    """Whether the patterns miss no entry. If they do, the caller must iterate instead."""
    ones, rows, structure = jnp.ones_like(like), jnp.ones_like(derivatives.rows), jacobian.structure
    assert structure.hessian is not None
    whole = matches(structure.jacobian, jacobian.products, derivatives.push, (rows, ones), _AGREES)
    return whole & matches(structure.hessian, hessian, derivatives.hvp, (ones, ones), _AGREES)


def inverse(
    structure: Structure, derivatives: Derivatives, penalty: Penalty, ridge: Array
) -> Inverse:
    """As `Derivatives.inverse`, which it falls back on, for equilibrated `derivatives`."""
    assert structure.hessian is not None
    like = ridge
    jacobian = Jacobian.of(structure, derivatives.push, like)
    hessian = structure.hessian.compress(derivatives.hvp, like, symmetric=True)
    # Equilibration magnifies entries that are only rounding errors, so the test comes before it.
    plain = derivatives.unscaled()
    products = structure.hessian.compress(plain.hvp, like, symmetric=True)
    exact = are_whole(Jacobian.of(structure, plain.push, like), products, plain, like)
    top, rows = (
        ridge + penalty.on_x(jnp.ones_like(like)),
        penalty.on_y(jnp.ones_like(derivatives.rows)),
    )

    def solve(a: Array, c: Array) -> tuple[Array, Array]:
        # The multipliers come from the factors too. As c + ρJs they would cancel.
        loose = jnp.where(rows > 0, 0, c)
        b = jnp.concatenate([a - derivatives.pull(loose), c - loose])
        v, found = jacobian.call(kkt.solve, b.size, exact, hessian, top, rows, b)
        given = v[: a.size], v[a.size :] + loose
        return when(~found, lambda _: derivatives.inverse(penalty, ridge)(a, c), given)

    return solve
