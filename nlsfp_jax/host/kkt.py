"""The step of a minimisation with boxes, and solves with a sparse KKT matrix."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from nlsfp_jax.host import active_set
from nlsfp_jax.host.factors import DenseSaddle, Saddle, Solve, row_norms, scaled
from nlsfp_jax.host.interior import LEAST_SOFTNESS, BoxQP, iterates
from nlsfp_jax.host.workspace import Workspace
from nlsfp_jax.linalg.blocks import Blocks
from nlsfp_jax.linalg.dense import INVERSE_ITERATIONS, SHIFTS

_FIRST_SLACK = 0.1  # in units where x and the curvature are about 1
# The multipliers start at this times the gradient. Those of a limit on a second difference are
# that large. A start that is too high costs a few iterations, and one too low stalls the method.
_FIRST_DUAL = 1e5
_LEAST_DUAL = 1e-6
_GAP = 1e-3  # It stops when its gap is this share of the change that the step promises,
_FINEST = 1e-15  # or of the objective's own scale
_INTERIOR = 1e-9  # and this share of its first infeasibility remains.
_LEAST_SHIFT = 1e-9  # of the equilibrated Hessian, where it is not definite
# A penalty on a box stands for a hard constraint. A solve comes nearer to that by so many steps of
# the method of multipliers, if it has so few unknowns that they cost less than a call to the host.
_UPDATES, _MOST_UPDATED = 3, 2000
_FAINTEST = 1e-14  # Smaller eigenvalues, beside the largest of their block, are rounding errors.


def dense_step(Jt: np.ndarray, H: np.ndarray, g: np.ndarray, *data: np.ndarray) -> np.ndarray:
    J, H = (scipy.sparse.csr_array(matrix.reshape(len(g), -1).T) for matrix in (Jt, H))
    return _step(DenseSaddle(), J, H, g, *data)


def sparse_step(
    workspace: Workspace, products: np.ndarray, hessian: np.ndarray, *data: np.ndarray
) -> np.ndarray:
    workspace.forget()
    return _step(workspace.kkt, *workspace.matrices(products, hessian), *data)


def _step(saddle: Saddle | DenseSaddle, J: Any, H: Any, *data: np.ndarray) -> np.ndarray:
    """The step, the multipliers, the shift for convexity, and whether the active set is exact."""
    g, damping, penalty, lower, upper, duals = data
    n, norms = len(g), row_norms(J)
    ignored = np.append(np.zeros(n, bool), (norms == 0) | (penalty == 0))
    units = np.append(np.ones(n), 1 / np.where(ignored[n:], 1, norms))
    lower, upper = (
        np.where(ignored, -np.inf, lower * units),
        np.where(ignored, np.inf, upper * units),
    )
    softness = np.where(ignored[n:], 1, units[n:] ** 2 / penalty)
    qp = BoxQP(
        J=scaled(J, units[n:], units[:n]),
        softness=softness,
        lower=lower,
        upper=upper,
        damping=damping + 0 * g,
        g=g,
        H=H,
    )
    if (found := active_set.minimum(qp, saddle, duals / units)) is not None:
        return np.concatenate([found[0], found[1] * units[n:], [0.0, 1.0]])
    slope, result = max(np.abs(g).max(), _LEAST_DUAL), np.array(np.nan)
    for point in iterates(qp, saddle, _FIRST_SLACK, _FIRST_DUAL * slope):
        s, result = point.s, np.r_[point.s, point.multipliers * units[n:], point.shift, 0.0]
        promise = abs(g @ s) + abs(s @ (H @ s))
        if point.infeasibility <= _INTERIOR and point.gap <= _GAP * promise + _FINEST * slope * n:
            break
    return result


def solve(factors: "Factors", workspace: Workspace, *data: np.ndarray) -> np.ndarray:
    """For the last two arrays a and c: the s with Ks = a − Jᵀc, and then c + on_y J s."""
    return workspace.remembered(factors, *data[:-2])[0](*data[-2:])


def softest(factors: "Factors", workspace: Workspace, *data: np.ndarray) -> np.ndarray:
    """As `Derivatives.softest`, for the last array but one. The last is zeros like y."""
    (s, zeros), shift = data[-2:], 0.0
    inverse, is_definite = workspace.remembered(factors, *data[:-2])
    if not is_definite():
        workspace.forget()
        factorise = factors.shifted(workspace, *data[:-2])
        while not is_definite() and shift < 1 / _LEAST_SHIFT:
            shift = max(SHIFTS * shift, _LEAST_SHIFT)
            inverse, is_definite = factorise(shift)
    for _ in range(INVERSE_ITERATIONS if shift else 1):
        s = inverse(s / np.abs(s).max(), zeros, 0)[: len(s)]
    return s


@dataclasses.dataclass(frozen=True)
class Factors:
    """Factorises K = H + on_x + Jᵀ on_y J, whose two penalties have these blocks."""

    of_x: tuple[Blocks, ...]
    of_y: tuple[Blocks, ...]

    def __call__(self, workspace: Workspace, *arrays: np.ndarray) -> tuple[Solve, Callable]:
        return self.shifted(workspace, *arrays)(0.0)

    def shifted(self, workspace: Workspace, *arrays: np.ndarray) -> Callable[[float], tuple]:
        """Maps a shift to solves with K plus that, and a test of whether this is definite."""
        products, hessian, units, weights, top, rows = arrays
        J, H = workspace.matrices(products, hessian)
        J, H = scaled(J, weights, units), scaled(H, units, units)
        (m, n), basis = J.shape, None
        if self.of_x:
            top, turn = _diagonalised(self.of_x, top.reshape(-1, n))
            top, H = np.zeros(n), (H + turn @ scipy.sparse.diags_array(top) @ turn.T).tocsr()
        if self.of_y:
            rows, basis = _diagonalised(self.of_y, rows.reshape(-1, m))
            J = (basis.T @ J).tocsr()
        saddle = Saddle(J, H) if self.of_x or self.of_y else workspace.kkt
        roots, Jt = np.sqrt(rows * LEAST_SOFTNESS), J.T
        weighted, bottom = scaled(J, roots, np.ones(n)), np.full(m, LEAST_SOFTNESS)

        def solve(
            factors: Solve, a: np.ndarray, c: np.ndarray, updates: int = _UPDATES
        ) -> np.ndarray:
            # The multipliers come from the factors too. As c + ρJs they would cancel.
            c = c if basis is None else basis.T @ c
            loose = np.where(rows > 0, 0, c)
            tight = -LEAST_SOFTNESS * (c - loose) / np.where(rows > 0, roots, 1)
            top = a - Jt @ loose
            v = factors(np.concatenate([top, tight]))
            for _ in range(0 if self.of_y or m + n > _MOST_UPDATED else updates):
                v = factors(np.concatenate([top, tight - LEAST_SOFTNESS * v[n:]]))
            pulls = roots * v[n:] + loose
            return np.concatenate([v[:n], pulls if basis is None else basis @ pulls])

        return lambda shift: (
            functools.partial(solve, saddle.factorise(weighted, top + shift, bottom, H)),
            saddle.is_convex,
        )


def _diagonalised(groups: tuple[Blocks, ...], columns: np.ndarray) -> tuple[np.ndarray, Any]:
    """The eigenvalues and eigenvectors of a semidefinite matrix, from the columns of its blocks."""
    values, alone, entries = columns[0].copy(), np.ones(columns.shape[1], bool), []
    for index in (blocks.index for blocks in groups):
        matrices = np.moveaxis(columns[: index.shape[1], index], 0, -1)
        found, vectors = np.linalg.eigh(matrices + matrices.mT)
        values[index] = np.where(found > _FAINTEST * found[:, -1:], found / 2, 0)
        alone[index] = False
        entries.append(np.broadcast_arrays(vectors, index[:, :, None], index[:, None]))
    places = np.flatnonzero(alone)
    entries.append((np.ones(len(places)), places, places))
    data, i, j = (
        np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries, strict=True)
    )
    return values, scipy.sparse.csr_array((data, (i, j)), (len(values),) * 2)
