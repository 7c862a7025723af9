"""A set given by the user's own projection."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.linalg.numerics import jitter
from nlsfp_jax.sets.base import ConvexSet, Projector, coupled
from nlsfp_jax.tracing.function import Function
from nlsfp_jax.tracing.layout import Layout
from nlsfp_jax.tracing.trace import Call, trace


class Projection(ConvexSet):
    """The convex set onto which `fn(x, *params)` projects, in the Euclidean norm.

    Examples:
        >>> C = Projection(optax.projections.projection_l1_ball, 2.0)
    """

    _parameters = ("params",)
    _options = ("fn",)
    fn: Callable[..., PyTree]
    params: tuple

    def __init__(self, fn: Callable[..., PyTree], *params: Any) -> None:
        if not callable(fn):
            raise TypeError(f"Projection's fn must be a function, but is a {type(fn).__name__}.")
        self._assign(fn=fn, params=params)

    def _capture(self, layout: Layout, axes: frozenset[str], batched: int = 0) -> ConvexSet:
        function = trace(self.fn, layout, "Projection's fn", Call(self.params, axes, batched))
        if function.output.shapes != layout.shapes:
            raise ValueError(
                f"Projection's fn turns {layout.describe()} into "
                f"{function.output.describe()}. It must keep the shapes."
            )
        return _Traced._unflatten((), [function])


class _Traced(ConvexSet):
    """A `Projection` whose function has been traced."""

    _parameters = ("function",)
    function: Function

    def _bind(self, layout: Layout) -> Projector:
        function = self.function

        def project(v: Array) -> Array:
            # Many projections have a NaN derivative at some inner point, such as the centre
            # of a ball. The derivative there is the identity.
            fixed = jax.lax.stop_gradient(function)
            value, slope = jax.jvp(fixed, (jax.lax.stop_gradient(v),), (jnp.ones_like(v),))
            singular = jnp.all(value == v) & ~jnp.all(jnp.isfinite(slope))
            away = jnp.where(singular, jax.lax.stop_gradient(v) + jitter(0, v), v)
            return jnp.where(singular, v, function(away))

        return coupled(project, layout, pieces=None)
