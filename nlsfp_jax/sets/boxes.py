"""Sets that constrain each entry on its own."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.conic.pieces import Piece, Shape
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.sets.base import ConvexSet, Projector, concrete, nan_unless
from nlsfp_jax.tracing.layout import Layout, real_tree

_FAR = 1e12  # Bounds that lie this many times max(|x|, 1) apart, such as ±1e16, stand for none.


class Reals(ConvexSet):
    """The whole space."""

    def _bind(self, layout: Layout) -> Projector:
        return Projector(
            project=lambda v: v,
            sampler=lambda u, like: _draw(u, like, -jnp.inf, jnp.inf),
            is_whole=True,
            is_box=True,
            free=jnp.bool_(True),
            pieces=list,
        )


class Point(ConvexSet):
    """The single point `value`. As Q, it makes F(x) = value a system of equations."""

    _parameters = ("value",)
    value: PyTree

    def __init__(self, value: PyTree) -> None:
        self._assign(value=real_tree(value, "Point's value"))

    def _bind(self, layout: Layout) -> Projector:
        value = layout.compact(self.value, "Point's value")
        return Projector(
            project=lambda v: jnp.broadcast_to(value, (layout.size,)),
            sampler=lambda u, like: like,
            is_point=True,
            is_box=True,
            limits=(value, value),
            pieces=lambda: [box_piece(value, value, layout.size)],
        )


class Box(ConvexSet):
    """lower <= x <= upper, entry by entry. Bounds may be infinite or equal."""

    _parameters = ("lower", "upper")
    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree = -math.inf, upper: PyTree = math.inf) -> None:
        lower = real_tree(-math.inf if lower is None else lower, "Box's lower")
        upper = real_tree(math.inf if upper is None else upper, "Box's upper")
        check_interval(lower, upper, "Box")
        self._assign(lower=lower, upper=upper)

    def _bind(self, layout: Layout) -> Projector:
        return box(
            layout.compact(self.lower, "Box's lower"),
            layout.compact(self.upper, "Box's upper"),
            layout.size,
        )


class NonNegative(ConvexSet):
    """x >= 0, entry by entry."""

    def _bind(self, layout: Layout) -> Projector:
        return dataclasses.replace(Box(0.0)._bind(layout), free=None)


def box(lower: Array, upper: Array, size: int) -> Projector:
    valid = is_interval(lower, upper)
    lower, upper = nan_unless(valid, lower), nan_unless(valid, upper)
    return Projector(
        project=lambda v: clip(v, lower, upper),
        sampler=lambda u, like: _draw(u, like, lower, upper),
        is_box=True,
        limits=(lower, upper),
        free=(lower == -jnp.inf) & (upper == jnp.inf),
        pieces=lambda: [box_piece(lower, upper, size)],
    )


def box_piece(lower: Array, upper: Array, size: int) -> Piece:
    return Piece.whole(Shape.BOX, size, *(jnp.broadcast_to(b, (size,)) for b in (lower, upper)))


@jax.jit
def clip(v: Array, lower: Array, upper: Array) -> Array:
    """Clip with a derivative of 0 or 1: free on the boundary, unless the bounds are equal."""
    return jnp.where(v > upper, upper, jnp.where((v < lower) | ~(lower < upper), lower, v))


def is_interval(lower: Array, upper: Array) -> Array:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def check_interval(lower: PyTree, upper: PyTree, name: str) -> None:
    for low, high in concrete(lower, upper):
        try:
            valid = is_interval(low, high)  # type: ignore[arg-type]
        except ValueError:
            raise ValueError(
                f"{name}'s lower has shape {low.shape} and its upper {high.shape}. "
                "Give them one shape, or a scalar."
            ) from None
        if not valid.all():
            low, high = (np.broadcast_to(a, valid.shape)[~valid][0] for a in (low, high))
            raise ValueError(
                f"{name} is empty: nothing lies between lower = {low} and upper = {high}. "
                "Check that they are not swapped."
            )


def is_narrow(lower: Array | float, upper: Array | float, like: Array) -> Array:
    """Whether random points should spread between the bounds, and not about `like`."""
    return (upper - lower) / _FAR < jnp.maximum(jnp.abs(like), 1)


def _draw(uniforms: Array, like: Array, lower: Array | float, upper: Array | float) -> Array:
    """Uniform between near bounds; else Student's t about `like`, reflected in the bounds."""
    u, centre = uniforms[0], jnp.clip(like, lower, upper)
    free = centre + 2 * jnp.maximum(jnp.abs(centre), 1) * (u - 0.5) / jnp.sqrt(u * (1 - u))
    reflected = 2 * jnp.clip(free, lower, upper) - free
    return jnp.where(is_narrow(lower, upper, centre), lower + u * (upper - lower), reflected)
