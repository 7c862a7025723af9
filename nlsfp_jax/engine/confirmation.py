"""Hands a point of the search to the verdict, and records what comes back."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, in_every_lane, select, while_loop
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.next_run import Tally
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.runs import resumed
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import CANDIDATE, EXHAUSTED, PAUSED, RUNNING, UNEXPLAINED, Status, code
from nlsfp_jax.verdict import failure, feasible
from nlsfp_jax.verdict.feasible import Examination


def wishes(outcome: Outcome, max_steps: Array) -> tuple[Array, Array]:
    """Whether the verdict may take steps at the end of a flat loop, and whether it is due."""
    assert outcome.bookmark is not None
    due = (outcome.status < 0) | (outcome.status == int(Status.MAX_STEPS))
    due &= (outcome.status != RUNNING) & (outcome.status != UNEXPLAINED)
    return outcome.steps - Tally(*outcome.bookmark.tally).began < max_steps, due


def examine(problem: Problem, outcome: Outcome, may_move: Array, needed: Array) -> Examination:
    return while_loop(
        lambda state: state.undecided,
        lambda state: feasible.step(problem, state, may_move),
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


def concluded(problem: Problem, outcome: Outcome, found: Examination, max_steps: Array) -> Outcome:
    """The same at the end of a flat loop. It is RUNNING if the loop is to go on."""
    new = recorded(problem, outcome, found)
    status = code(
        new.status == EXHAUSTED, UNEXPLAINED, code(new.status == PAUSED, RUNNING, new.status)
    )
    # A root to rounding ends the search, even if it fails a stated `tol`.
    status = code(found.accurate & (status < 0), Status.STALLED, status)
    status = code((status == RUNNING) & ~wishes(new, max_steps)[0], Status.MAX_STEPS, status)
    refused = (outcome.status == CANDIDATE) & (status == RUNNING)
    return resumed(new, refused)._replace(
        status=status,
        steps=new.steps + count(status == RUNNING),
        is_root=outcome.is_root | found.accurate,
    )


def explained(problem: Problem, outcome: Outcome, finds_minima: bool) -> Outcome:
    failed = (outcome.status == EXHAUSTED) | (outcome.status == UNEXPLAINED)
    if finds_minima:
        status, singular = failure.of_solve(problem, outcome.best, failed)
    else:
        status, singular = failure.at_a_glance(problem, outcome.best), outcome.singular
    status, singular = select(failed, (status, singular), (outcome.status, outcome.singular))
    return outcome._replace(status=status, singular=singular)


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
