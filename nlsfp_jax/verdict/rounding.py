"""How much of a residual the rounding of x can account for."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.krylov import abs_product
from nlsfp_jax.linalg.numerics import epsilon
from nlsfp_jax.sets.base import Projector

# A residual may be this many times the effect of rounding x, and this many times the noise.
ROUNDINGS, NOISES = 16, 8
GAP = 2  # Only this many roundings of it may be beyond the reach of a Newton step.
NEGLIGIBLE = 32  # roundings: the length of a Newton step that does not count
BLOCK = 4  # A projection that couples its entries rounds each this many times more.


def spread(S: Projector, outside: Array, errors: Array) -> Array:
    """The errors of the entries, once the projection of `outside` has mixed them.

    An entry takes on those of the others only as far as the active constraints tie it to them.
    """
    if not S.blocks:
        return errors
    along = S.fixed_derivative(outside)
    mixed = errors + abs_product(lambda v: v - along(v), errors, few=True)
    shared = S.shared(errors)
    for blocks in S.matrices:  # An eigenvalue is only accurate relative to the largest.
        mixed = blocks.put(mixed, blocks.take(shared))
    return jnp.minimum(mixed + epsilon(errors) * shared, shared)


def cancelled(old: Array, step: Array, blur: Array) -> Array:
    """old + step, with zeros where nothing is left but the error `blur` of the step.

    The relative rounding error of zero is zero, so an answer there must be met exactly.
    """
    return jnp.where(jnp.abs(old + step) <= blur, 0, old + step)
