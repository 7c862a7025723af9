"""A move of Q, in few entries, that makes an affine problem feasible.

It is the least move in the ℓ₁ norm, reweighted to make it sparser (Candès, Wakin and Boyd).
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from nlsfp_jax.conic.form import ConicForm
from nlsfp_jax.conic.solvers import linear_programme
from nlsfp_jax.explanation.budget import Budget
from nlsfp_jax.explanation.system import System
from nlsfp_jax.host.factors import row_norms, scaled

_REWEIGHTINGS = 3
_FLOOR = 0.1  # of the mean move, added to each move before it divides its weight
# By whether the problem is polyhedral: the share of the violation that a move may leave, the share
# of the largest move below which one is the solver's error, and the share that is added to each so
# that the feasible set is not one point.
_MET = {True: 1e-8, False: 1e-6}
_NEGLIGIBLE, _SPARE = {True: 1e-11, False: 1e-5}, {True: 1e-6, False: 1e-4}


def relax(system: System, budget: Budget) -> tuple[np.ndarray, np.ndarray] | None:
    """The move of Q, and a move of x that then meets the constraints; or None if none was found."""
    (form, rows, x_units), m = system.balanced, system.to_y.shape[1]
    to_y = scaled(system.to_y, rows, np.ones(m)).T.tocsr()
    (entries,) = np.nonzero(row_norms(to_y))
    units = 1 / row_norms(to_y)[entries]
    columns = scaled(to_y[entries], units, np.ones(len(rows))).T.tocsc()
    negligible, spare = _NEGLIGIBLE[form.is_polyhedral], _SPARE[form.is_polyhedral]

    best, weights = None, np.ones(len(entries))
    with budget.stage("looking for a relaxation", _REWEIGHTINGS + 1, "programme") as show:
        for done in range(_REWEIGHTINGS + 1):
            found = _least_move(form, scipy.sparse.hstack([columns, -columns]), weights, 0, budget)
            if found is None:
                break
            move = np.subtract(*np.split(found[1], 2))
            move[np.abs(move) <= negligible * np.abs(move).max()] = 0
            if best is None or np.count_nonzero(move) < np.count_nonzero(best[1]):
                best = (found[0], move)
            show(done + 1)
            if np.count_nonzero(move) <= 1:
                break
            weights = 1 / (np.abs(move) / np.abs(move[move != 0]).mean() + _FLOOR)
    if best is None:
        return None

    # Solve again on those entries alone: with some to spare, or else with none, as equations need.
    (s, move), (used,) = best, np.nonzero(best[1])
    signs, sizes = np.sign(move[used]), np.abs(move[used])
    along = columns[:, used] @ scipy.sparse.diags_array(signs)
    for least in ((1 + spare) * sizes + (system.y_blur[entries] / units)[used], 0):
        if (found := _least_move(form, along, np.ones(len(used)), least, budget)) is not None:
            s, move[used] = found[0], signs * found[1]
            break
    whole = np.zeros(m)
    whole[entries] = units * move
    return whole, x_units * s


def _least_move(
    form: ConicForm, along: Any, weights: np.ndarray, least: Any, budget: Budget
) -> tuple[np.ndarray, np.ndarray] | None:
    """The s and the d >= least with Gs − along·d + h ∈ K, for which weights·d is least."""
    n, count = form.G.shape[1], along.shape[1]
    moved = dataclasses.replace(form, G=scipy.sparse.hstack([form.G, -along], format="csr"))
    floor = ConicForm.inequalities(
        scipy.sparse.eye_array(count, n + count, k=n), np.zeros(count) - least
    )
    c = np.r_[np.zeros(n), np.resize(weights, count)]
    whole = ConicForm.stacked([moved, floor])
    x = linear_programme(whole, c, budget.seconds).x
    # A move must be seen to mend the problem. The solver need not show it to be the least.
    mends = np.isfinite(x).all() and whole.violation(x) <= _MET[form.is_polyhedral]
    return (x[:n], x[n : n + count]) if mends else None
