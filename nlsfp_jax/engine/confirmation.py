"""Hands the points of the search to the verdict, and records what comes back."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.job import Job
from nlsfp_jax.engine.loop import Reading
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import (
    CANDIDATE,
    EXHAUSTED,
    PAUSED,
    RUNNING,
    SPENT,
    UNEXPLAINED,
    Status,
    code,
)
from nlsfp_jax.tracing.guards import is_moderate
from nlsfp_jax.verdict import failure, feasible, stationary
from nlsfp_jax.verdict.feasible import Examination
from nlsfp_jax.verdict.linearisation import Linearisation


def awaited(outcome: Outcome, examination: Examination) -> Array:
    """The point that the verdict will look at next."""
    return jnp.where(examination.undecided, examination.x, outcome.best.x)


def is_due(outcome: Outcome) -> Array:
    return (outcome.status < RUNNING) & (outcome.status != UNEXPLAINED)


def judged(
    job: Job, outcome: Outcome, examination: Examination, reading: Reading | None, explains: bool
) -> tuple[Outcome, Examination]:
    """One step of the verdict on an outcome that waits for it. It is RUNNING if the search goes on.

    `reading` is that of the `awaited` point. If it `explains`, a failure gets its status here too.
    """
    problem, unguarded = job.spec.problem(), job.spec.unguarded().problem()
    due, failed = is_due(outcome), outcome.status == UNEXPLAINED
    slopes, others = None, []
    if reading is not None:
        y, Jt = reading.y, reading.Jt
        slopes = steep = Linearisation.of(problem, y, Jt)
        if problem.has_guards:
            slopes = Linearisation.of(problem, y, jnp.where(is_moderate(Jt), Jt, 0))
        if explains:
            others.append(stationary.survey(problem, outcome.best, steep, failed))
    examination = examination._replace(x=awaited(outcome, examination), undecided=due)
    found, seen = feasible.step(unguarded, examination, _may_move(job, outcome), slopes, *others)

    going = due & found.undecided
    new = select(due & ~going, _concluded(job, outcome, found), outcome)
    for descent in seen:
        status, singular = failure.after_descent(problem, outcome.best, descent)
        new = select(failed, new._replace(status=status, singular=singular), new)
    return new, select(going, found, Examination.none(outcome.best))


def _may_move(job: Job, outcome: Outcome) -> Array:
    assert outcome.bookmark is not None
    return outcome.steps - outcome.bookmark.tally.began < job.max_steps


def _concluded(job: Job, outcome: Outcome, found: Examination) -> Outcome:
    """`outcome` at the examined point, if that is a success.

    A candidate that is not goes on from there too, unless C has cut a Newton step and left it
    worse. Its own y may be out of date, so it is kept only if a step remains to read it again.
    """
    problem, was, bookmark = job.spec.problem(), outcome.status, outcome.bookmark
    assert bookmark is not None
    success, allowed = found.accurate, found.allowed
    if problem.tol is not None:
        allowed = feasible.tolerance(problem, found.at.y)
        success = feasible.within(problem, found.at, allowed)
    offered = was == CANDIDATE
    astray = jnp.any(found.pressed[0] != 0) & (found.at.p > outcome.best.p) & ~found.accurate
    new = moved(
        outcome, found.at, allowed, success | (offered & ~(astray & _may_move(job, outcome)))
    )

    onward = (offered | (was == PAUSED)) & _may_move(job, new)
    status = code(was == EXHAUSTED, UNEXPLAINED, code(onward, RUNNING, Status.MAX_STEPS))
    # A root to rounding ends the search, even if it fails a stated `tol`.
    status = code(
        success, Status.FEASIBLE, code(found.accurate & (was != SPENT), Status.STALLED, status)
    )
    refused = offered & (status == RUNNING)
    return new._replace(
        status=status,
        steps=new.steps + count(status == RUNNING),
        evaluations=outcome.evaluations + found.steps * count(was != SPENT),
        is_root=found.accurate,
        path=outcome.path.refused(refused),
        bookmark=select(refused, bookmark.resumed(new.best.x), bookmark),
    )


def explained(problem: Problem, outcome: Outcome, finds_minima: bool) -> Outcome:
    """`outcome`, with the reason why a search that has nothing left to try failed."""
    failed = (outcome.status == EXHAUSTED) | (outcome.status == UNEXPLAINED)
    if finds_minima:
        status, singular, _ = failure.of_solve(problem, outcome.best, failed)
    else:
        status, singular = failure.at_a_glance(problem, outcome.best), outcome.singular
    status, singular = select(failed, (status, singular), (outcome.status, outcome.singular))
    return outcome._replace(
        status=code(status == SPENT, Status.MAX_STEPS, status), singular=singular
    )


def with_true_gradient(problem: Problem, outcome: Outcome, needed: Array) -> Outcome:
    best = outcome.best
    g = when(needed, lambda _: problem.evaluate(best.x).g, best.g)
    return outcome._replace(best=best._replace(g=g))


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
