"""Balls and ellipsoids."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from nlsfp_jax.conic.pieces import Piece, Shape
from nlsfp_jax.control.loops import while_loop
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, norm
from nlsfp_jax.sets.base import ConvexSet, Projector, concrete, coupled, matrix, nan_unless, scalar
from nlsfp_jax.sets.boxes import box
from nlsfp_jax.sets.simplex import check_size, project_simplex
from nlsfp_jax.tracing.layout import Layout, real_array, real_tree


class Ball(ConvexSet):
    """‖x − center‖ <= radius, in the norm `ord`: 1, 2 or inf."""

    _parameters = ("center", "radius")
    _options = ("ord",)
    center: PyTree
    radius: Array
    ord: float

    def __init__(self, center: PyTree = 0.0, radius: Array | float = 1.0, ord: float = 2) -> None:
        if ord not in (1, 2, math.inf):
            raise ValueError(f"Ball's ord must be 1, 2 or jnp.inf, but is {ord!r}.")
        radius = real_array(radius, "Ball's radius")
        check_size(radius, "Ball", "radius")  # type: ignore[arg-type]
        self._assign(center=real_tree(center, "Ball's center"), radius=radius, ord=float(ord))

    def _bind(self, layout: Layout) -> Projector:
        center = layout.spread(self.center, "Ball's center")
        radius = scalar(self.radius, layout, "Ball's radius")
        if self.ord == math.inf:
            return box(center - radius, center + radius, layout.size)
        radius = nan_unless(radius >= 0, radius)

        def project(v: Array) -> Array:
            offset = v - center
            length = norm(offset) if self.ord == 2 else jnp.sum(jnp.abs(offset))
            inside = (length <= radius) & (radius > 0)
            finite = jnp.where(inside, 1, radius)  # Keeps an infinite radius out of derivatives.
            if self.ord == 2:
                return jnp.where(inside, v, center + finite * divide(offset, length))
            return jnp.where(
                inside, v, center + jnp.sign(offset) * project_simplex(abs(offset), finite)
            )

        def sampler(uniforms: Array, like: Array) -> Array:
            ray = ndtri(uniforms[0]) if self.ord == 2 else jnp.log(uniforms[0] / uniforms[1])
            length = radius * uniforms[2, 0] ** (1 / layout.size) / jnp.linalg.norm(ray, self.ord)
            return center + jnp.where(radius == jnp.inf, 1, length) * ray

        shape = Shape.BALL if self.ord == 2 else Shape.L1_BALL
        return coupled(
            project, layout, lambda: [Piece.whole(shape, layout.size, center, radius)], sampler
        )


class Ellipsoid(ConvexSet):
    """(x − center)ᵀ P (x − center) <= 1, for a positive semidefinite P and x flattened."""

    _parameters = ("center", "P")
    center: PyTree
    P: Array

    def __init__(self, center: PyTree, P: Array) -> None:
        P = real_array(P, "Ellipsoid's P")
        if P.ndim < 2 or P.shape[-1] != P.shape[-2]:
            raise ValueError(f"Ellipsoid's P must be a square matrix, but has shape {P.shape}.")
        for (known,) in concrete(P):
            values = np.linalg.eigvalsh(known + known.mT)
            if not values.min() >= -1e-6 * np.abs(values).max():
                raise ValueError(
                    "Ellipsoid's P must be positive semidefinite, but has the eigenvalue "
                    f"{values.min() / 2:.3g}."
                )
        self._assign(center=real_tree(center, "Ellipsoid's center"), P=P)

    def _bind(self, layout: Layout) -> Projector:
        center = layout.spread(self.center, "Ellipsoid's center")
        P = matrix(self.P, layout, "Ellipsoid's P")
        P = (P + P.T) / 2
        # Derivatives never pass through the eigenvectors, so eigenvalues may repeat.
        values, basis = jnp.linalg.eigh(lax.stop_gradient(P))
        convex = values[0] >= -1e-6 * largest(values)
        values = jnp.maximum(values, 0)

        def shrink(mu: Array, offset: Array) -> Array:
            """(I + mu P)⁻¹ offset: the projection, for the right multiplier mu."""

            def solve(_: object, b: Array) -> Array:
                return basis @ (b @ basis / (1 + lax.stop_gradient(mu) * values))

            return lax.custom_linear_solve(
                lambda w: w + mu * (P @ w), offset, solve, symmetric=True
            )

        def project(v: Array) -> Array:
            offset = v - center
            mu = _multiplier(values, lax.stop_gradient(offset) @ basis)
            inside = mu == 0
            for _ in range(2):  # Newton steps that leave mu's value, and give it derivatives.
                point = shrink(mu, offset)
                normal = P @ point
                step = divide(point @ normal - 1, 2 * normal @ shrink(mu, normal))
                mu = jnp.where(inside, 0, mu + step - lax.stop_gradient(step))
            return nan_unless(convex, jnp.where(inside, v, center + shrink(mu, offset)))

        return coupled(
            project, layout, lambda: [Piece.whole(Shape.ELLIPSOID, layout.size, center, P)]
        )


@jax.jit
def _multiplier(values: Array, offset: Array) -> Array:
    """Solve Σ λ d² / (1 + mu λ)² = 1 by Newton's method on its nearly linear −1/2 power."""

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mu, _, count = carry
        terms = values * (offset / (1 + mu * values)) ** 2
        level = jnp.sum(terms)
        step = divide(level * (jnp.sqrt(level) - 1), jnp.sum(terms * values / (1 + mu * values)))
        step = jnp.maximum(step, 0)
        return mu + step, step > epsilon(mu) * mu, count + 1

    start = (jnp.zeros((), offset.dtype), jnp.bool_(True), jnp.int32(0))
    mu, moving, _ = while_loop(lambda c: c[1] & (c[2] < 200), advance, start, (values, offset))
    return nan_unless(~moving, mu)
