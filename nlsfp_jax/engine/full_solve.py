"""A full solve: runs of one method, until one ends at a root or the schedule has no more.

The best point of all runs is the answer.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.engine import confirmation, jumps
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.loop import Loop, State
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.run_policy import CONVERGED, RunPolicy
from nlsfp_jax.engine.schedule import Findings, Run, Schedule
from nlsfp_jax.engine.stepper import Method, StepMode, Traits
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.status import CANDIDATE, RUNNING, Status, code

# The verdict on a large problem takes a linear solve. It is asked for only if the violation has
# fallen by eps to this power, or is that small beside |J||x|.
_PLAUSIBLE = 0.25


class _Search(NamedTuple):
    outcome: Outcome  # with p and g multiplied by the square of `run.factor`
    run: Run
    found: Findings


@dataclasses.dataclass(frozen=True)
class FullSolve:
    problem: Problem
    unguarded: Problem  # the same, for the verdict
    method: Method
    max_steps: Array
    observe: Callable[[Outcome], None] | None = None

    @property
    def traits(self) -> Traits:
        return self.method._bind(self.problem).traits

    def __call__(self, given: Outcome) -> Outcome:
        """The status is STALLED if there was nothing left to try."""
        schedule, no = Schedule(self.problem, self.traits, given.best.x), jnp.bool_(False)
        nothing = Findings(improved=no, settled=no, misled=no, plateau=no, root=no, interrupted=no)
        search = while_loop(
            lambda search: search.outcome.status < 0,
            lambda search: self._advance(schedule, search),
            _Search(given, schedule.first(), nothing),
        )
        best, factor = search.outcome.best, jnp.where(search.found.root, 1, search.run.factor)
        unweighted = best._replace(p=self.problem.merit(best.r), g=best.g / factor / factor)
        return search.outcome._replace(best=unweighted, is_root=search.found.root)

    def _advance(self, schedule: Schedule, search: _Search) -> _Search:
        """One run, the verdict on its best point, and the choice of the next run."""
        end = self._run(schedule, search)
        outcome, root, sizes = self._submit(end)
        refused = (end.outcome.status == CANDIDATE) & ~root
        outcome = self._unbalanced(search, outcome, root | refused)
        found = self._review(search, end, outcome, root)

        unsolved, affordable = outcome.status == RUNNING, outcome.steps < self.max_steps
        run, exists, evaluations = schedule.following(
            search.run, outcome.best, found, sizes, unsolved & affordable
        )
        run = select(refused, schedule.resumed(search.run, outcome.best), run)
        status = code(exists | refused, code(affordable, RUNNING, Status.MAX_STEPS), Status.STALLED)
        status, history = code(unsolved, status, outcome.status), outcome.history
        if history is not None:
            jump = {"trial": run.x, "jump": jnp.ones_like(run.factor)}
            history = select(
                status == RUNNING, recording.put(history, outcome.steps, jump), history
            )
        evaluations += outcome.evaluations
        outcome = outcome._replace(
            status=status,
            evaluations=evaluations,
            history=history,
            path=outcome.path.refused(refused),
        )
        return _Search(outcome, run, found)

    def _run(self, schedule: Schedule, search: _Search) -> State:
        run, past = search.run, search.outcome
        problem = self.problem.reweighted(run.weights) if self.traits.rescales else self.problem
        problem = problem if run.units is None else run.units.problem(problem)
        policy = RunPolicy(
            problem=problem,
            traits=self.traits,
            max_steps=self.max_steps,
            kind=run.mode,
            behind=run.behind,
            probing=run.probing,
            polishing=run.polishing,
            watched=self.traits.watchdog & (run.counts.runs == 0),
            may_hand_over=(run.counts.conic == 0) if schedule.hands_over else None,
            replaceable=schedule.waiting(run.counts, search.found.misled),
        )
        loop = Loop(
            problem=problem,
            stepper=self.method._bind(problem),
            policy=policy,
        )
        begun = past._replace(steps=past.steps + count(run.counts.runs > 0))
        return loop.run(loop.start(begun)._replace(trial=run.x), self.observe)

    def _submit(self, end: State) -> tuple[Outcome, Array, Array]:
        """The outcome after the verdict, whether it is a root to rounding, and the outputs' sizes.

        The status is RUNNING unless it ends the solve.
        """
        problem, outcome = self.unguarded, end.outcome
        final = (outcome.status == int(Status.FEASIBLE)) | (outcome.status == int(Status.MAX_STEPS))
        needed = (outcome.status != int(Status.FEASIBLE)) & ~end.notes.behind
        sizes = when(
            outcome.status > 0,
            lambda _: problem.scales(outcome.best.x),
            jnp.zeros_like(outcome.allowed),
        )
        if not problem.is_small:
            scale = jnp.maximum(end.notes.first_p**0.5, largest(sizes))
            needed &= largest(outcome.best.r) <= problem.eps**_PLAUSIBLE * scale
        needed |= outcome.status == CANDIDATE
        found = confirmation.examine(problem, outcome, outcome.steps < self.max_steps, needed)
        status = code(final, outcome.status, code(found.accurate, Status.STALLED, RUNNING))
        outcome = confirmation.recorded(problem, outcome._replace(status=status), found)
        return outcome, found.accurate | (outcome.status == int(Status.FEASIBLE)), sizes

    def _unbalanced(self, search: _Search, outcome: Outcome, near: Array) -> Outcome:
        """A run with balanced outputs minimises another p, so only a root of it counts."""
        if not self.traits.rescales:
            return outcome
        run, past = search.run, search.outcome
        lost = run.balanced & ~near & (outcome.status != int(Status.MAX_STEPS))
        x, allowed = select(lost, (past.best.x, past.allowed), (outcome.best.x, outcome.allowed))
        problem = self.problem.reweighted(run.factor)
        stale = run.balanced & (outcome.status != int(Status.FEASIBLE))
        moved = lost | (run.units is not None)
        best = when(stale, lambda at: problem.remeasure(at, moved), outcome.best._replace(x=x))
        return outcome._replace(best=best, allowed=allowed)

    def _review(self, search: _Search, end: State, outcome: Outcome, root: Array) -> Findings:
        run, past, best = search.run, search.found, outcome.best
        improved = ~end.notes.behind & ~run.balanced
        noise = self.problem.reweighted(run.factor).noise(best)
        converged = (end.outcome.status == int(CONVERGED)) & ~StepMode.UNDAMPED.holds(run.mode)
        converged &= improved & (end.at.p <= best.p + 2 * noise)
        unmoved = jnp.abs(end.notes.first_p - best.p) <= jumps.FLAT * best.p
        return Findings(
            improved=improved,
            settled=(past.settled & ~improved) | converged | StepMode.MONOTONE.holds(run.mode),
            misled=past.misled | end.notes.misled,
            plateau=~improved & jnp.where(run.probing, unmoved, past.plateau),
            root=root,
            interrupted=end.notes.interrupted | (past.interrupted & (run.counts.runs == 1)),
        )
