"""The second-order and positive semidefinite cones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlsfp_jax.conic.pieces import Piece, Shape
from nlsfp_jax.linalg.blocks import Blocks
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, norm
from nlsfp_jax.sets.base import ConvexSet, Map, Projector, coupled
from nlsfp_jax.tracing.layout import Layout


class SecondOrderCone(ConvexSet):
    """‖x[:-1]‖ <= x[-1], with x flattened."""

    def _bind(self, layout: Layout) -> Projector:
        def project(v: Array) -> Array:
            length, height = norm(v[:-1]), v[-1]
            on_side = (length + height) / 2 * jnp.append(divide(v[:-1], length), 1)
            return jnp.where(length <= height, v, jnp.where(length <= -height, 0, on_side))

        return coupled(project, layout, lambda: [Piece(Shape.CONE, Blocks.whole(layout.size))])


class PSDCone(ConvexSet):
    """The symmetric positive semidefinite matrices. Leading axes hold separate matrices."""

    def _bind(self, layout: Layout) -> Projector:
        if any(len(shape) < 2 or shape[-1] != shape[-2] for shape in layout.shapes):
            raise ValueError(f"PSDCone holds square matrices, not {layout.describe()}.")
        each = jnp.vectorize(lambda X: _positive_part((X + X.T) / 2), signature="(n,n)->(n,n)")
        places = np.split(np.arange(layout.size, dtype=np.int32), np.cumsum(layout.sizes)[:-1])
        blocks = tuple(
            Blocks(index.reshape(-1, shape[-1] ** 2))
            for index, shape in zip(places, layout.shapes, strict=True)
            if index.size
        )

        def jacobian(v: Array) -> Map:
            maps = [_positive_part_slope(X) for X in jax.tree.leaves(layout.unravel(v))]
            return lambda w: jnp.concatenate(
                [
                    slope(dX).ravel()
                    for slope, dX in zip(maps, jax.tree.leaves(layout.unravel(w)), strict=True)
                ]
            ).astype(w.dtype)

        return Projector(
            lambda v: layout.ravel(jax.tree.map(each, layout.unravel(v))),
            blocks,
            pieces=lambda: [Piece(Shape.SEMIDEFINITE, matrices) for matrices in blocks],
            jacobian=jacobian,
            matrices=blocks,
        )


def _positive_part_slope(X: Array) -> Map:
    """By divided differences of the eigenvalues, which stay exact where two are near zero."""
    values, basis = jnp.linalg.eigh(X)
    sizes, parts = (
        v[..., None] + v[..., None, :] for v in (jnp.abs(values), jnp.maximum(values, 0))
    )
    shares = jnp.where(sizes > 0, divide(parts, sizes), 0.5)
    return lambda dX: basis @ (basis.mT @ ((dX + dX.mT) / 2) @ basis * shares) @ basis.mT


@jax.custom_jvp
def _positive_part(X: Array) -> Array:
    values, basis = jnp.linalg.eigh(X)
    part = (basis * jnp.maximum(values, 0)[None]) @ basis.T
    used = jnp.any(X != 0, axis=0)  # A row of zeros stays one exactly.
    part = jnp.where(used[:, None] & used[None], part, 0)
    return jnp.where(values[0] >= 0, X, (part + part.T) / 2)


@_positive_part.defjvp
@jax.default_matmul_precision("highest")  # A rule is traced after the solver's setting ends.
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate S² = X² for S = |X|, which needs no derivative of the eigenvectors.

    In their basis X and S are diagonal. Taking that as exact keeps rounding errors from being
    divided by small eigenvalues.
    """
    (X,), (dX,) = primals, tangents
    part = _positive_part(X)
    values, basis = jnp.linalg.eigh(lax.stop_gradient(X))
    sums = jnp.abs(values)[:, None] + jnp.abs(values)[None]
    sums = jnp.where(sums <= len(X) * epsilon(X) * largest(values), 0, sums)

    def anticommutator(M: Array, diagonal: Array) -> Map:
        """D → MD + DM, in that basis. `rest` is zero, and only carries higher derivatives."""
        rest = basis.T @ (M - lax.stop_gradient(M)) @ basis
        return lambda D: (diagonal[:, None] + diagonal[None]) * D + rest @ D + D @ rest

    dS = lax.custom_linear_solve(
        anticommutator(2 * part - X, jnp.abs(values)),
        anticommutator(X, values)(basis.T @ dX @ basis),
        lambda _, B: B * divide(1, sums),
        symmetric=True,
    )
    return part, (dX + basis @ dS @ basis.T) / 2
