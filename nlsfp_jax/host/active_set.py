"""The primal-dual active-set method, for a QP whose active set is nearly known.

From a warm start, and near a minimum, it takes one to three factorisations where an interior-point
method takes ten. It has no guarantee, so it gives up as soon as its guesses stop improving.
"""

import numpy as np

from nlsfp_jax.host.factors import DenseSaddle, Saddle, scaled
from nlsfp_jax.host.interior import LEAST_SOFTNESS, BoxQP

_MOST_GUESSES = 8
# So few bounds are taken up one at a time. Along a trajectory the worst one lifts its neighbours.
_FEW = 12
_NEAR = 1e-7  # A bound that is this near to the start is guessed to be active.
_SOLVED = 1e-3  # The factors have no pivoting. Refinement may change a step by this share at most.


def minimum(
    qp: BoxQP, saddle: Saddle | DenseSaddle, duals: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The step and the multipliers of the rows, or None. `duals` is a guess at all multipliers."""
    fixed, changes = qp.lower == qp.upper, np.inf
    side = np.where(qp.upper <= duals + _NEAR, 1, np.where(qp.lower >= duals - _NEAR, -1, 0))
    side[fixed] = 1
    for _ in range(_MOST_GUESSES):
        if (found := _on_face(qp, saddle, side)) is None:
            break
        v, duals = found
        excess = np.where(side != 0, 0, v - np.clip(v, qp.lower, qp.upper))
        released = ~fixed & (side * duals < 0)
        changes, before = int(np.count_nonzero((excess != 0) | released)), changes
        if not changes:
            return v[: len(qp.g)], duals[len(qp.g) :]
        if changes <= _FEW:
            excess[np.abs(excess) < np.abs(excess).max()] = 0
        elif changes > before / 2:
            break
        side = np.where(released, 0, side + np.sign(excess))
    return None


def _on_face(
    qp: BoxQP, saddle: Saddle | DenseSaddle, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """(s, Js) and their multipliers, with the bounds on this `side` as equations, if convex."""
    n, bound = len(qp.g), np.where(side > 0, qp.upper, np.where(side < 0, qp.lower, 0))
    moving, active, Jt = side[:n] == 0, side[n:] != 0, qp.J.T
    softness = np.where(active, np.maximum(qp.softness, LEAST_SOFTNESS), 1)
    J, H = scaled(qp.J, active, moving), scaled(qp.H, moving, moving)
    solve = saddle.factorise(J, np.where(moving, qp.damping, 1), softness, H)
    if not saddle.is_convex():
        return None

    def descent(s: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return -(qp.g + qp.damping * s + qp.H @ s + Jt @ multipliers)

    s, multipliers = bound[:n], np.zeros(len(softness))
    for _ in range(2):
        misfit = bound[n:] - qp.J @ s + softness * multipliers
        step = solve(np.concatenate([descent(s, multipliers) * moving, misfit * active]))
        s, multipliers = s + step[:n], multipliers + step[n:]
    if not np.abs(step[:n]).max() <= _SOLVED * np.abs(s).max():
        return None
    return np.concatenate([s, qp.J @ s]), np.concatenate([descent(s, multipliers), multipliers])
