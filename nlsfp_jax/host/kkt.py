"""The step of a minimisation with boxes, and solves with its KKT matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from nlsfp_jax.host.factors import DenseSaddle, Saddle, Solve, row_norms, scaled
from nlsfp_jax.host.interior import LEAST_SOFTNESS, BoxQP, iterates
from nlsfp_jax.host.workspace import Workspace

_FIRST_SLACK = 0.1  # in units where x and the curvature are about 1
# The multipliers start at this times the gradient. Those of a limit on a second difference are
# that large. A start that is too high costs a few iterations, and one too low stalls the method.
_FIRST_FORCE = 1e5
_LEAST_FORCE = 1e-6
_GAP = 1e-3  # It stops when its gap is this share of the change that the step promises,
_FINEST = 1e-15  # or of the objective's own scale
_INTERIOR = 1e-9  # and this share of its first infeasibility remains.


def dense_step(Jt: np.ndarray, H: np.ndarray, g: np.ndarray, *data: np.ndarray) -> np.ndarray:
    J, H = (scipy.sparse.csr_array(matrix.reshape(len(g), -1).T) for matrix in (Jt, H))
    return _step(DenseSaddle(), J, H, g, *data)


def sparse_step(
    workspace: Workspace, products: np.ndarray, hessian: np.ndarray, *data: np.ndarray
) -> np.ndarray:
    assert workspace.hessian is not None
    workspace.forget()
    return _step(
        workspace.kkt, workspace.jacobian.expand(products), workspace.hessian.expand(hessian), *data
    )


def _step(saddle: Saddle | DenseSaddle, J: Any, H: Any, *data: np.ndarray) -> np.ndarray:
    g, ridge, penalty, lower, upper = data
    n, norms = len(g), row_norms(J)
    ignored = np.r_[np.zeros(n, bool), (norms == 0) | (penalty == 0)]
    units = np.r_[np.ones(n), 1 / np.where(ignored[n:], 1, norms)]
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
        ridge=ridge + 0 * g,
        g=g,
        H=H,
    )
    force, result = max(np.abs(g).max(), _LEAST_FORCE), np.array(np.nan)
    for point in iterates(qp, saddle, _FIRST_SLACK, _FIRST_FORCE * force):
        s, result = point.s, np.r_[point.s, point.multipliers * units[n:], point.shift]
        promise = abs(g @ s) + abs(s @ (H @ s))
        if point.infeasibility <= _INTERIOR and point.gap <= _GAP * promise + _FINEST * force * n:
            break
    return result


def solve(workspace: Workspace, *data: np.ndarray) -> np.ndarray:
    solve, (top, rows, b) = workspace.remembered(_factors, *data[:-1]), data[-3:]
    n, roots = len(top), np.sqrt(rows * LEAST_SOFTNESS)
    v = solve(np.r_[b[:n], -LEAST_SOFTNESS * b[n:] / np.where(rows > 0, roots, 1)])
    return np.r_[v[:n], roots * v[n:]]


def _factors(
    workspace: Workspace,
    products: np.ndarray,
    hessian: np.ndarray,
    top: np.ndarray,
    rows: np.ndarray,
) -> Solve:
    assert workspace.hessian is not None
    J = scaled(
        workspace.jacobian.expand(products), np.sqrt(rows * LEAST_SOFTNESS), np.ones(len(top))
    )
    return workspace.kkt.factorise(
        J, top, np.full(len(rows), LEAST_SOFTNESS), workspace.hessian.expand(hessian)
    )
