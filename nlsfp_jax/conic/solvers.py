"""Minimises ½xᵀPx + c·x subject to a `ConicForm`, by HiGHS or by Clarabel."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from nlsfp_jax.conic.form import Cone, ConicForm, order_of

# Clarabel holds a dense matrix for each semidefinite cone, with a row for each entry of its
# triangle. This many entries, as for one cone of order 120, take over a gigabyte.
_MOST_ENTRIES = (120 * 121 // 2) ** 2
# A bound is far if its slack is this many times the largest violation, or 1. It would swamp
# Clarabel's tolerances, and draw HiGHS to a vertex where everything else is lost in rounding.
_FAR = 1e6


class Finding(enum.Enum):
    """What a solver claims. Nothing is reported to the user on its word alone."""

    SOLVED = enum.auto()
    INFEASIBLE = enum.auto()
    UNDECIDED = enum.auto()


class ConicSolution(NamedTuple):
    finding: Finding
    x: np.ndarray  # with the auxiliary variables at its end
    z: np.ndarray  # the multipliers of the rows. From Clarabel, Farkas's if it is INFEASIBLE.


_CLARABEL = {
    "Solved": Finding.SOLVED,
    "AlmostSolved": Finding.SOLVED,
    "PrimalInfeasible": Finding.INFEASIBLE,
    "AlmostPrimalInfeasible": Finding.INFEASIBLE,
}


def _far_bounds_last(solve: Callable[..., ConicSolution]) -> Callable[..., ConicSolution]:
    """Solves without the far bounds, and again with them only if they may matter."""

    @functools.wraps(solve)
    def solved(form: ConicForm, *args: Any, **options: Any) -> ConicSolution:
        far = (form.kind == Cone.NONNEGATIVE) & (form.h > _FAR * max(form.violation(), 1))
        if far.any():
            found, z = solve(form.selected(~far), *args, **options), np.zeros(len(far))
            z[~far] = found.z
            held = found.finding == Finding.SOLVED and form.selected(far).violation(found.x) == 0
            if held or found.finding == Finding.INFEASIBLE:
                return found._replace(z=z)
        return solve(form, *args, **options)

    return solved


def linear_programme(form: ConicForm, c: np.ndarray, seconds: float) -> ConicSolution:
    """A vertex if the form is polyhedral, and else a point in the middle of the solutions."""
    if form.is_polyhedral:
        return _simplex(form, c, seconds)
    return interior_point(form, c, time_limit=seconds)


@_far_bounds_last
def _simplex(form: ConicForm, c: np.ndarray, seconds: float) -> ConicSolution:
    import scipy.optimize  # It is slow to import.

    equal, A = form.kind == Cone.ZERO, -form.matrix
    found = scipy.optimize.linprog(
        np.pad(c, (0, A.shape[1] - len(c))),
        *(A[~equal], form.h[~equal], A[equal], form.h[equal]),
        bounds=(None, None),
        method="highs-ds",
        options={
            "time_limit": seconds,
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
        },
    )
    z = np.zeros(len(form.h))
    if found.status != 0:
        finding = Finding.INFEASIBLE if found.status == 2 else Finding.UNDECIDED
        return ConicSolution(finding, np.zeros(A.shape[1]), z)
    z[~equal], z[equal] = -found.ineqlin.marginals, -found.eqlin.marginals
    return ConicSolution(Finding.SOLVED, found.x, z)


@_far_bounds_last
def interior_point(form: ConicForm, c: np.ndarray, P: Any = None, **options: Any) -> ConicSolution:
    """`P` is positive semidefinite. It and c are padded with zeros to the size of x."""
    import clarabel  # Dense problems run without it.

    A = scipy.sparse.csc_matrix(-form.matrix)
    size, settings = A.shape[1], clarabel.DefaultSettings()
    none = ConicSolution(Finding.UNDECIDED, np.full(size, np.nan), np.full(len(form.h), np.nan))
    triangles = np.bincount(np.cumsum(form.first)[form.kind == Cone.SEMIDEFINITE])
    if triangles @ triangles > _MOST_ENTRIES:
        return none
    for name, value in ({"verbose": False, "max_threads": 1} | options).items():
        setattr(settings, name, value)
    upper = scipy.sparse.csc_matrix((size, size) if P is None else scipy.sparse.triu(P))
    upper.resize((size, size))
    c = np.pad(c, (0, size - len(c)))
    try:
        found = clarabel.DefaultSolver(upper, c, A, form.h, _cones(form), settings).solve()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in its Rust code is no `Exception`.
        return none
    finding = _CLARABEL.get(str(found.status), Finding.UNDECIDED)
    return ConicSolution(finding, np.array(found.x), np.array(found.z))


def _cones(form: ConicForm) -> list[Any]:
    """Adjacent scalar rows of one kind make one cone."""
    import clarabel

    scalar, changes = form.kind <= Cone.NONNEGATIVE, np.diff(form.kind, prepend=-1) != 0
    starts = np.flatnonzero(np.where(scalar, changes, form.first))
    makers = {
        Cone.ZERO: clarabel.ZeroConeT,
        Cone.NONNEGATIVE: clarabel.NonnegativeConeT,
        Cone.SECOND_ORDER: lambda size: (
            clarabel.SecondOrderConeT(size) if size > 1 else clarabel.NonnegativeConeT(1)
        ),
        Cone.SEMIDEFINITE: lambda size: clarabel.PSDTriangleConeT(order_of(size)),
    }
    sizes = np.diff(starts, append=len(form.h)).tolist()
    return [makers[kind](size) for kind, size in zip(form.kind[starts], sizes, strict=True)]
