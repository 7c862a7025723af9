"""One job from start to finish: the cheap opening, then a full solve if that is not enough."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.engine import confirmation
from nlsfp_jax.engine.candidates import Gauge
from nlsfp_jax.engine.full_solve import FullSolve, Handover
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.loop import Loop, Outcome, State, unstarted
from nlsfp_jax.engine.opening_policy import Impatient, Restarts
from nlsfp_jax.engine.progress import show_solve
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.status import CANDIDATE, RUNNING, Status, code
from nlsfp_jax.verdict import failure
from nlsfp_jax.verdict.feasible import Examination


class Ending(NamedTuple):
    """How a stage ended: all that the next one needs, or that a `Solution` is made from."""

    outcome: Outcome  # RUNNING if a full solve is to follow, and CANDIDATE if the verdict is
    singular: Array  # the violated outputs that have no finite derivative
    gauge: Gauge
    misled: Array
    is_root: Array  # whether a point that fails a stated `tol` is a root to rounding

    @property
    def success(self) -> Array:
        return self.outcome.status == int(Status.FEASIBLE)


def before_any(job: Job, settings: Settings) -> Ending:
    problem = job.spec.problem()
    outcome, gauge = unstarted(problem, job.x0, settings.rows), Gauge.blank(job.x0, problem.m)
    return Ending(outcome, jnp.zeros(problem.m, bool), gauge, jnp.bool_(False), jnp.bool_(False))


def has_opening(job: Job, settings: Settings) -> bool:
    return settings.method._opening(job.spec.problem()) is not None


def opening(
    problem: Problem, settings: Settings, max_steps: Array, restarts: Restarts | None = None
) -> Loop | None:
    """The loop of cheap runs. Restarts need one, and make do with the method's own steps."""
    stepper = settings.method._opening(problem)
    if stepper is None and restarts is not None:
        stepper = settings.method._bind(problem)
    if stepper is None:
        return None
    return Loop(problem, stepper, Impatient(max_steps, stepper.traits.quick, restarts))


def opened(end: State) -> Ending:
    """The ending of an opening, or of many along any axis."""
    outcome, misled = end.outcome, end.outcome.status == int(Status.STALLED)
    gave_up = misled | (outcome.status == int(Status.STATIONARY))
    gave_up |= (outcome.status == int(Status.MAX_STEPS)) & ~jnp.isfinite(outcome.best.p)
    outcome = outcome._replace(status=code(gave_up, RUNNING, outcome.status))
    return Ending(
        outcome, jnp.zeros(outcome.allowed.shape, bool), end.gauge, misled, jnp.zeros_like(misled)
    )


def run_opening(job: Job, settings: Settings) -> Ending:
    ending = before_any(job, settings)
    loop = opening(job.spec.problem(), settings, job.max_steps)
    return (
        opened(loop.run(loop.start(ending.outcome), _observer(job, settings))) if loop else ending
    )


def solve_job(job: Job, settings: Settings, thorough: bool = True) -> Ending:
    """Unless `thorough`, a job that the opening fails on is left RUNNING."""
    ending = run_opening(job, settings)
    if thorough or not has_opening(job, settings):
        return finish(job, settings, ending)
    if job.spec.tol is not None:
        return ending
    problem, waiting = job.spec.unguarded().problem(), ending.outcome.status == CANDIDATE
    return examined(
        job, ending, confirmation.examine(problem, ending.outcome, job.max_steps, waiting)
    )


def examined(job: Job, ending: Ending, found: Examination) -> Ending:
    """The ending of an opening, once the verdict on its candidate is in."""
    outcome = confirmation.recorded(job.spec.problem(), ending.outcome, found)
    return ending._replace(outcome=outcome)


def finish(job: Job, settings: Settings, given: Ending) -> Ending:
    """Go on with a full solve, and say why if it had nothing left to try."""
    problem, unguarded = job.spec.problem(), job.spec.unguarded().problem()
    origin = unstarted(problem, job.x0, 0).best.x
    solve = FullSolve(problem, unguarded, settings.method, job.max_steps, _observer(job, settings))
    outcome, is_root = solve(Handover(given.outcome, origin, given.gauge, given.misled))
    exhausted = (outcome.status == int(Status.STALLED)) & ~is_root
    status, singular = failure.of_solve(problem, outcome.best, exhausted)
    outcome = outcome._replace(status=code(exhausted, status, outcome.status))
    return given._replace(outcome=outcome, singular=singular, is_root=is_root)


def _observer(job: Job, settings: Settings) -> Callable[[Outcome], None] | None:
    return functools.partial(show_solve, job.max_steps) if settings.progress else None
