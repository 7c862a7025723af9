"""The pseudoinverse of a sparse matrix, on the host.

The libraries complain only of a pivot that is exactly zero. So a factorisation is tried on a probe
before it is used, and every solve is refined until it settles.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from nlsfp_jax.host.factors import Saddle, Solve, Square, equilibrate, lu, row_norms, scaled
from nlsfp_jax.host.interior import LEAST_SOFTNESS
from nlsfp_jax.host.workspace import Workspace

_REFINEMENTS = 20
_SETTLED = 1e-13  # the share of the solution below which a correction ends them
_DOUBLE = float(np.finfo(float).eps)


class Pseudoinverse:
    """A⁺, for A = diag(rows)·J·diag(columns), whose entries have the relative error `eps`."""

    def __init__(
        self,
        J: Any,
        sides: tuple[np.ndarray, np.ndarray],
        eps: float,
        square: Square | None,
        saddle: Saddle,
    ) -> None:
        self.A, self._eps = scaled(J, *sides), eps
        self._rows, self._columns = equilibrate(self.A)
        self._used, self._free = self._rows > 0, self._columns > 0
        self._inverse = self._regular(J, sides, square) or self._full_rank(saddle) or self._damped()

    def solve(self, b: np.ndarray, transposed: bool = False) -> tuple[np.ndarray, bool]:
        """A⁺b, or that of Aᵀ, and whether its refinement converged."""
        A, units = (self.A.T, self._rows) if transposed else (self.A, self._columns)
        weights = np.divide(1, units, out=np.zeros_like(units), where=units > 0)
        v, last = self._inverse(b, transposed), np.inf
        floor = _DOUBLE**0.5 * np.abs(b * (self._columns if transposed else self._rows)).max()
        for _ in range(_REFINEMENTS):
            correction = self._inverse(b - A @ v, transposed)
            v = v + correction
            change, size = np.abs(weights * correction).max(), np.abs(weights * v).max() + floor
            if change <= _SETTLED * size or not change < last / 2:
                break
            last = change
        return v, bool(change <= self._eps**0.4 * size)

    def is_whole(self) -> bool:
        """Whether it meets a right side that can be met, in every row however small its units."""
        b = self.A @ (self._columns * _probe(len(self._free)))
        left = b - self.A @ self.solve(b)[0]
        return bool(np.abs(self._rows * left).max() <= self._eps**0.5)

    def _regular(
        self, J: Any, sides: tuple[np.ndarray, ...], square: Square | None
    ) -> Solve | None:
        """The inverse, unless A is not square, or is singular to the precision of its entries."""
        (rows, columns), used, free = sides, self._used, self._free
        if not used.sum() == free.sum() > 0:
            return None
        try:
            if square and used.all() and free.all():
                factors, left, right = square.factorise(J), 1 / rows, 1 / columns
            else:
                balanced = scaled(self.A, self._rows, self._columns)
                factors, left, right = lu(balanced[used][:, free]), self._rows, self._columns
        except RuntimeError:  # a pivot of zero
            return None

        def inverse(b: np.ndarray, transposed: bool) -> np.ndarray:
            (before, given), (after, found) = [(left, used), (right, free)][:: 1 - 2 * transposed]
            v = np.zeros(len(found))
            v[found] = factors((before * b)[given], transposed)
            return after * v

        # One step of inverse iteration finds the least singular value of the balanced matrix.
        w = inverse(_divided(_probe(len(used)), self._rows), False)
        w = _divided(w, self._columns)
        u = _divided(inverse(_divided(w / np.linalg.norm(w), self._columns), True), self._rows)
        return inverse if self._eps * np.linalg.norm(u) < 1 else None

    def _full_rank(self, saddle: Saddle) -> Solve | None:
        """By LDLᵀ, if the rows are independent. Then scaling them changes nothing."""
        (m, n), used = self.A.shape, self._used
        if used.sum() > self._free.sum():
            return None
        units = _divided(np.ones(m), row_norms(self.A))
        B = scaled(self.A, units, np.ones(n))
        factors = saddle.factorise(B, np.ones(n), np.where(used, LEAST_SOFTNESS, 1))

        def inverse(b: np.ndarray, transposed: bool) -> np.ndarray:
            if transposed:
                return units * factors(np.r_[b, np.zeros(m)])[n:]
            return B.T @ -factors(np.r_[np.zeros(n), units * b])[n:]

        left = _probe(m) * used
        for _ in range(4):
            left = left - B @ inverse(_divided(left, units), False)
        return inverse if np.abs(left).max() <= _DOUBLE**0.5 else None

    def _damped(self) -> Solve:
        """Singular values below eps^¾ count as zero.

        Damping alone would magnify the part of b that is out of reach, so the damped solve is
        applied twice: first to find the part that is in reach.
        """
        (m, n), size = self.A.shape, row_norms(self.A).max() or 1.0
        A, root = self.A / size, self._eps**0.75
        diagonal: Callable = scipy.sparse.eye_array
        factors = lu(
            scipy.sparse.block_array([[root * diagonal(n), A.T], [A, -root * diagonal(m)]])
        )

        def damped(b: np.ndarray, transposed: bool) -> np.ndarray:
            if transposed:
                return factors(np.r_[b, np.zeros(m)])[n:]
            return factors(np.r_[np.zeros(n), b])[:n]

        def inverse(b: np.ndarray, transposed: bool) -> np.ndarray:
            reachable = (A.T if transposed else A) @ damped(b, transposed)
            return damped(reachable, transposed) / size

        return inverse


def correction(workspace: Workspace, *data: np.ndarray) -> np.ndarray:
    """A⁺b. `data` is the products of J, the rows and columns of A, its precision, and b."""
    return workspace.remembered(_pseudoinverse, *data[:-1])[0].solve(data[-1])[0]


def least_norm(workspace: Workspace, *data: np.ndarray) -> np.ndarray:
    """Solves [I Aᵀ; A 0] for the same `data`, by least squares if rows conflict."""
    inverse, is_whole = workspace.remembered(_pseudoinverse, *data[:-1])
    c, b = np.split(data[-1], [inverse.A.shape[1]])
    change, first = inverse.solve(inverse.A @ c - b) if b.any() else (0 * c, True)
    if c.any() and not b.any():  # (Aᵀ)⁺c needs one solve, and the rest follows from it.
        u, second = inverse.solve(c, True)
        change = inverse.A.T @ u
    else:
        u, second = inverse.solve(change, True)
    return np.r_[c - change, u] * (1 if first and second and is_whole() else np.nan)


def _pseudoinverse(
    workspace: Workspace,
    products: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    eps: np.ndarray,
) -> tuple[Pseudoinverse, Callable[[], bool]]:
    J = workspace.jacobian.expand(products)
    square = workspace.square if J.shape[0] == J.shape[1] else None
    inverse = Pseudoinverse(J, (rows, columns), float(eps[0]), square, workspace.saddle)
    return inverse, functools.cache(inverse.is_whole)


def _probe(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, size)


def _divided(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(len(a)), where=b != 0)
