"""One job from start to finish: the cheap opening, then a full solve if that is not enough."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.engine.escape import FullSolve, Handover
from nlsfp_jax.engine.loop import Loop, Outcome, unstarted
from nlsfp_jax.engine.problem import Iterate, Problem
from nlsfp_jax.engine.restarts import Impatient, Restarts
from nlsfp_jax.engine.stopping import Gauge
from nlsfp_jax.linalg.numerics import jitter
from nlsfp_jax.problems.answer import conclude
from nlsfp_jax.problems.spec import Job, Settings
from nlsfp_jax.progress import show_solve
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import RUNNING, Status, code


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


def solve_job(job: Job, settings: Settings, thorough: bool = True, opens: bool = True) -> Solution:
    """The flat solution. Unless `thorough`, one that the opening fails on is left RUNNING."""
    problem = job.spec.problem()
    observe = functools.partial(show_solve, job.max_steps) if settings.progress else None
    outcome = unstarted(problem, job.x0, settings.rows)
    given = Handover(outcome, outcome.best.x, Gauge.blank(job.x0, problem.m), jnp.bool_(False))
    if opens and (loop := opening(problem, settings, job.max_steps)):
        end = loop.run(loop.start(outcome), observe)
        misled = end.outcome.status == int(Status.STALLED)
        given = Handover(unfinished(end.outcome), given.origin, end.gauge, misled)
        if not thorough:
            return conclude(job.spec, problem, settings, given.outcome)
    outcome, singular = finish(FullSolve(problem, settings.method, job.max_steps, observe), given)
    return conclude(job.spec, problem, settings, outcome, singular)


def unfinished(outcome: Outcome) -> Outcome:
    """The outcome of an opening, marked as RUNNING if the opening gave up."""
    gave_up = (outcome.status == int(Status.STALLED)) | (outcome.status == int(Status.STATIONARY))
    gave_up |= (outcome.status == int(Status.MAX_STEPS)) & ~jnp.isfinite(outcome.best.p)
    return outcome._replace(status=code(gave_up, RUNNING, outcome.status))


def finish(solve: FullSolve, given: Handover) -> tuple[Outcome, Array]:
    """Run a full solve, and say why if it had nothing left to try. Also the singular outputs."""
    problem = solve.problem
    outcome, is_flat = solve(given)
    best, stalled = outcome.best, outcome.status == int(Status.STALLED)
    singular = when(stalled, lambda _: singular_outputs(problem, best), jnp.zeros(problem.m, bool))
    finite = jnp.all(jnp.isfinite(problem.Q.tame(best.y)))
    status = code(is_flat, Status.STATIONARY, Status.STALLED)
    blind = ~jnp.all(jnp.isfinite(best.g)) | jnp.all(singular | (best.r == 0))
    status = code(blind | ~finite | (jnp.any(singular) & ~is_flat), Status.NONFINITE, status)
    # A finite y with no projection means an empty Q.
    status = code(finite & jnp.any(jnp.isnan(best.r)), Status.INVALID_SET, status)
    return outcome._replace(status=code(stalled, status, outcome.status)), singular


def singular_outputs(problem: Problem, at: Iterate) -> Array:
    """The violated outputs that have no finite derivative."""
    if not problem.forward:
        return (at.r != 0) & ~jnp.all(jnp.isfinite(at.g))
    return (at.r != 0) & ~jnp.isfinite(jax.jvp(problem.raw, (at.x,), (jitter(0, at.x),))[1])
