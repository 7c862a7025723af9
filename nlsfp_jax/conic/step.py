"""The step of a method as a conic programme, for Clarabel. It runs on the host."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from nlsfp_jax.conic.form import Cone, ConicForm
from nlsfp_jax.conic.pieces import Piece
from nlsfp_jax.conic.solvers import Finding, interior_point
from nlsfp_jax.host.factors import row_norms

# The unit of a variable is this many times the move that changes the residual by its own size.
# With 1, Clarabel's regularisation damps the steps of ill-conditioned linear programmes.
_UNIT = 1e3
_FARTHEST = 1e6  # units. Farther bounds are moved in, or they would swamp Clarabel's tolerances.
_MOST_REFINEMENTS = 8
_SETTLED = 1e-7  # Clarabel finds a residual to about this share of its size.
_ZERO = 1e-12  # A residual below this share of its terms shows no conflict.
_LEAST_DAMPING = 1e-6  # It only picks a near minimiser among many.


class Linearised(NamedTuple):
    """x + s ∈ C and y + Js ∈ Q. The two forms are on s and on Js."""

    on_x: ConicForm
    on_y: ConicForm
    J: Any
    x: np.ndarray
    y: np.ndarray

    def moved(self, s: np.ndarray) -> "Linearised":
        image = self.J @ s
        return Linearised(
            on_x=self.on_x.at(s), on_y=self.on_y.at(image), J=self.J, x=self.x + s, y=self.y + image
        )


def packed(
    pieces: tuple[list[Piece], list[Piece]], x: Array, y: Array
) -> tuple[Array, Callable[[np.ndarray, Any], Linearised]]:
    """The sets and the point as one vector, and what the host does with it and J."""
    leaves, structure = jax.tree.flatten((pieces, x, y))
    shapes = [jnp.shape(leaf) for leaf in leaves]
    cuts = np.cumsum([math.prod(shape) for shape in shapes])[:-1]

    def unpack(flat: np.ndarray, J: Any) -> Linearised:
        parts = [p.reshape(shape) for p, shape in zip(np.split(flat, cuts), shapes, strict=True)]
        (of_c, of_q), x, y = jax.tree.unflatten(structure, parts)
        on_x, on_y = ConicForm.of(of_c, len(x)).at(x), ConicForm.of(of_q, len(y)).at(y)
        return Linearised(on_x=on_x, on_y=on_y, J=J, x=x, y=y)

    return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves]), unpack


def least_squares(
    model: Linearised, weights: np.ndarray, size: float, damping: float
) -> tuple[np.ndarray, float]:
    """The s that minimises the weighted distance from y + Js to Q, and that distance.

    `size` is the distance now. `damping` multiplies ‖s‖², relative to the square of that.
    """
    (m, n), J, diagonal = model.J.shape, model.J, scipy.sparse.diags_array
    # The unknowns are s and the residual e, with y + Js − e in Q.
    on_e = size / weights
    on_s = _UNIT / np.sqrt(on_e**-2 @ J.multiply(J) + _UNIT**2 * damping * _LEAST_DAMPING)
    to_x = scipy.sparse.hstack([diagonal(on_s), scipy.sparse.csr_array((n, m))])
    to_y = scipy.sparse.hstack([J @ diagonal(on_s), -diagonal(on_e)])
    form = ConicForm.stacked([model.on_x.composed(to_x), model.on_y.composed(to_y)]).normalised()[0]
    near = np.where(form.kind == Cone.NONNEGATIVE, np.minimum(form.h, _FARTHEST), form.h)
    P = diagonal(np.r_[damping * on_s**2, np.ones(m)])
    found = interior_point(dataclasses.replace(form, h=near), np.zeros(0), P)
    if found.finding != Finding.SOLVED:
        raise RuntimeError("Clarabel found no step.")
    return on_s * found.x[:n], size * float(np.linalg.norm(found.x[n : n + m]))


def least_distance(model: Linearised, weights: np.ndarray, size: float) -> tuple[np.ndarray, bool]:
    """The same with no damping, refined until it settles, and whether a distance remains."""
    start, remains = model.x, False
    for refinement in range(_MOST_REFINEMENTS):
        extent = max(np.linalg.norm(model.x), size / np.max(weights * row_norms(model.J)))
        try:
            s, new = least_squares(model, weights, size, _LEAST_DAMPING / (_UNIT * extent) ** 2)
        except RuntimeError:
            if not refinement:
                raise
            break
        model, terms = model.moved(s), abs(model.J) @ np.abs(model.x + s) + np.abs(model.y)
        vanished = new <= _ZERO * np.linalg.norm(weights * terms)
        remains = bool(new > size / 2 and not vanished)
        if vanished or abs(new - size) <= _SETTLED * size:
            break
        # Below its tolerance, Clarabel's residual is no longer the true one.
        size = max(new, _SETTLED * size)
    return model.x - start, remains
