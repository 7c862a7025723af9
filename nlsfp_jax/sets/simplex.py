"""The simplex."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from nlsfp_jax.conic.pieces import Piece
from nlsfp_jax.sets.base import ConvexSet, Projector, concrete, coupled, nan_unless, scalar
from nlsfp_jax.sets.boxes import box_piece
from nlsfp_jax.sets.linear import linear_piece
from nlsfp_jax.tracing.layout import Layout, real_array

_MOST_COMPARED = 32  # entries. Comparing all their pairs vectorises, and is quicker than a sort.


class Simplex(ConvexSet):
    """x >= 0 with entries that sum to `total`."""

    _parameters = ("total",)
    total: Array

    def __init__(self, total: Array | float = 1.0) -> None:
        self._assign(total=real_array(total, "Simplex's total"))
        check_size(self.total, "Simplex", "total")

    def _bind(self, layout: Layout) -> Projector:
        total = scalar(self.total, layout, "Simplex's total")

        def sampler(uniforms: Array, like: Array) -> Array:
            return total * jnp.log(uniforms[0]) / jnp.sum(jnp.log(uniforms[0]))

        def pieces() -> list[Piece]:
            zero, ones = 0 * total, jnp.ones((1, layout.size), layout.dtype)
            positive = box_piece(zero, zero + jnp.inf, layout.size)
            return [positive, linear_piece(ones, total[None], total[None])]

        return coupled(lambda v: project_simplex(v, total), layout, pieces, sampler)


def project_simplex(v: Array, total: Array) -> Array:
    """The closed form on the support stays differentiable at total = 0."""
    v = v - jax.lax.stop_gradient(jnp.max(v))
    support = (v == 0) | _support(*jax.lax.stop_gradient((v, total)))
    shift = (jnp.sum(jnp.where(support, v, 0)) - total) / jnp.sum(support, dtype=v.dtype)
    return nan_unless(total >= 0, jnp.where(support & (v >= shift), v - shift, 0 * shift))


def _support(v: Array, total: Array) -> Array:
    """The entries that the others exceed by less than `total` in all. The largest of v is zero."""
    if v.size <= _MOST_COMPARED:
        return jnp.sum(jnp.maximum(v[:, None] - v[None], 0), axis=0) < total
    unit = jnp.maximum(v / jnp.where(total > 0, total, 1), -2)
    with jax.numpy_dtype_promotion("standard"):  # Optax divides by integers.
        return (optax.projections.projection_simplex(unit) > 0) & (total > 0)


def check_size(value: Array, name: str, parameter: str) -> None:
    for (known,) in concrete(value):
        if not (known >= 0).all():
            raise ValueError(f"{name} is empty: its {parameter} is {known}, and must be >= 0.")
