"""One job from start to finish: the flat loop and the verdict in turn, or else a full solve."""

import functools
from collections.abc import Callable

import jax

from nlsfp_jax.control.loops import in_every_lane, while_loop
from nlsfp_jax.engine import confirmation
from nlsfp_jax.engine.full_solve import FullSolve
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.loop import Loop, State
from nlsfp_jax.engine.next_run import Restarts, Rules
from nlsfp_jax.engine.outcome import Outcome, unstarted
from nlsfp_jax.engine.progress import show_solve
from nlsfp_jax.engine.runs import Runs, first_run
from nlsfp_jax.status import EXHAUSTED, RUNNING, Status, code


def solve_job(job: Job, settings: Settings) -> Outcome:
    if not is_flat(job, settings):
        return full_solve(job, settings, before_any(job, settings))
    loop, outcome = search(job, settings), bookmarked(job, settings)

    def advance(outcome: Outcome) -> Outcome:
        start = in_every_lane(loop.start(outcome), jax.tree.leaves(job))
        end = loop.run(start, _observer(job, settings))
        outcome = ended(end)
        if not needs_verdict(job, settings):
            return outcome
        problem = job.spec.unguarded().problem()
        found = confirmation.examine(problem, outcome, *confirmation.wishes(outcome, job.max_steps))
        return confirmation.concluded(problem, outcome, found, job.max_steps)

    if needs_verdict(job, settings):
        start = in_every_lane(outcome, jax.tree.leaves(job))
        outcome = while_loop(lambda outcome: outcome.status == RUNNING, advance, start)
    else:
        outcome = advance(outcome)
    return explained(job, settings, outcome._replace(bookmark=None))


def before_any(job: Job, settings: Settings) -> Outcome:
    return unstarted(job.spec.problem(), job.x0, settings.rows)


def bookmarked(job: Job, settings: Settings, restarts: bool = False) -> Outcome:
    """The same, set for the first run of a flat loop."""
    outcome = before_any(job, settings)
    return outcome._replace(bookmark=first_run(outcome.best.x, restarts))


def ended(state: State) -> Outcome:
    return state.outcome._replace(bookmark=state.notes.bookmark)


def is_flat(job: Job, settings: Settings) -> bool:
    """Whether the whole search is one loop."""
    return settings.method._flat(job.spec.problem()) is not None


def needs_verdict(job: Job, settings: Settings) -> bool:
    """Under a stated `tol`, the verdict only tells whether a failure is a root to rounding."""
    return job.spec.tol is None or not settings.method._is_brief


def search(job: Job, settings: Settings, restarts: Restarts | None = None) -> Loop:
    """The flat loop. A method that has none gets one for its restarts alone."""
    problem = job.spec.problem()
    flat = settings.method._flat(problem)
    stepper = flat or settings.method._bind(problem)
    origin = problem.C.project(job.x0)
    policy = Runs(Rules(problem, stepper.traits, origin, restarts, flat is None), job.max_steps)
    return Loop(problem, stepper, policy, extrapolates=flat is not None)


def explained(job: Job, settings: Settings, outcome: Outcome) -> Outcome:
    """`outcome`, with the reason why a search that has nothing left to try failed."""
    problem = job.spec.problem()
    return confirmation.explained(problem, outcome, settings.method._finds_minima(problem))


def full_solve(job: Job, settings: Settings, outcome: Outcome) -> Outcome:
    problem = job.spec.problem()
    solve = FullSolve(
        problem=problem,
        unguarded=job.spec.unguarded().problem(),
        method=settings.method,
        max_steps=job.max_steps,
        observe=_observer(job, settings),
    )
    outcome = solve(outcome)
    exhausted = (outcome.status == int(Status.STALLED)) & ~outcome.is_root
    return explained(
        job, settings, outcome._replace(status=code(exhausted, EXHAUSTED, outcome.status))
    )


def _observer(job: Job, settings: Settings) -> Callable[[Outcome], None] | None:
    return functools.partial(show_solve, job.max_steps) if settings.progress else None
