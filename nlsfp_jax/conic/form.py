"""Constraints in the standard form of conic solvers, Gv + Eu + h ∈ K, in NumPy.

K is a product of cones. The variables u are auxiliary: only an ℓ₁ ball needs any.

The form also gives a set's support function. For any z in the dual cone with Eᵀz = 0, every v of
the set has ⟨−Gᵀz, v⟩ <= h·z, and by conic duality the least such bound is the supremum.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from nlsfp_jax.conic.pieces import Piece, Shape
from nlsfp_jax.host.factors import row_norms, scaled


class Cone(enum.IntEnum):
    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2  # with the height first
    SEMIDEFINITE = 3  # the lower triangle by rows, times √2 off the diagonal


@dataclasses.dataclass(frozen=True)
class ConicForm:
    """The rows of one cone are adjacent.

    Attributes:
        kind: The `Cone` of each row.
        first: Whether each row is the first of its cone. A scalar row is a cone of its own.
        entry: For each row, an entry of v in the block that it comes from.
    """

    G: Any
    E: Any
    h: np.ndarray
    kind: np.ndarray
    first: np.ndarray
    entry: np.ndarray

    @classmethod
    def of(cls, pieces: Sequence[Piece], size: int) -> "ConicForm":
        """That of a set of vectors of this `size`."""
        none = _rows(Cone.ZERO, np.zeros((0, 1, 1), int), 0.0, 0.0, size)
        return cls.stacked([none, *(form for piece in pieces for form in _forms(piece, size))])

    @classmethod
    def inequalities(cls, G: Any, h: np.ndarray) -> "ConicForm":
        """Gv + h >= 0."""
        return cls(
            G=scipy.sparse.csr_array(G),
            E=scipy.sparse.csr_array((len(h), 0)),
            h=h,
            kind=np.full(len(h), Cone.NONNEGATIVE),
            first=np.ones(len(h), bool),
            entry=np.zeros(len(h), int),
        )

    @classmethod
    def stacked(cls, forms: Sequence["ConicForm"]) -> "ConicForm":
        """All their constraints on one v. Each keeps its own auxiliary variables."""
        h, kind, first, entry = (
            np.concatenate([getattr(form, name) for form in forms])
            for name in ("h", "kind", "first", "entry")
        )
        E = scipy.sparse.csr_array((len(h), 0))
        if any(form.E.shape[1] for form in forms):
            E = scipy.sparse.block_diag([form.E for form in forms], format="csr")
        G = scipy.sparse.vstack([form.G for form in forms], format="csr")
        return cls(G=G, E=E, h=h, kind=kind, first=first, entry=entry)

    def at(self, point: np.ndarray) -> "ConicForm":
        """The same constraints on the move from `point`."""
        return dataclasses.replace(self, h=self.h + self.G @ point)

    def composed(self, M: Any) -> "ConicForm":
        """The same constraints on s, for v = Ms."""
        return dataclasses.replace(self, G=scipy.sparse.csr_array(self.G @ M))

    def normalised(self) -> tuple["ConicForm", np.ndarray]:
        """With the longest row of each cone scaled to length 1, and the factor on each row."""
        lengths = self.cone_max(row_norms(self.matrix))
        factors = 1 / np.where(lengths > 0, lengths, 1)
        G, E = (scaled(M, factors, np.ones(M.shape[1])) for M in (self.G, self.E))
        return dataclasses.replace(self, G=G, E=E, h=factors * self.h), factors

    def selected(self, rows: np.ndarray) -> "ConicForm":
        return ConicForm(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))

    @functools.cached_property
    def matrix(self) -> Any:
        """[G E], which acts on (v, u)."""
        return scipy.sparse.hstack([self.G, self.E], format="csr") if self.E.shape[1] else self.G

    @property
    def is_polyhedral(self) -> bool:
        return bool(np.all(self.kind <= Cone.NONNEGATIVE))

    def cone_max(self, values: np.ndarray) -> np.ndarray:
        """For each row, the largest of the `values` in its cone."""
        if not len(values):
            return values
        return np.maximum.reduceat(values, np.flatnonzero(self.first))[np.cumsum(self.first) - 1]

    def curved_cones(self) -> Iterator[tuple[Cone, slice]]:
        edges = np.append(np.flatnonzero(self.first), len(self.h))
        for k in np.flatnonzero(self.kind[self.first] > Cone.NONNEGATIVE):
            yield Cone(self.kind[edges[k]]), slice(edges[k], edges[k + 1])

    def depth(self, z: np.ndarray) -> np.ndarray:
        """For each row, the least eigenvalue of z in its cone: negative if z lies outside it.

        All these cones are their own duals, but for the zero cone, whose dual is everything.
        """
        depth = np.where(self.kind == Cone.ZERO, np.abs(z), z)
        for kind, rows in self.curved_cones():
            if kind == Cone.SECOND_ORDER:
                depth[rows] = z[rows][0] - np.linalg.norm(z[rows][1:])
            else:
                depth[rows] = np.linalg.eigvalsh(from_triangle(z[rows]))[0]
        return depth

    def violation(self, v: np.ndarray | None = None) -> float:
        """That of the worst constraint at v, which ends with u; or else at zero."""
        slack = self.h if v is None else self.matrix @ v + self.h
        outside = np.where(self.kind == Cone.ZERO, np.abs(slack), -self.depth(slack))
        return float(np.max(outside, initial=0))

    def axis(self) -> np.ndarray:
        """The direction into the middle of each curved cone, which raises `depth` by 1."""
        axis = np.zeros(len(self.h))
        for kind, rows in self.curved_cones():
            if kind == Cone.SECOND_ORDER:
                axis[rows.start] = 1
            else:
                axis[rows] = to_triangle(np.eye(order_of(rows.stop - rows.start)))
        return axis


def order_of(triangle: int) -> int:
    """The order of a symmetric matrix with this many entries in a triangle."""
    return math.isqrt(2 * triangle)


def from_triangle(v: np.ndarray) -> np.ndarray:
    """The symmetric matrices that the rows of a semidefinite cone, on the last axis, stand for."""
    order = order_of(v.shape[-1])
    (i, j), matrices = np.tril_indices(order), np.zeros((*v.shape[:-1], order, order))
    matrices[..., i, j] = matrices[..., j, i] = v / np.where(i == j, 1, 2**0.5)
    return matrices


def to_triangle(matrices: np.ndarray) -> np.ndarray:
    i, j = np.tril_indices(matrices.shape[-1])
    return matrices[..., i, j] * np.where(i == j, 1, 2**0.5)


def _forms(piece: Piece, size: int) -> list[ConicForm]:
    index, parameters = piece.blocks.index, [np.asarray(p, float) for p in piece.parameters]
    if piece.shape == Shape.BOX:
        return _between(index[:, :, None], 1.0, parameters, size)
    if piece.shape == Shape.LINEAR:
        return _between(index[:, None, :], parameters[0], parameters[1:], size)
    if piece.shape == Shape.CONE:
        return [_rows(Cone.SECOND_ORDER, np.roll(index, 1, 1)[:, :, None], 1.0, 0.0, size)]
    if piece.shape == Shape.SEMIDEFINITE:
        return _semidefinite(index, size)
    center, extent = parameters
    if piece.shape == Shape.ELLIPSOID:
        values, basis = np.linalg.eigh(extent)
        root = np.sqrt(np.maximum(values, 0))[:, :, None] * basis.mT
        offset = np.c_[np.ones(len(index)), -np.einsum("bij,bj->bi", root, center)]
        rows = np.pad(root, ((0, 0), (1, 0), (0, 0)))
        return [_rows(Cone.SECOND_ORDER, index[:, None, :], rows, offset, size)]
    index, center, radius = (part[np.isfinite(extent)] for part in (index, center, extent))
    if piece.shape == Shape.L1_BALL:
        return [_l1_ball(index, center, radius, size)]
    columns, values = np.c_[index[:, 0], index], np.r_[0.0, np.ones(index.shape[1])]
    offset = np.c_[radius, -center]
    return [_rows(Cone.SECOND_ORDER, columns[:, :, None], values[:, None], offset, size)]


def _rows(kind: Cone, columns: np.ndarray, values: Any, h: Any, size: int) -> ConicForm:
    """`columns` and `values` are indexed by the cone, its row and the term in that row."""
    columns, values = np.broadcast_arrays(columns, values)
    count, height, terms = columns.shape
    starts = np.arange(count * height + 1) * terms
    G = scipy.sparse.csr_array(
        (values.flatten(), columns.flatten(), starts), (count * height, size)
    )
    G.sum_duplicates()
    G.eliminate_zeros()
    return ConicForm(
        G=G,
        E=scipy.sparse.csr_array((count * height, 0)),
        h=np.broadcast_to(h, (count, height)).ravel(),
        kind=np.full(count * height, kind),
        first=np.tile((np.arange(height) == 0) | (kind <= Cone.NONNEGATIVE), count),
        entry=columns[:, :, 0].ravel(),
    )


def _between(columns: np.ndarray, values: Any, bounds: list, size: int) -> list[ConicForm]:
    (lower, upper), (columns, values) = bounds, np.broadcast_arrays(columns, values)
    sides = (
        (Cone.ZERO, lower == upper, 1, lower),
        (Cone.NONNEGATIVE, (lower != upper) & (lower != -np.inf), 1, lower),
        (Cone.NONNEGATIVE, (lower != upper) & (upper != np.inf), -1, upper),
    )
    return [
        _rows(kind, columns[used][None], sign * values[used][None], -sign * bound[used], size)
        for kind, used, sign, bound in sides
        if used.any()
    ]


def _semidefinite(index: np.ndarray, size: int) -> list[ConicForm]:
    order = math.isqrt(index.shape[1])
    i, j = np.tril_indices(order)
    mirrored = np.stack([index[:, i * order + j], index[:, j * order + i]], -1)
    return [
        _rows(Cone.ZERO, mirrored[:, i != j], np.array([1.0, -1.0]), 0.0, size),
        _rows(Cone.SEMIDEFINITE, mirrored, np.where(i == j, 0.5, 0.5**0.5)[:, None], 0.0, size),
    ]


def _l1_ball(index: np.ndarray, center: np.ndarray, radius: np.ndarray, size: int) -> ConicForm:
    """u >= ±(v − center), and Σu <= radius."""
    columns, eye = index[:, :, None], scipy.sparse.eye_array(index.size)
    sides = [_rows(Cone.NONNEGATIVE, columns, sign, -sign * center, size) for sign in (1.0, -1.0)]
    total = _rows(Cone.NONNEGATIVE, columns[:, :1], 0.0, radius[:, None], size)
    sums = scipy.sparse.kron(scipy.sparse.eye_array(len(index)), np.ones((1, index.shape[1])))
    E = scipy.sparse.vstack([eye, eye, -sums], format="csr")
    return dataclasses.replace(ConicForm.stacked([*sides, total]), E=scipy.sparse.csr_array(E))
