"""The search for a root, from start to finish: the loop and the verdict, in turn.

The loop evaluates every point, also those that the verdict asks for. If its Jacobian is a matrix,
the verdict reads that, and compiles none of its own.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from nlsfp_jax.control.loops import if_any, in_every_lane, while_loop
from nlsfp_jax.engine import confirmation, opening
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.loop import Loop, State
from nlsfp_jax.engine.next_run import Bookmark, Rules
from nlsfp_jax.engine.outcome import Outcome, unstarted
from nlsfp_jax.engine.progress import show_solve
from nlsfp_jax.engine.runs import Runs
from nlsfp_jax.engine.stepper import Opening, Traits
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.status import RUNNING, UNEXPLAINED, Status
from nlsfp_jax.verdict.feasible import Examination

Case = tuple[Outcome, Examination]  # where the search stands, and where its verdict does


@dataclasses.dataclass(frozen=True)
class Search:
    """The stages of one job. A pool calls them for all its lanes at once."""

    job: Job
    settings: Settings

    @functools.cached_property
    def problem(self) -> Problem:
        return self.job.spec.problem()

    @property
    def traits(self) -> Traits:
        return self.settings.method._bind(self.problem).traits

    @property
    def needs_verdict(self) -> bool:
        """Under a stated `tol`, the verdict only tells whether a failure is a root to rounding."""
        return self.job.spec.tol is None or self.traits.persists

    @property
    def finds_minima(self) -> bool:
        return self.settings.method._finds_minima(self.problem)

    @property
    def shares_slopes(self) -> bool:
        """Semidefinite matrices are judged in units of their own."""
        return self.needs_verdict and self.traits.sizes and not self.problem.has_matrices

    @property
    def explains(self) -> bool:
        """Whether the verdict also gives a failure its status."""
        return self.shares_slopes and self.finds_minima

    def solve(self) -> Outcome:
        explains, job = self.explains, self.job
        observe = functools.partial(show_solve, job.max_steps) if self.settings.progress else None

        def unfinished(outcome: Outcome) -> jax.Array:
            return (outcome.status < 0) & (explains | (outcome.status != UNEXPLAINED))

        def step(state: State) -> State:
            new = self.step(state)
            if observe is not None:
                if_any(state.running, lambda: observe(new.outcome), None)
            return new

        def advance(case: Case) -> Case:
            start = in_every_lane(self.start(case), jax.tree.leaves(job))
            end = while_loop(lambda state: state.busy, step, start)
            case = (self.ended(end), case[1])
            if not self.needs_verdict:
                return case
            return if_any(unfinished(case[0]), lambda: self.judged(case, end), case)

        case = in_every_lane(self.unstarted(), jax.tree.leaves(job))
        if self.needs_verdict:
            case = while_loop(lambda case: unfinished(case[0]), advance, case)
        elif job.opening is None:
            case = advance(case)
        else:
            case = if_any(unfinished(case[0]), functools.partial(advance, case), case)
        return self.finished(self.explained(case[0]._replace(bookmark=None)))

    def opening(self) -> Opening | None:
        """For the job, if its method has one. A history shows the steps of the search alone."""
        if self.settings.rows:
            return None
        outcome, most = unstarted(self.problem, self.job.x0, 0), self.job.max_steps
        needed = (outcome.status == RUNNING) & (most > 0)
        return self.settings.method._open(self.problem, outcome.best, most, needed)

    def unstarted(self) -> Case:
        outcome = unstarted(self.problem, self.job.x0, self.settings.rows)
        if self.job.opening is not None:
            outcome = opening.applied(self.problem, self.job.opening, outcome)
        hasty = self.job.restarts is not None
        first = Bookmark.first(self.problem, self.traits, outcome.best.x, hasty)
        return outcome._replace(bookmark=first), Examination.none(outcome.best)

    def start(self, case: Case) -> State:
        """The loop's state, to go on with the search or to read a point for the verdict."""
        assert case[0].bookmark is not None
        awaited = confirmation.awaited(*case) if self.shares_slopes else None
        return self._loop(case[0].bookmark).start(case[0], awaited)

    def step(self, state: State) -> State:
        return self._loop(state.notes.bookmark).step(state)

    def ended(self, state: State) -> Outcome:
        return state.outcome._replace(bookmark=state.notes.bookmark)

    def judged(self, case: Case, state: State) -> Case:
        return confirmation.judged(self.job, *case, state.reading, self.explains)

    def explained(self, outcome: Outcome) -> Outcome:
        if self.explains:
            return outcome
        return confirmation.explained(self.problem, outcome, self.finds_minima)

    def finished(self, outcome: Outcome) -> Outcome:
        if not self.traits.gradients:
            outcome = confirmation.with_true_gradient(self.problem, outcome, jnp.bool_(True))
        elif self.traits.rescales:  # A balanced run that was cut short has that of another p.
            cut = outcome.status == int(Status.MAX_STEPS)
            outcome = confirmation.with_true_gradient(self.problem, outcome, cut)
        return outcome

    def _loop(self, bookmark: Bookmark) -> Loop:
        weighting, job = bookmark.weighting, self.job
        problem = self.problem if weighting is None else weighting.applied(self.problem)
        rules = Rules(self.problem, self.traits, self.problem.C.project(job.x0), job.restarts)
        return Loop(
            problem, self.settings.method._bind(problem), Runs(problem, rules, job.max_steps)
        )
