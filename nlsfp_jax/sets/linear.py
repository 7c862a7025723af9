"""Sets cut out by one linear form, or by linear equations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.conic.pieces import Piece, Shape
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, norm
from nlsfp_jax.sets.base import ConvexSet, Projector, concrete, coupled, matrix, nan_unless, scalar
from nlsfp_jax.sets.boxes import Reals, check_interval, clip, is_interval
from nlsfp_jax.tracing.layout import Layout, real_array, real_tree


class Halfspace(ConvexSet):
    """a·x <= b."""

    _parameters = ("a", "b")
    a: PyTree
    b: Array

    def __init__(self, a: PyTree, b: Array | float) -> None:
        self._assign(a=real_tree(a, "Halfspace's a"), b=real_array(b, "Halfspace's b"))
        _check_slab(self.a, np.asarray(-math.inf), self.b, "Halfspace")

    def _bind(self, layout: Layout) -> Projector:
        return _slab(layout, self.a, -math.inf, self.b, "Halfspace")


class Hyperplane(ConvexSet):
    """a·x = b."""

    _parameters = ("a", "b")
    a: PyTree
    b: Array

    def __init__(self, a: PyTree, b: Array | float) -> None:
        self._assign(a=real_tree(a, "Hyperplane's a"), b=real_array(b, "Hyperplane's b"))
        _check_slab(self.a, self.b, self.b, "Hyperplane")

    def _bind(self, layout: Layout) -> Projector:
        return _slab(layout, self.a, self.b, self.b, "Hyperplane")


class Slab(ConvexSet):
    """lower <= a·x <= upper."""

    _parameters = ("a", "lower", "upper")
    a: PyTree
    lower: Array
    upper: Array

    def __init__(self, a: PyTree, lower: Array | float, upper: Array | float) -> None:
        self._assign(
            a=real_tree(a, "Slab's a"),
            lower=real_array(lower, "Slab's lower"),
            upper=real_array(upper, "Slab's upper"),
        )
        _check_slab(self.a, self.lower, self.upper, "Slab")

    def _bind(self, layout: Layout) -> Projector:
        return _slab(layout, self.a, self.lower, self.upper, "Slab")


class Affine(ConvexSet):
    """Ax = b, with x flattened. Rows may be dependent."""

    _parameters = ("A", "b")
    A: Array
    b: Array

    def __init__(self, A: Array, b: Array) -> None:
        self._assign(A=real_array(A, "Affine's A"), b=real_array(b, "Affine's b"))
        for rows, values in concrete(self.A, self.b):
            if (
                rows.ndim == 2
                and values.shape == rows.shape[:1] != (0,)
                and np.isfinite(rows).all()
            ):
                lengths = np.linalg.norm(rows, axis=1)
                lengths[lengths == 0] = 1
                rows, values = rows / lengths[:, None], values / lengths
                gap = rows @ np.linalg.lstsq(rows, values)[0] - values
                if np.abs(gap).max() > 1e-4 * np.abs(values).max():
                    raise ValueError("Affine is empty: Ax = b has no solution. Check A and b.")

    def _bind(self, layout: Layout) -> Projector:
        A, b = unit_rows(self.A, self.b, layout, "Affine")
        if not len(A):
            return Reals()._bind(layout)
        inverse = jnp.linalg.pinv(A)
        origin = inverse @ b
        slack = epsilon(A) ** 0.7 * (largest(b) + largest(origin))
        b = nan_unless(largest(A @ origin - b) <= slack, b)

        def project(v: Array) -> Array:
            v = v - inverse @ (A @ v - b)
            return v - inverse @ (A @ v - b)  # Repeating removes the rounding error of a far v.

        return coupled(project, layout, lambda: [linear_piece(A, b, b)])


def unit_rows(A: Array, b: Array, layout: Layout, name: str) -> tuple[Array, Array]:
    """The system (A, b), checked against the layout, with its nonzero rows of length 1."""
    A = matrix(A, layout, f"{name}'s A")
    if jnp.shape(b) not in ((), (1,), A.shape[:1]):
        raise ValueError(f"{name}'s b has shape {jnp.shape(b)}, but A has {len(A)} rows.")
    lengths = jax.lax.stop_gradient(norm(A, 1))
    lengths = jnp.where(lengths == 0, 1, lengths)
    return A / lengths[:, None], jnp.asarray(b, A.dtype) / lengths


def _slab(layout: Layout, normal: PyTree, low: PyTree, high: PyTree, name: str) -> Projector:
    a = layout.spread(normal, f"{name}'s a")
    lower, upper = (scalar(bound, layout, f"{name}'s bound") for bound in (low, high))
    valid = is_interval(lower, upper) & ((a @ a > 0) | ((lower <= 0) & (upper >= 0)))
    direction = nan_unless(valid, divide(a, a @ a))
    return coupled(
        lambda v: v + (clip(a @ v, lower, upper) - a @ v) * direction,
        layout,
        lambda: [linear_piece(a[None], lower[None], upper[None])],
    )


def linear_piece(A: Array, lower: Array, upper: Array) -> Piece:
    return Piece.whole(Shape.LINEAR, A.shape[1], A, lower, upper)


def _check_slab(a: PyTree, lower: PyTree, upper: PyTree, name: str) -> None:
    check_interval(lower, upper, name)
    known = [leaf for (leaf,) in concrete(a)]
    if len(known) == len(jax.tree.leaves(a)) and not any(leaf.any() for leaf in known):
        for low, high in concrete(lower, upper):
            if (low > 0).any() or (high < 0).any():
                raise ValueError(f"{name} is empty: a is zero, and a·x = 0 is out of bounds.")
