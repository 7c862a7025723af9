"""Tells whether the guards at singular points are right at an answer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import jitter
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.tracing.function import Style, has_guards, restyled
from nlsfp_jax.tracing.guards import Guard, doubtful

_NEARBY = 1e-3  # times max(|value|, 1). Too long a move can only raise a needless doubt.


def has_sure_slopes(
    x: Array, build: Callable[[list[Array]], Spec], leaves: list[Array], matter: Array
) -> Array:
    """Whether the objective, and the outputs that `matter`, have derivatives that no guard spoils.

    They are taken in x and in the `leaves`, from which `build` makes the spec.
    """
    spec = build(leaves)
    if not has_guards((spec.F, spec.objective)):
        return jnp.bool_(True)
    C = spec.problem().C

    def values(point: tuple[Array, list[Array]], style: Style = Style.NATIVE) -> Array:
        checked = restyled(build(point[1]), style, Guard.CHECKED)
        value = jnp.zeros(1, x.dtype) if checked.objective is None else checked.objective(point[0])
        return jnp.concatenate([value, jnp.where(matter, checked.F(point[0]), 0)])

    point = (C.off_bounds(x), leaves)
    moved, others = jax.tree.map(_nearby, point)
    try:
        return ~jnp.any(doubtful(values, point, (C.off_bounds(C.project(moved)), others)))
    except NotImplementedError:  # A callback that cannot be mapped must do without guards.
        slopes = jax.jacrev(lambda point: jnp.sum(values(point, Style.RAW)))(point)
        return jnp.all(jnp.stack([jnp.all(jnp.isfinite(s)) for s in jax.tree.leaves(slopes)]))


def _nearby(value: Array) -> Array:
    real = jnp.real(jnp.ravel(value))
    move = _NEARBY * jnp.maximum(jnp.abs(real), 1) * jitter(0, real)
    return value + jnp.where(jnp.isfinite(move), move, 0).reshape(jnp.shape(value)).astype(
        jnp.result_type(value)
    )
