"""Sparse factorisations on the host. Each analyses its pattern once, and reuses the ordering."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from nlsfp_jax.host.superlu import LU
from nlsfp_jax.sparsity.pattern import with_values

Solve = Callable[..., np.ndarray]

_PIVOT = 0.1  # LU keeps a diagonal pivot, and so its ordering, unless it is this much too small.
_SOLVED = 1e-9  # the backward error below which a factorisation without pivoting is trusted
_SWEEPS = 4  # of equilibration


def _ldl(upper: Any) -> Any:
    import qdldl  # Dense problems run without it.

    return qdldl.Solver(upper, upper=True)


class Symmetric:
    """LDLᵀ without pivoting, by qdldl, of matrices with entries at the given upper places."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        keys, self._slots = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._upper = scipy.sparse.csc_matrix(
            (np.ones(len(keys)), keys % size, starts), (size, size)
        )
        self._solver: Any = None

    def factorise(self, values: np.ndarray) -> Solve:
        """Values at the same place add up. A failure shows as an error or as NaN."""
        self._upper.data[:] = np.bincount(self._slots, values, self._upper.nnz)
        if self._solver is None:
            self._solver = _ldl(self._upper)
        else:
            self._solver.update(self._upper, upper=True)
        return self._solver.solve

    def positive_pivots(self) -> int:
        return int(np.sum(self._solver.factors()[1] > 0))


class Saddle:
    """The matrices [H + diag(top), Jᵀ; J, −diag(bottom)], for fixed patterns of J and H."""

    def __init__(self, J: Any, H: Any = None) -> None:
        (m, n), J = J.shape, J.tocoo()
        H = scipy.sparse.coo_array((n, n)) if H is None else H.tocoo()
        self._upper, self._n, diagonal = H.row <= H.col, n, np.arange(n + m)
        rows = np.concatenate([diagonal, J.col, H.row[self._upper]])
        columns = np.concatenate([diagonal, n + J.row, H.col[self._upper]])
        self._ldl = Symmetric(rows, columns, n + m)

    def factorise(self, J: Any, top: np.ndarray, bottom: np.ndarray, H: Any = None) -> Solve:
        curvature = () if H is None else (H.data[self._upper],)
        return self._ldl.factorise(np.concatenate([top, -bottom, J.data, *curvature]))

    def is_convex(self) -> bool:
        """Whether H + diag(top) + Jᵀ diag(bottom)⁻¹ J was positive definite, by the inertia."""
        return self._ldl.positive_pivots() == self._n


class DenseSaddle:
    """The same matrices where J is too full for that, by Cholesky on the Schur complement."""

    def factorise(self, J: Any, top: np.ndarray, bottom: np.ndarray, H: Any) -> Solve:
        n, rows = len(top), J.toarray() / np.sqrt(bottom)[:, None]
        factor, self._fault = scipy.linalg.lapack.dpotrf(rows.T @ rows + H + np.diag(top))

        def solve(b: np.ndarray) -> np.ndarray:
            s = scipy.linalg.lapack.dpotrs(factor, b[:n] + J.T @ (b[n:] / bottom))[0]
            return np.r_[s, (J @ s - b[n:]) / bottom]

        return solve

    def is_convex(self) -> bool:
        return self._fault == 0


class Square:
    """Solves with square matrices of one pattern: LDLᵀ if that serves, and else SuperLU."""

    def __init__(self, J: Any) -> None:
        self._J = J
        self._order: Any = None
        self._has_diagonal = bool(J.diagonal().all())
        self._ldl: Symmetric | None = None
        if self._has_diagonal and not (J != J.T).nnz:
            entries = J.tocoo()
            self._upper = entries.row <= entries.col
            self._ldl = Symmetric(entries.row[self._upper], entries.col[self._upper], J.shape[0])

    def factorise(self, J: Any) -> Solve:
        """Gives `solve(b, transposed=False)`."""
        probe = np.cos(np.arange(J.shape[0]))
        image, size = J @ probe, abs(J) @ np.abs(probe)
        if (
            self._ldl
            and J.diagonal().all()
            and np.all(np.abs(image - J.T @ probe) <= _SOLVED * size)
        ):
            solve = self._ldl.factorise(J.data[self._upper])
            if np.all(np.abs(J @ solve(image) - image) <= _SOLVED * size):
                return lambda b, transposed=False: solve(b)
        # Pivots are chosen by size, which means nothing until the rows are in like units.
        units = equilibrate(J)[0]
        solve = self._pivoted(scaled(J, units, np.ones(len(units))))
        return lambda b, transposed=False: (
            units * solve(b, True) if transposed else solve(units * b)
        )

    def _pivoted(self, J: Any) -> Solve:
        if not self._has_diagonal:
            return lu(J)
        if self._order is None:
            self._order = _superlu(_dominant(self._J), "MMD_AT_PLUS_A").column_order
        order, back = self._order, np.argsort(self._order)
        factors = _superlu(J[order][:, order], "NATURAL")
        return lambda b, transposed=False: factors.solve(b[order], transposed)[back]


def lu(A: Any) -> Solve:
    """LU with partial pivoting, for a matrix of any pattern."""
    return LU(A).solve


def _superlu(A: Any, ordering: str) -> LU:
    return LU(A, ordering, _PIVOT, options={"SymmetricMode": True})


def _dominant(pattern: Any) -> Any:
    return pattern.astype(float) + pattern.shape[0] * scipy.sparse.eye_array(pattern.shape[0])


def scaled(A: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """diag(rows)·A·diag(columns), with every stored entry of the CSR matrix A kept."""
    values = A.data * rows.repeat(A.indptr[1:] - A.indptr[:-1]) * columns[A.indices]
    return with_values(A, values)


def equilibrate(A: Any) -> tuple[np.ndarray, np.ndarray]:
    """Factors that bring the rows and the columns to length 1, after Ruiz; 0 for an empty one."""

    def inverse_root(squares: np.ndarray) -> np.ndarray:
        return np.divide(1, np.sqrt(squares), out=np.zeros(len(squares)), where=squares > 0)

    squares = with_values(A, A.data**2)
    rows = inverse_root(squares @ np.ones(A.shape[1]))
    for _ in range(_SWEEPS):
        columns = inverse_root(rows**2 @ squares)
        rows = inverse_root(squares @ columns**2)
    return rows, columns


def row_norms(A: Any) -> np.ndarray:
    return np.sqrt(with_values(A, A.data**2) @ np.ones(A.shape[1]))


def is_definite(H: Any, shift: float) -> bool:
    """Whether H + shift·I is positive definite. A dominant diagonal spares the factorisation."""
    if np.all(2 * H.diagonal() + shift > abs(H) @ np.ones(H.shape[0])):
        return True
    upper = scipy.sparse.triu(H + shift * scipy.sparse.eye_array(H.shape[0]), format="csc")
    try:
        return bool(np.all(_ldl(upper).factors()[1] > 0))
    except RuntimeError:  # a zero pivot
        return False
