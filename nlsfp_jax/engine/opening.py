"""Spectral residual steps x ← P_C(x + βF(x)), which open the search on a square system.

β is Barzilai and Borwein's, from the last step, as in La Cruz, Martínez and Raydan's method. So a
step costs little more than F. They serve where the eigenvalues of J have one sign and are of like
size, as at an equilibrium. They last while they converge fast, and never raise p above its first
value, so they seldom leave a root that they start near.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, short_loop
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.stepper import Opening
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import CANDIDATE, Status
from nlsfp_jax.verdict.feasible import tolerance, within

_PROGRESS, _PATIENCE = 0.25, 10  # p must fall to this share in so many steps.
# Times max(|x0|, 1) in the mean: the first step, which only finds β; and the furthest point, since
# F may fail far away.
_PROBE, _FURTHEST = 1e-2, 32.0
_UPHILL = 10.0  # A step may raise p to this many times the value at which it last fell enough.
_CUT = 0.25  # of β, after a step that gives no secant
_ON_AN_ACCELERATOR = 100  # steps at most. Nearly all that arrive have done so by then.
_VECTORS = 4  # that a lane holds


class _State(NamedTuple):
    at: Iterate  # the last accepted point
    arrived: Array  # whether it meets a stated `tol`, or else looks like a root to rounding
    trial: Array
    length: Array  # β
    first: Array  # p at the start,
    mark: Array  # and when it last fell enough
    idle: Array
    evaluations: Array
    going: Array


def run(problem: Problem, start: Iterate, max_steps: Array, gain: float, needed: Array) -> Opening:
    """From a `start` that has not been evaluated. Unless p falls to the share `gain`, it is void.

    Lanes take turns, so that memory does not grow with them.
    """
    no, none = jnp.bool_(False), jnp.int32(0)

    def steps(blank: Opening) -> Opening:
        end = _steps(problem, blank.at, max_steps)
        near = (end.at.p <= gain * end.first) & (end.first < jnp.inf)
        return Opening(end.at, near, end.arrived, end.evaluations - 1, end.evaluations)

    return seldom(needed, steps, Opening(start, no, no, none, none), _VECTORS * problem.n)


def _steps(problem: Problem, start: Iterate, max_steps: Array) -> _State:
    size = jnp.sum(jnp.maximum(start.x**2, 1))

    def advance(now: _State) -> _State:
        last, fresh, y = now.at, now.evaluations == 0, problem.native(now.trial)
        r = problem.Q.residual(y)
        new = last._replace(x=now.trial, y=y, r=r, p=problem.merit(r))
        solved = problem.tol is None or within(problem, new, tolerance(problem, y))
        ceiling = jnp.minimum(now.first, _UPHILL * now.mark)
        accepted = fresh | jnp.where(now.arrived, solved & (new.p < last.p), new.p < ceiling)
        at = select(accepted, new, last)

        step, change = problem.weigh(new.x - last.x), problem.weigh(r - last.r)
        length = -jnp.sum(step * change) / jnp.sum(change**2)
        length = jnp.where(jnp.abs(length) > 0, length, _CUT * now.length)
        length = jnp.where(fresh, _PROBE * jnp.sqrt(size / jnp.sum(r * r)), length)
        trial = problem.C.project(at.x + length * at.r)

        gained = at.p < _PROGRESS * now.mark
        idle = jnp.where(gained, 0, now.idle + 1)
        going = (idle < _PATIENCE) & (now.evaluations < max_steps)
        going &= jnp.sum((trial - start.x) ** 2) <= _FURTHEST**2 * size
        # The error can be several times the residual, so these cheap steps go a little further.
        if problem.tol is None:
            lost = jnp.sum((trial - at.x) ** 2 - (problem.eps * at.x) ** 2) <= 0
            arrived = lost & (at.p <= problem.eps * now.first) & ~fresh
            going &= ~now.arrived | accepted
        else:
            arrived = accepted & solved
            going &= ~now.arrived & ~(fresh & solved)
        return _State(
            at=at,
            arrived=now.arrived | arrived,
            trial=trial,
            length=length,
            first=jnp.where(fresh, at.p, now.first),
            mark=jnp.where(gained, at.p, now.mark),
            idle=idle,
            evaluations=now.evaluations + 1,
            going=going,
        )

    none, inf = jnp.int32(0), start.p
    first = _State(start, none > 0, start.x, inf, inf, inf, none, none, none == 0)
    return short_loop(_ON_AN_ACCELERATOR, lambda now: now.going, advance, first)


def applied(problem: Problem, opening: Opening, unstarted: Outcome) -> Outcome:
    """An opening that has arrived gives the answer to a stated `tol`, and else a candidate."""
    outcome = unstarted._replace(evaluations=opening.evaluations)
    moved = outcome._replace(best=outcome.best._replace(x=opening.at.x), steps=opening.steps)
    if problem.tol is None:
        arrived = moved._replace(status=count(CANDIDATE))
    else:
        allowed, status = tolerance(problem, opening.at.y), count(int(Status.FEASIBLE))
        arrived = moved._replace(best=opening.at, allowed=allowed, status=status)
    return select(opening.arrived, arrived, select(opening.is_near, moved, outcome))
