"""Sets whose projection takes an iteration: polyhedra and intersections."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlsfp_jax.conic.pieces import Piece
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.linalg.iterative import root_tangent
from nlsfp_jax.linalg.numerics import epsilon, norm
from nlsfp_jax.linalg.pseudo import apply_inverse, pseudoinverse
from nlsfp_jax.sets.base import ConvexSet, Projector, concrete, coupled
from nlsfp_jax.sets.boxes import Reals, box
from nlsfp_jax.sets.linear import linear_piece, unit_rows
from nlsfp_jax.sets.multipliers import project_preimage
from nlsfp_jax.sets.product import Product, product
from nlsfp_jax.tracing.attach import Push, Rule, attach
from nlsfp_jax.tracing.layout import Layout, real_array


class Polyhedron(ConvexSet):
    """Ax <= b, with x flattened. Rows may be redundant."""

    _parameters = ("A", "b")
    A: Array
    b: Array

    def __init__(self, A: Array, b: Array) -> None:
        self._assign(A=real_array(A, "Polyhedron's A"), b=real_array(b, "Polyhedron's b"))
        for rows, bounds in concrete(self.A, self.b):
            if rows.ndim == 2 and bounds.shape == rows.shape[:1] and _is_empty(rows, bounds):
                raise ValueError("Polyhedron is empty: Ax <= b has no solution. Check A and b.")

    def _bind(self, layout: Layout) -> Projector:
        A, b = unit_rows(self.A, self.b, layout, "Polyhedron")
        if not len(A):
            return Reals()._bind(layout)
        return coupled(
            lambda z: _onto_polyhedron(z, A, b),
            layout,
            lambda: [linear_piece(A, jnp.full_like(b, -jnp.inf), b)],
        )


def _is_empty(A: np.ndarray, b: np.ndarray) -> bool:
    import scipy.optimize  # Slow to import, and only needed here.

    if (b >= 0).all() or not np.isfinite(A).all():
        return False
    A, b = A[np.isfinite(b)], b[np.isfinite(b)]
    return scipy.optimize.linprog(np.zeros(A.shape[1]), A, b, bounds=(None, None)).status == 2


@jax.jit
def _onto_polyhedron(z: Array, A: Array, b: Array) -> Array:
    point, rows, bounds = lax.stop_gradient((z, A, b))
    below = box(jnp.full_like(bounds, -jnp.inf), bounds, bounds.size)
    x, multipliers = project_preimage(point, lambda x: rows @ x, below)
    # The same point is the projection onto the active face, which has plain derivatives.
    active = multipliers > 0
    face = jnp.where(active[:, None], A, 0)
    inverse = pseudoinverse(face, norm(face, 1), jnp.ones_like(point), 100 * epsilon(point))
    on_face = z - apply_inverse(face, inverse, face @ z - jnp.where(active, b, 0))
    return x + (on_face - lax.stop_gradient(on_face))


class Intersection(ConvexSet):
    """The points that lie in all of `sets`, each of which may be a pytree of sets."""

    _parameters = ("sets",)
    sets: tuple[ConvexSet, ...]

    def __init__(self, *sets: Any) -> None:
        if not sets:
            raise ValueError("Intersection needs at least one set. Use Reals() for none.")
        members = (Product(s, f"Intersection's set {i}", "the point") for i, s in enumerate(sets))
        self._assign(sets=tuple(members))

    def _capture(self, layout: Layout, axes: frozenset[str], batched: int = 0) -> ConvexSet:
        return self._unflatten((), [tuple(s._capture(layout, axes, batched) for s in self.sets)])

    def _bind(self, layout: Layout) -> Projector:
        if len(self.sets) == 1:
            return self.sets[0]._bind(layout)
        projectors = [member._bind(layout) for member in self.sets]
        if any(projector.depth is not None for projector in projectors):
            raise ValueError(
                "Intersection cannot hold a Sphere, which is not convex. Return x from F as well, "
                "with the other sets as its part of Q."
            )
        members = [projector.pieces for projector in projectors]

        def pieces() -> list[Piece]:
            return [piece for member in members if member for piece in member()]

        return coupled(
            lambda z: _onto_intersection(z, self.sets, layout=layout),
            layout,
            pieces if all(members) else None,
        )


@compiled
def _onto_intersection(z: Array, sets: tuple[ConvexSet, ...], *, layout: Layout) -> Array:
    def stacked(sets: tuple[ConvexSet, ...]) -> Projector:
        return product([s._bind(layout) for s in sets], [z.size] * len(sets))

    def copies(x: Array) -> Array:
        return jnp.tile(x, len(sets))

    def conditions(parameters: tuple, v: Array) -> Array:
        (z, sets), (x, normals) = parameters, jnp.split(v, [layout.size])
        balance = x - z + normals.reshape(len(sets), -1).sum(0)
        return jnp.concatenate([balance, copies(x) - stacked(sets).project(copies(x) + normals)])

    def tangent(v: Array, parameters: tuple, push: Push, _: Array) -> Array:
        return root_tangent(
            lambda v: conditions(parameters, v), v, push(lambda p: conditions(p, v))
        )

    point, fixed = lax.stop_gradient((z, sets))
    x, normals = project_preimage(point, copies, stacked(fixed))
    for projector in (s._bind(layout) for s in fixed):
        if not projector.blocks:  # Bounds hold exactly, since F may be undefined beyond them.
            x = projector.project(x)
    v = attach((Rule(tangent),), (jnp.isfinite(x[0]),), jnp.concatenate([x, normals]), (z, sets))
    return v[: z.size]
