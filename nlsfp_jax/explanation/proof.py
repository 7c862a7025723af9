"""Finds a smallest conflict of an affine problem, with the certificate that proves it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from nlsfp_jax.conic.form import Cone, ConicForm
from nlsfp_jax.conic.solvers import Finding, interior_point, linear_programme
from nlsfp_jax.explanation.budget import Budget
from nlsfp_jax.explanation.certificate import certified
from nlsfp_jax.explanation.deletion import irreducible
from nlsfp_jax.explanation.system import System

_REWEIGHTINGS = 3  # Each favours the constraints of the last conflict, and often finds a smaller.
_MET = 1e-7  # of the violation at the start. A point with less than this left is feasible.
# The sum of the multipliers. HiGHS lets each be negative by a fixed amount, and a conflict that
# leans on such a one has no certificate. A large sum makes that amount mere rounding.
_TOTAL = 1e5
_MANY_ENTRIES = 2e5  # With more, the constraints that `solve` could not meet are searched first.


class Attempt(NamedTuple):
    """A checked certificate, or else a move that the solver takes to be feasible, or neither."""

    z: np.ndarray | None = None
    s: np.ndarray | None = None


class Proof(NamedTuple):
    z: np.ndarray
    conflict: np.ndarray  # labels
    irreducible: bool


def search(system: System, suspects: np.ndarray, budget: Budget) -> Attempt:
    """Look for a certificate. `suspects` are the labels of the constraints to try first."""
    labels, attempt = system.form.entry, Attempt()
    with budget.stage("looking for a proof", 1, "programme") as show:
        if system.form.G.nnz > _MANY_ENTRIES:
            attempt = _attempt(system, np.isin(labels, suspects), budget.half(), _REWEIGHTINGS)
        if attempt.z is None:
            attempt = _attempt(system, labels >= 0, budget, _REWEIGHTINGS)
        show(1)
    return attempt


def smallest(system: System, z: np.ndarray, sizes: np.ndarray, budget: Budget) -> Proof:
    """Reduce a certificate's constraints until each is needed. `sizes` counts entries by label."""
    labels, weights = system.form.entry, np.abs(z / system.balanced[1])
    members = np.unique(labels[z != 0])
    if system.form.is_polyhedral and np.all(sizes[members] == 1) and _are_single(system, members):
        return Proof(z, members, irreducible=True)  # A vertex has no constraint to spare.
    sure = True

    def test(subset: np.ndarray) -> np.ndarray | None:
        nonlocal z, sure
        attempt = _attempt(system, np.isin(labels, subset), budget)
        if attempt.z is None:
            sure &= attempt.s is not None
            return None
        z = attempt.z
        return labels[z != 0]

    order = np.argsort(np.bincount(labels, weights)[members])
    members, finished = irreducible(members[order], test, budget, "reducing the conflict")
    return Proof(z, members, finished and sure)


def _are_single(system: System, members: np.ndarray) -> bool:
    """Whether each constraint is an interval. An `Intersection` on one entry may be several."""
    return bool(np.all(np.bincount(system.form.entry)[members] <= 2))


def _attempt(system: System, rows: np.ndarray, budget: Budget, reweightings: int = 0) -> Attempt:
    form, _, units = system.balanced
    part = form.selected(rows)

    def checked(rough: np.ndarray) -> np.ndarray | None:
        whole = np.zeros(len(rows))
        whole[rows] = rough
        return certified(system, whole)

    if not rows.any():
        return Attempt(s=0 * units)
    if not part.is_polyhedral:
        # With no objective, Clarabel's certificate lies well inside the cones, so it can be moved.
        found = interior_point(part, np.zeros(0), time_limit=budget.seconds)
        if found.finding == Finding.SOLVED:
            return Attempt(s=units * found.x[: len(units)])
        return Attempt(z=checked(found.z))
    best, weights = None, np.ones(len(part.h))
    for _ in range(reweightings + 1):
        violation, s, rough = _least_violation(part, weights, budget)
        z = checked(rough) if violation > 0 else None
        if z is not None and (best is None or np.count_nonzero(z) < np.count_nonzero(best)):
            best = z
        if best is None and violation <= _MET:
            return Attempt(s=units * s[: len(units)])
        if not rough.any():
            break
        weights = 1 / (np.abs(rough) / np.abs(rough[rough != 0]).mean() + 1)
    return Attempt(z=best)


def _least_violation(
    form: ConicForm, weights: np.ndarray, budget: Budget
) -> tuple[float, np.ndarray, np.ndarray]:
    """The least t for which Gs + h + t·weights >= 0, with that s and the multipliers.

    The vertices of the dual are exactly the irreducible conflicts (Gleeson and Ryan).
    """
    (equal,), count = np.nonzero(form.kind == Cone.ZERO), len(form.h)
    A = scipy.sparse.vstack([form.matrix, -form.matrix[equal]])
    A = scipy.sparse.block_array([[A, np.r_[weights, weights[equal]][:, None]], [None, [[1.0]]]])
    h, c = np.r_[form.h, -form.h[equal], 1.0], np.r_[np.zeros(A.shape[1] - 1), _TOTAL]
    found = linear_programme(ConicForm.inequalities(A, h), c, budget.seconds)
    z = found.z[:count]
    z[equal] -= found.z[count:-1]
    return found.x[-1] if found.finding == Finding.SOLVED else np.nan, found.x, z
