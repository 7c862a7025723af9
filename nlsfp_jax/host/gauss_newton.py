"""The Gauss-Newton step within bounds, and its preconditioner, from sparse factors."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from nlsfp_jax.host.factors import Solve, lu, row_norms, scaled
from nlsfp_jax.host.interior import LEAST_SOFTNESS, BoxQP, iterates
from nlsfp_jax.host.workspace import Workspace

DAMPING_SHARE = 0.01  # of ‖r‖²/Δ², which keeps a step within five radii
_LONGEST_NEWTON = 10  # radii. A Newton step that is any longer says little, even when shortened.
# A step that leaves this share of the linearised residual will do. The interior-point method
# stops there, well inside the bounds, which leaves the next steps room to need no such method.
_MET = 0.03
_INTERIOR, _GAP = 1e-6, 1e-2  # where it stops if no step is that good
# Its first slacks and multipliers, relative to the step that ignores the bounds. On power grids
# these take a quarter of the factorisations that equal sizes do.
_FIRST_SLACK, _FIRST_DUAL = 0.1, 100.0
_FAINT_COLUMN = 1e-4  # A variable with less effect on any row is in other units, and is rescaled.
_REFINEMENTS = 12
_CONVERGED = 1e-11
_REGULARISATION = 1e-10  # of the preconditioner, which must be definite


class BoundedModel(NamedTuple):
    """The Gauss-Newton model, with bounds on the step s and on its image Js."""

    products: np.ndarray
    weights: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    radius: np.ndarray


def step(workspace: Workspace, *fields: np.ndarray) -> np.ndarray:
    """A step that nearly minimises the model within the radius, and then its expected image."""
    model = BoundedModel(*fields)
    workspace.forget()
    J, n = workspace.jacobian.expand(model.products), workspace.jacobian.shape[1]
    s = _newton(workspace, J, model)
    if s is None:
        s = _damped(workspace, J, model)
    s = np.clip(s, model.lower[:n], model.upper[:n])
    s *= min(1, model.radius / np.linalg.norm(s))
    return np.r_[s, J @ s]


def _newton(workspace: Workspace, J: Any, model: BoundedModel) -> np.ndarray | None:
    """For square equations, LU of J is far cheaper than anything that involves JᵀJ."""
    n, lower, upper = J.shape[1], model.lower, model.upper
    if J.shape[0] != n or (lower[n:] != upper[n:]).any() or (lower[:n] == upper[:n]).any():
        return None
    try:
        s = workspace.square.factorise(J)(lower[n:])
    except RuntimeError:  # singular
        return None
    inside = np.clip(s, lower[:n], upper[:n])
    harmless = np.linalg.norm(J @ (s - inside)) <= _MET * np.linalg.norm(lower[n:])
    near = np.linalg.norm(s) <= _LONGEST_NEWTON * model.radius
    return inside if harmless and near else None


def _damped(workspace: Workspace, J: Any, model: BoundedModel) -> np.ndarray:
    n, norms = J.shape[1], row_norms(J)
    A = scaled(J, 1 / np.where(norms > 0, norms, 1), np.ones(n))
    faint = np.sqrt(np.bincount(A.indices, A.data**2, n)) / _FAINT_COLUMN
    scale = np.where(faint > 0, np.minimum(faint, 1), 1)
    norms = row_norms(scaled(J, np.ones(len(norms)), 1 / scale))
    units = np.r_[scale, 1 / np.where(norms > 0, norms, 1)]
    lower, upper, weights = units * model.lower, units * model.upper, model.weights / units[n:]
    A = scaled(J, units[n:], 1 / scale)

    def residual(s: np.ndarray) -> float:
        image = A @ np.clip(s, lower[:n], upper[:n])
        return float(np.linalg.norm(weights * (image - np.clip(image, lower[n:], upper[n:]))))

    first = residual(np.zeros(n))
    softness = DAMPING_SHARE * (first / model.radius / weights) ** 2
    # First suppose that nothing becomes active: the violated rows and the equations decide.
    target = np.clip(0, lower[n:], upper[n:])
    binding = (target != 0) | (lower[n:] == upper[n:])
    B = scaled(A, binding, lower[:n] < upper[:n])
    s = _refined(workspace, B, np.where(binding, softness, 1), np.r_[np.zeros(n), target])[0][:n]
    unbounded = (lower[n:] == upper[n:]).all() and (np.clip(s, lower[:n], upper[:n]) == s).all()
    if unbounded or residual(s) <= _MET * first:
        return s / scale
    extent = max(np.abs(s).max(), np.abs(target).max())

    def will_do(s: np.ndarray) -> bool:
        return residual(s) <= _MET * first and bool(np.linalg.norm(s / scale) <= model.radius)

    def bounded(softness: np.ndarray) -> np.ndarray:
        ones, found = np.ones(n), s
        qp = BoxQP(J=A, softness=softness, lower=lower, upper=upper, damping=ones, g=0 * ones)
        for point in iterates(qp, workspace.saddle, _FIRST_SLACK * extent, _FIRST_DUAL * extent):
            found, value = point.s, point.s @ point.s + softness @ point.multipliers**2
            if will_do(found) or (point.infeasibility <= _INTERIOR and point.gap <= _GAP * value):
                break
        return found

    # Rows that are harder than the factors can hold make the method crawl. So they come second.
    steps = [bounded(np.maximum(softness, LEAST_SOFTNESS))]
    if softness.min() < LEAST_SOFTNESS and not will_do(steps[0]):
        steps.append(bounded(softness))
    return min(steps, key=residual) / scale


def _refined(
    workspace: Workspace, A: Any, softness: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Solves [I Aᵀ; A −softness] by LDLᵀ, or with pivoting if A is too ill-conditioned."""
    n = A.shape[1]
    K = scipy.sparse.block_array(
        [[scipy.sparse.eye_array(n), A.T], [A, scipy.sparse.diags_array(-softness)]],
        format="csr",
    )
    quick = workspace.saddle.factorise(A, np.ones(n), np.maximum(softness, LEAST_SOFTNESS))
    v, converged = refine(K, quick, b, n)
    return (v, True) if converged else refine(K, lu(K), b, n)


def precondition(
    workspace: Workspace, products: np.ndarray, rows: np.ndarray, columns: np.ndarray, v: np.ndarray
) -> np.ndarray:
    """Nearly (AᵀA)⁻¹v, for A = diag(rows)·J·diag(columns)."""
    solve = workspace.remembered(_normal, products, rows, columns)
    return solve(np.r_[v, np.zeros(len(rows))])[: len(v)]


def _normal(
    workspace: Workspace, products: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Solve:
    A = scaled(workspace.jacobian.expand(products), rows, columns)
    squares = np.bincount(A.indices, A.data**2, A.shape[1])
    damping = np.where(squares > 0, _REGULARISATION * squares, squares.max() or 1)
    return workspace.saddle.factorise(A, damping, np.ones(len(rows)))


def refine(K: Any, solve: Solve, b: np.ndarray, n: int) -> tuple[np.ndarray, bool]:
    """Iterative refinement, until the first n entries settle. The others may be undetermined."""
    v, last = solve(b), np.inf
    size = np.linalg.norm(b[:n])
    for _ in range(_REFINEMENTS):
        correction = solve(b - K @ v)
        v, change = v + correction, float(np.linalg.norm(correction[:n]))
        if change <= _CONVERGED * (size + np.linalg.norm(v[:n])) or not change < last / 2:
            break
        last = change
    return v, bool(change <= _CONVERGED**0.5 * (size + np.linalg.norm(v[:n])))
