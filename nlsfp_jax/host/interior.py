"""Mehrotra's interior-point method, on the host, for the model problem of a step.

It settles thousands of bounds in about ten factorisations, where passes over faces take hundreds.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nlsfp_jax.host.factors import DenseSaddle, Saddle, scaled

_MOST_ITERATIONS = 60
_TO_BOUNDARY = 0.995
LEAST_SOFTNESS = 1e-11  # Without pivoting, a row that is any harder swamps the rest in rounding.
# A Hessian that is not convex is shifted until it is, starting a little below the last shift.
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY, _MOST_SHIFTS = 1e-8, 8.0, 4.0, 30


@dataclasses.dataclass(frozen=True)
class BoxQP:
    """Minimise g·s + ½ sᵀ(H + diag(damping))s + ½ Σ (Js − z)²/softness, for (s, z) within bounds.

    `lower` and `upper` hold the bounds of s, then those of z. The rows of J have length 1 or 0.
    """

    J: Any
    softness: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    damping: np.ndarray
    g: np.ndarray
    H: Any = None


class InteriorPoint(NamedTuple):
    s: np.ndarray
    multipliers: np.ndarray  # of the rows
    gap: float  # how far the objective may be above its minimum
    infeasibility: float  # the share of the first point's that remains
    shift: float  # what was added to the Hessian to make it convex


def iterates(
    qp: BoxQP, saddle: Saddle | DenseSaddle, step_size: float, dual_size: float
) -> Iterator[InteriorPoint]:
    """The path from s = 0, given the likely sizes of steps and of multipliers."""
    (m, n), fixed = qp.J.shape, qp.lower == qp.upper
    below, above = (np.flatnonzero(np.isfinite(bound) & ~fixed) for bound in (qp.lower, qp.upper))
    where, sign = np.r_[below, above], np.r_[-np.ones(len(below)), np.ones(len(above))]
    bound = np.r_[qp.lower[below], qp.upper[above]]
    free, moving = ~(np.isfinite(qp.lower) | np.isfinite(qp.upper))[n:], ~fixed[:n]
    J = scaled(qp.J, ~free, moving)
    Jt, H = J.T, None if qp.H is None else scaled(qp.H, moving, moving)
    softness = np.where(free, 1, np.maximum(qp.softness, LEAST_SOFTNESS))

    v = np.clip(np.zeros(n + m), qp.lower, qp.upper)
    slack = np.maximum(sign * (bound - v[where]), step_size)
    dual, multipliers, left, shift = dual_size * step_size / slack, np.zeros(m), 1.0, 0.0

    for _ in range(_MOST_ITERATIONS):
        barrier = np.bincount(where, dual / slack, n + m)
        give = np.divide(1, barrier[n:], out=np.zeros(m), where=barrier[n:] > 0)
        top = np.where(moving, qp.damping + barrier[:n], 1)
        solve, shift = _factorise(
            saddle, J, top, softness + give, H, shift / _SHIFT_DECAY if shift > _FIRST_SHIFT else 0
        )
        s, off = v[:n], sign * (v[where] - bound) + slack
        slope = qp.g + qp.damping * s + (0 if qp.H is None else qp.H @ s) + Jt @ multipliers
        misfit = qp.J @ s - v[n:] - qp.softness * multipliers

        def direction(target: Any) -> tuple[np.ndarray, ...]:
            """The Newton step towards slack · dual = target."""
            push = np.bincount(where, sign * (target + dual * off) / slack, n + m)  # noqa: B023
            pull = (multipliers - push[n:]) * give  # noqa: B023
            step = solve(np.append(-(slope + push[:n]) * moving, (pull - misfit) * ~free))  # noqa: B023
            dv = np.append(step[:n], pull + step[n:] * give)  # noqa: B023
            dslack = -off - sign * dv[where]  # noqa: B023
            return dv, step[n:], dslack, (target - dual * dslack) / slack - dual  # noqa: B023

        dv, dm, dslack, ddual = direction(0.0)
        if len(where):
            gap = slack @ dual
            affine = (slack + _room(slack, dslack) * dslack) @ (dual + _room(dual, ddual) * ddual)
            dv, dm, dslack, ddual = direction(
                (affine / gap) ** 3 * gap / len(where) - dslack * ddual
            )
        length, dual_length = _room(slack, dslack / _TO_BOUNDARY), _room(dual, ddual / _TO_BOUNDARY)
        if H is not None:  # Curvature ties the two together.
            length = dual_length = min(length, dual_length)
        v, slack, left = v + length * dv, slack + length * dslack, left * (1 - length)
        dual, multipliers = dual + dual_length * ddual, multipliers + dual_length * dm
        if not np.isfinite(v).all():
            return
        yield InteriorPoint(
            s=np.clip(v[:n], qp.lower[:n], qp.upper[:n]),
            multipliers=multipliers,
            gap=slack @ dual,
            infeasibility=left,
            shift=shift,
        )


def _factorise(
    saddle: Saddle | DenseSaddle, J: Any, top: np.ndarray, bottom: np.ndarray, H: Any, shift: float
) -> tuple[Callable, float]:
    for _ in range(_MOST_SHIFTS):
        solve = saddle.factorise(J, top + shift, bottom, H)
        if H is None or saddle.is_convex():
            break
        shift = max(_FIRST_SHIFT, _SHIFT_GROWTH * shift)
    return solve, shift


def _room(value: np.ndarray, change: np.ndarray) -> float:
    """The longest step, up to 1, that keeps `value` positive."""
    return 1 / np.max(-change / value, initial=1)
