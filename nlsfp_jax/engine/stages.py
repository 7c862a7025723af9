"""One job from start to finish: the cheap opening, then a full solve if that is not enough."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import in_every_lane
from nlsfp_jax.engine import confirmation
from nlsfp_jax.engine.full_solve import FullSolve
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.loop import Loop
from nlsfp_jax.engine.opening_policy import OpeningPolicy, Restarts
from nlsfp_jax.engine.outcome import Outcome, unstarted
from nlsfp_jax.engine.progress import show_solve
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.status import RUNNING, Status, code
from nlsfp_jax.verdict import failure


def solve_job(job: Job, settings: Settings, thorough: bool = True) -> Outcome:
    """Unless `thorough`, a job that the opening fails on is left RUNNING."""
    outcome = before_any(job, settings)
    loop = opening(job.spec.problem(), settings, job.max_steps)
    if loop is not None:
        start = in_every_lane(loop.start(outcome), jax.tree.leaves(job))
        outcome = after_opening(loop.run(start, _observer(job, settings)).outcome)
    if loop is None or (thorough and not settings.method._opens_only):
        return finish(job, settings, outcome)
    if job.spec.tol is None:
        problem = job.spec.unguarded().problem()
        due = confirmation.is_due(outcome, settings.method._opens_only)
        found = confirmation.examine(problem, outcome, job.max_steps, due)
        outcome = confirmation.recorded(problem, outcome, found)
    return given_up(job, outcome) if settings.method._opens_only else outcome


def given_up(job: Job, outcome: Outcome) -> Outcome:
    """The status of a solve that the opening has left RUNNING, if nothing follows it."""
    problem, best = job.spec.problem(), outcome.best
    status = code(
        jnp.all(jnp.isfinite(problem.Q.mask_free(best.y))), Status.STALLED, Status.NONFINITE
    )
    status = code(failure.has_empty_target(problem, best), Status.INVALID_SET, status)
    return outcome._replace(status=code(outcome.status == RUNNING, status, outcome.status))


def before_any(job: Job, settings: Settings) -> Outcome:
    return unstarted(job.spec.problem(), job.x0, settings.rows)


def has_opening(job: Job, settings: Settings) -> bool:
    return settings.method._opening(job.spec.problem()) is not None


def opening(
    problem: Problem, settings: Settings, max_steps: Array, restarts: Restarts | None = None
) -> Loop | None:
    """The loop of cheap runs. Restarts need one, and make do with the method's own steps."""
    stepper = own = settings.method._opening(problem)
    if stepper is None and restarts is not None:
        stepper = settings.method._bind(problem)
    if stepper is None:
        return None
    policy = OpeningPolicy(max_steps, stepper.traits.quick, restarts)
    return Loop(problem, stepper, policy, extrapolates=own is not None)


def after_opening(outcome: Outcome) -> Outcome:
    """RUNNING again where the opening gave up. The arrays may have any leading or last axis."""
    misled = outcome.status == int(Status.STALLED)
    gave_up = misled | (outcome.status == int(Status.STATIONARY))
    gave_up |= (outcome.status == int(Status.MAX_STEPS)) & ~jnp.isfinite(outcome.best.p)
    return outcome._replace(status=code(gave_up, RUNNING, outcome.status), misled=misled)


def finish(job: Job, settings: Settings, outcome: Outcome) -> Outcome:
    """Go on with a full solve, and say why if it had nothing left to try."""
    problem = job.spec.problem()
    solve = FullSolve(
        problem=problem,
        unguarded=job.spec.unguarded().problem(),
        method=settings.method,
        max_steps=job.max_steps,
        observe=_observer(job, settings),
    )
    outcome = solve(outcome, origin=unstarted(problem, job.x0, 0).best.x)
    exhausted = (outcome.status == int(Status.STALLED)) & ~outcome.is_root
    status, singular = failure.of_solve(problem, outcome.best, exhausted)
    return outcome._replace(status=code(exhausted, status, outcome.status), singular=singular)


def _observer(job: Job, settings: Settings) -> Callable[[Outcome], None] | None:
    return functools.partial(show_solve, job.max_steps) if settings.progress else None
