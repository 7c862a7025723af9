"""Spheres, for quaternions and directions."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.linalg.numerics import divide, largest, norm
from nlsfp_jax.sets.base import ConvexSet, Projector, concrete, coupled, nan_unless, scalar
from nlsfp_jax.tracing.layout import Layout, real_array, real_tree


class Sphere(ConvexSet):
    """‖x − center‖ = radius. The centre itself projects along the first axis.

    This set is not convex, so even a linear problem may have several local answers, and a failure
    proves nothing. A success means what it always does.

    Examples:
        >>> Sphere().project(jnp.array([0.0, 0.5])).tolist()
        [0.0, 1.0]
    """

    _parameters = ("center", "radius")
    center: PyTree
    radius: Array

    def __init__(self, center: PyTree = 0.0, radius: Array | float = 1.0) -> None:
        radius = real_array(radius, "Sphere's radius")
        for (known,) in concrete(radius):
            if not ((known > 0) & (known < jnp.inf)).all():
                raise ValueError(f"Sphere's radius must be positive and finite, but is {known}.")
        self._assign(center=real_tree(center, "Sphere's center"), radius=radius)

    def _bind(self, layout: Layout) -> Projector:
        center = layout.spread(self.center, "Sphere's center")
        radius = scalar(self.radius, layout, "Sphere's radius")
        radius = nan_unless((radius > 0) & (radius < jnp.inf), radius)

        def project(v: Array) -> Array:
            offset = v - center
            top = lax.stop_gradient(largest(offset))  # The squares must stay in range.
            offset = jnp.where(top == 0, jnp.eye(1, v.size, dtype=v.dtype)[0], divide(offset, top))
            return center + radius * (offset / norm(offset))

        sphere = coupled(project, layout, None, lambda u, _: center + radius * ndtri(u[0]))
        return dataclasses.replace(sphere, depth=radius / (2 * layout.size**0.5))
