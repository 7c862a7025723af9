"""One job from start to finish: the cheap opening, then a full solve if that is not enough."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.engine.full_solve import FullSolve, Handover
from nlsfp_jax.engine.loop import Loop, Outcome, State, unstarted
from nlsfp_jax.engine.problem import Iterate, Problem
from nlsfp_jax.engine.restarts import Impatient, Restarts
from nlsfp_jax.engine.stopping import Gauge
from nlsfp_jax.linalg.numerics import jitter
from nlsfp_jax.problems.spec import Job, Settings
from nlsfp_jax.progress import show_solve
from nlsfp_jax.status import RUNNING, Status, code


class Ending(NamedTuple):
    """How a stage ended: all that the next one needs, or that a `Solution` is made from."""

    outcome: Outcome  # RUNNING if a full solve is to follow
    singular: Array  # the violated outputs that have no finite derivative
    gauge: Gauge
    misled: Array

    @property
    def success(self) -> Array:
        return self.outcome.status == int(Status.FEASIBLE)


def before_any(job: Job, settings: Settings) -> Ending:
    problem = job.spec.problem()
    outcome, gauge = unstarted(problem, job.x0, settings.rows), Gauge.blank(job.x0, problem.m)
    return Ending(outcome, jnp.zeros(problem.m, bool), gauge, jnp.bool_(False))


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
    return Ending(outcome, jnp.zeros(outcome.allowed.shape, bool), end.gauge, misled)


def solve_job(job: Job, settings: Settings, thorough: bool = True) -> Ending:
    """Unless `thorough`, a job that the opening fails on is left RUNNING."""
    ending = before_any(job, settings)
    if loop := opening(job.spec.problem(), settings, job.max_steps):
        ending = opened(loop.run(loop.start(ending.outcome), _observer(job, settings)))
        if not thorough:
            return ending
    return finish(job, settings, ending)


def finish(job: Job, settings: Settings, given: Ending) -> Ending:
    """Go on with a full solve, and say why if it had nothing left to try."""
    problem = job.spec.problem()
    origin = unstarted(problem, job.x0, 0).best.x
    solve = FullSolve(problem, settings.method, job.max_steps, _observer(job, settings))
    outcome, is_flat = solve(Handover(given.outcome, origin, given.gauge, given.misled))
    best, stalled = outcome.best, outcome.status == int(Status.STALLED)
    singular = when(stalled, lambda _: singular_outputs(problem, best), given.singular)
    finite = jnp.all(jnp.isfinite(problem.Q.tame(best.y)))
    status = code(is_flat, Status.STATIONARY, Status.STALLED)
    blind = ~jnp.all(jnp.isfinite(best.g)) | jnp.all(singular | (best.r == 0))
    status = code(blind | ~finite | (jnp.any(singular) & ~is_flat), Status.NONFINITE, status)
    # A finite y with no projection means an empty Q.
    status = code(finite & jnp.any(jnp.isnan(best.r)), Status.INVALID_SET, status)
    outcome = outcome._replace(status=code(stalled, status, outcome.status))
    return given._replace(outcome=outcome, singular=singular)


def singular_outputs(problem: Problem, at: Iterate) -> Array:
    """The violated outputs that have no finite derivative."""
    if not problem.forward:
        return (at.r != 0) & ~jnp.all(jnp.isfinite(at.g))
    return (at.r != 0) & ~jnp.isfinite(jax.jvp(problem.raw, (at.x,), (jitter(0, at.x),))[1])


def _observer(job: Job, settings: Settings) -> Callable[[Outcome], None] | None:
    return functools.partial(show_solve, job.max_steps) if settings.progress else None
