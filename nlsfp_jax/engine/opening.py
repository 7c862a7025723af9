"""Steps that need no Jacobian, before a search that would form one.

They last while they converge fast, and count as one step. Unless they come near a root, the search
begins at x0 as if they had not been taken.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, while_loop
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.stepper import Opening, StepMode, Stepper, Trial
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import Status
from nlsfp_jax.verdict.feasible import tolerance, within

# p must fall to this share in so many steps. Then rounding is about two Jacobians away at most.
_PROGRESS, _PATIENCE = 0.1, 6
_NEAR = 1e-6  # of the first p
_FURTHEST = 32.0  # times max(|x0|, 1). F may be in other units than x, and fail far away.
_VECTORS = 16  # that a lane holds


class _State(NamedTuple):
    at: Iterate
    trial: Array
    memory: Any
    first: Array  # p at the start,
    mark: Array  # and when it last fell enough
    idle: Array
    evaluations: Array
    going: Array


def run(problem: Problem, stepper: Stepper, start: Iterate, needed: Array) -> Opening:
    """`start` has not been evaluated. Lanes take turns, so that memory does not grow with them."""
    none = Opening(start, jnp.bool_(False), jnp.int32(0), jnp.int32(0))
    return seldom(needed, lambda no: _run(problem, stepper, no.at), none, _VECTORS * problem.n)


def _run(problem: Problem, stepper: Stepper, start: Iterate) -> Opening:
    reach = _FURTHEST * jnp.maximum(largest(start.x), 1)

    def solves(at: Iterate) -> Array:
        return within(problem, at, tolerance(problem, at.y))

    def advance(now: _State) -> _State:
        (new, extra), fresh = stepper.evaluate(now.trial), now.evaluations == 0
        trial = Trial(now.at, new, extra, fresh, StepMode.NORMAL, solves(new), now.going)
        acceptance = stepper.judge(now.memory, trial)
        at = select(acceptance.accepted | trial.feasible, new.unsized(), now.at)
        proposal, gained = (
            stepper.propose(acceptance.memory, at, now.going),
            at.p < _PROGRESS * now.mark,
        )
        idle = jnp.where(gained, 0, now.idle + 1)
        return _State(
            at=at,
            trial=proposal.x,
            memory=proposal.memory,
            first=jnp.where(fresh, at.p, now.first),
            mark=jnp.where(gained, at.p, now.mark),
            idle=idle,
            evaluations=now.evaluations + 1,
            going=~trial.feasible & (idle < _PATIENCE) & (largest(proposal.x - start.x) <= reach),
        )

    none = jnp.int32(0)
    first = _State(start, start.x, stepper.init(start.x), start.p, start.p, none, none, none == 0)
    end = while_loop(lambda now: now.going & (now.evaluations < problem.n), advance, first)
    at = end.at._replace(g=problem.evaluate(end.at.x).g)
    near = solves(at) | ((at.p < _NEAR * end.first) & (end.first < jnp.inf))
    return Opening(at, near, count(jnp.any(at.x != start.x)), end.evaluations)


def applied(problem: Problem, opening: Opening, unstarted: Outcome) -> Outcome:
    """If the opening has met a stated `tol`, that is all."""
    at, allowed = opening.at, tolerance(problem, opening.at.y)
    outcome = unstarted._replace(evaluations=opening.evaluations)
    moved = outcome._replace(best=outcome.best._replace(x=at.x), steps=opening.steps)
    solved = moved._replace(best=at, allowed=allowed, status=count(int(Status.FEASIBLE)))
    if problem.tol is not None:
        moved = select(within(problem, at, allowed), solved, moved)
    return select(opening.is_near, moved, outcome)
