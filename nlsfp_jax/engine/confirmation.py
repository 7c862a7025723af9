"""Hands a point of the search to the verdict, and records what comes back."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, in_every_lane, select, while_loop
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import CANDIDATE, RUNNING, Status, code
from nlsfp_jax.verdict import feasible
from nlsfp_jax.verdict.feasible import Examination

# If F cancels large terms, its noise can stop a run this many times short of a candidate.
_NOISY = 1e3


def is_due(outcome: Outcome, last_chance: bool) -> Array:
    """Whether to examine the best point of an opening. The arrays may have lanes last."""
    offered = outcome.status == CANDIDATE
    if not last_chance:
        return offered
    near = jnp.all(jnp.abs(outcome.best.r) <= _NOISY * outcome.allowed, axis=0)
    return offered | ((outcome.status == RUNNING) & near)


def examine(problem: Problem, outcome: Outcome, max_steps: Array, needed: Array) -> Examination:
    return while_loop(
        lambda state: state.undecided,
        lambda state: feasible.step(problem, state, outcome.steps < max_steps),
        in_every_lane(Examination.begin(outcome.best, needed), ()),
    )


def recorded(problem: Problem, outcome: Outcome, found: Examination) -> Outcome:
    """`outcome` at the examined point, if that is a success.

    A candidate that is not goes on from there too, since its own y may be out of date.
    """
    success, allowed = found.accurate, found.allowed
    if problem.tol is not None:
        allowed = feasible.tolerance(problem, found.at.y)
        success = (found.steps > 0) & feasible.within(problem, found.at, allowed)
    offered = outcome.status == CANDIDATE
    status = code(offered, RUNNING, outcome.status)
    return moved(outcome, found.at, allowed, success | offered)._replace(
        status=code(success, Status.FEASIBLE, status),
        evaluations=outcome.evaluations
        + found.steps * count(outcome.status != int(Status.MAX_STEPS)),
    )


def moved(outcome: Outcome, at: Iterate, allowed: Array, wanted: Array) -> Outcome:
    """The Newton steps of the verdict count as one step, a jump to the point `at`."""
    stepped, history = wanted & jnp.any(at.x != outcome.best.x), outcome.history
    if history is not None:
        longer = recording.put(history, outcome.steps, {"trial": at.x, "jump": jnp.ones_like(at.p)})
        longer = recording.write(longer, outcome.steps + 1, at, jnp.nan, {}, stepped)
        history = select(stepped, longer, history)
    best, allowed = select(wanted, (at, allowed), (outcome.best, outcome.allowed))
    steps = outcome.steps + count(stepped)
    return outcome._replace(best=best, allowed=allowed, steps=steps, history=history)
