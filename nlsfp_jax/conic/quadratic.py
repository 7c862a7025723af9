"""Minimises a quadratic under linearised conic constraints, by Clarabel. It runs on the host."""

import bisect
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from nlsfp_jax.conic.form import Cone, ConicForm
from nlsfp_jax.conic.refinement import refined
from nlsfp_jax.conic.solvers import ConicSolution, Finding, interior_point
from nlsfp_jax.conic.step import Linearised
from nlsfp_jax.host.factors import is_definite, row_norms

_TOLERANCE = 1e-10  # on Clarabel's gap. The verdict needs a point that shows its active set.
_CANCELLED = 64  # roundings. A row that is so much smaller than its terms is zero.
_FLAT = 1e-10  # Negative curvature below this is rounding.
_NARROW = 1e-3  # Clarabel loses its accuracy on a cone that is this much narrower than it is long.
_EQUATIONS = 1e3  # The weight of their squares, which add curvature and change no minimiser.
_LONGEST_SQUARED = 50  # entries. The square of a longer row would fill the Hessian.
_FIRST_SHIFT, _SHIFT_GROWTH, _MOST_SHIFTS = 1e-6, 4.0, 30


class Objective(NamedTuple):
    """g·s + ½ sᵀ(H + damping·I)s, in units where H is about 1 or less."""

    H: Any
    g: np.ndarray
    damping: float
    is_exact: bool  # whether it and the constraints are the problem itself, which needs no damping


class Minimum(NamedTuple):
    s: np.ndarray
    multipliers: np.ndarray
    shift: float  # what was added to H to make it convex
    met: bool  # whether the constraints hold
    exact: bool  # whether they do, and nothing was added to an exact objective


def minimum(
    model: Linearised, objective: Objective, penalty: np.ndarray, soft: bool, eps: float
) -> Minimum:
    """If `soft`, or if Q cannot be met, the squared distance to it is added with `penalty`."""
    (m, n), eye = model.J.shape, scipy.sparse.eye_array(len(objective.g))
    if not soft:
        on_y = _movable(model, eps)
        form, factors = ConicForm.stacked([model.on_x, on_y.composed(model.J)]).normalised()
        H, g, shift = _convexified(objective.H, objective.g, form)
        for damping in [0.0] * (objective.is_exact and not shift) + [objective.damping]:
            found = _solve(form, g, H + (damping + shift) * eye)
            if found.finding == Finding.SOLVED:
                exact = objective.is_exact and damping + shift == 0
                if exact and not H.count_nonzero():
                    found = refined(form, g, found)
                multipliers = -on_y.G.T @ (factors * found.z)[len(model.on_x.h) :]
                return Minimum(found.x[:n], multipliers, shift, met=True, exact=exact)
            if found.finding == Finding.INFEASIBLE:
                break

    # The unknowns are s and e, with y + Js − e/√penalty in Q. A row of zeros has no penalty.
    roots, shift = np.sqrt(penalty), _shift(objective.H)
    give = scipy.sparse.diags_array(1 / np.where(roots > 0, roots, 1))
    to_x, to_y = scipy.sparse.eye_array(n, n + m), scipy.sparse.hstack([model.J, -give])
    form = ConicForm.stacked([model.on_x.composed(to_x), model.on_y.composed(to_y)]).normalised()[0]
    blocks = [objective.H + (objective.damping + shift) * eye, scipy.sparse.eye_array(m)]
    found = _solve(form, objective.g, scipy.sparse.block_diag(blocks))
    if found.finding != Finding.SOLVED:
        raise RuntimeError("Clarabel found no step.")
    return Minimum(found.x[:n], roots * found.x[n : n + m], shift, met=False, exact=False)


def _solve(form: ConicForm, g: np.ndarray, H: Any) -> ConicSolution:
    sizes = _sizes(form)
    if (sizes < 1).any():
        D = scipy.sparse.diags_array(sizes)
        rescaled, factors = form.composed(D).normalised()
        found = _call(rescaled, sizes[: len(g)] * g, D @ H @ D)
        return found._replace(x=sizes * found.x[: len(sizes)], z=factors * found.z)
    return _call(form, g, H)


def _call(form: ConicForm, g: np.ndarray, H: Any) -> ConicSolution:
    """Clarabel's tolerances suit an objective whose largest slope or curvature is 1."""
    unit = max(np.abs(g).max(), _FLAT * np.abs(H.data).max(initial=0)) or 1.0
    found = interior_point(form, g / unit, H / unit, tol_gap_abs=_TOLERANCE, tol_gap_rel=_TOLERANCE)
    return found._replace(z=unit * found.z)


def _sizes(form: ConicForm) -> np.ndarray:
    """Units for the variables that a narrow second-order cone confines, and 1 for the others."""
    sizes, inside = np.ones(form.G.shape[1]), (form.kind == Cone.SECOND_ORDER) & ~form.first
    if inside.any():
        heights = form.cone_max(np.where(form.first, row_norms(form.matrix), 0))
        entries = form.G[inside].tocoo()
        room = (heights + form.cone_max(np.abs(form.h)))[inside][entries.row]
        narrow = (room > 0) & (room < _NARROW * np.abs(entries.data))
        np.minimum.at(sizes, entries.col[narrow], room[narrow] / np.abs(entries.data[narrow]))
    return sizes


def _movable(model: Linearised, eps: float) -> ConicForm:
    """The constraints of Q, less scalar ones that no step changes, such as a matrix's symmetry."""
    form, lengths = model.on_y, row_norms(model.J)
    moves = row_norms(form.composed(model.J).matrix) > _CANCELLED * eps * (abs(form.G) @ lengths)
    keep = moves | (form.kind > Cone.NONNEGATIVE)
    return form if keep.all() else form.selected(keep)


def _convexified(H: Any, g: np.ndarray, form: ConicForm) -> tuple[Any, np.ndarray, float]:
    """H and g, with the squared equations added if H needs them, and the shift that it needs."""
    if is_definite(H, _FLAT):
        return H, g, 0.0
    rows = (form.kind == Cone.ZERO) & (np.diff(form.G.indptr) <= _LONGEST_SQUARED)
    G = form.G[rows]
    H = H + _EQUATIONS * (G.T @ G)
    return H, g + _EQUATIONS * (G.T @ form.h[rows]), _shift(H)


def _shift(H: Any) -> float:
    if is_definite(H, _FLAT):
        return 0.0
    shifts = _FIRST_SHIFT * _SHIFT_GROWTH ** np.arange(_MOST_SHIFTS)
    return float(shifts[bisect.bisect_left(shifts[:-1], True, key=lambda v: is_definite(H, v))])
