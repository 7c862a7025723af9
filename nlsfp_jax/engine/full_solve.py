"""A full solve: runs of one method, until one ends at a root or `runs.py` has no other to offer.

The best point of all runs is the answer.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.engine import confirmation
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.candidates import Gauge
from nlsfp_jax.engine.loop import Loop, Outcome, State
from nlsfp_jax.engine.run_policy import CONVERGED, Watch
from nlsfp_jax.engine.schedule import Findings, Run, Schedule
from nlsfp_jax.engine.stepper import Method, Temper, Traits
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.status import CANDIDATE, RUNNING, Status, code

_FLAT = 1e-6  # A probe that changes p by less than this share of it is on a plateau.
# The verdict on a large problem takes a linear solve. It is asked for only if the violation has
# fallen by eps to this power, or is that small beside |J||x|.
_PLAUSIBLE = 0.25


class Handover(NamedTuple):
    """What is known when a full solve begins. Its first run starts at the point of `outcome`."""

    outcome: Outcome
    origin: Array  # where retries start
    gauge: Gauge
    misled: Array


class Result(NamedTuple):
    """`outcome` is in the user's weights. It is STALLED if there was nothing left to try."""

    outcome: Outcome
    is_root: Array  # whether it is one to rounding, which a stated `tol` may not be content with


class _Search(NamedTuple):
    outcome: Outcome  # with p and g multiplied by the square of the run's gain
    gauge: Gauge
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

    def __call__(self, given: Handover) -> Result:
        schedule = Schedule(self.problem, self.traits, given.outcome.best.x, given.origin)
        no = jnp.bool_(False)
        search = while_loop(
            lambda search: search.outcome.status < 0,
            lambda search: self._advance(schedule, search),
            _Search(
                given.outcome, given.gauge, schedule.first(), Findings(no, no, given.misled, no, no)
            ),
        )
        best, gain = search.outcome.best, search.run.gain
        gain = jnp.where(search.found.root, 1, gain)
        own = best._replace(p=self.problem.merit(best.r), g=best.g / gain / gain)
        return Result(search.outcome._replace(best=own), search.found.root)

    def _advance(self, schedule: Schedule, search: _Search) -> _Search:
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
            leap = {"trial": run.x, "jump": jnp.ones_like(run.gain)}
            history = select(
                status == RUNNING, recording.put(history, outcome.steps, leap), history
            )
        evaluations += outcome.evaluations
        outcome = outcome._replace(status=status, evaluations=evaluations, history=history)
        return _Search(outcome, end.gauge.refused(refused), run, found)

    def _run(self, schedule: Schedule, search: _Search) -> State:
        run, past = search.run, search.outcome
        problem = self.problem.reweighted(run.weights) if self.traits.rescales else self.problem
        watch = Watch(
            problem,
            self.traits,
            self.max_steps,
            temper=run.temper,
            behind=run.behind,
            probing=run.probing,
            replaceable=schedule.waiting(run.tally, search.found.misled),
        )
        loop = Loop(problem, self.method._bind(problem), watch, search.gauge.strictness(run.x))
        begun = past._replace(steps=past.steps + count(run.tally.runs > 0))
        return loop.run(loop.start(begun, search.gauge)._replace(trial=run.x), self.observe)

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
        found = confirmation.examine(problem, outcome, self.max_steps, needed)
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
        problem = self.problem.reweighted(run.gain)
        stale = run.balanced & (outcome.status != int(Status.FEASIBLE))
        best = when(stale, lambda at: problem.remeasure(at, lost), outcome.best._replace(x=x))
        return outcome._replace(best=best, allowed=allowed)

    def _review(self, search: _Search, end: State, outcome: Outcome, root: Array) -> Findings:
        run, past, best = search.run, search.found, outcome.best
        improved = ~end.notes.behind & ~run.balanced
        noise = self.problem.reweighted(run.gain).noise(best)
        converged = (end.outcome.status == int(CONVERGED)) & ~Temper.BOLD.holds(run.temper)
        converged &= improved & (end.at.p <= best.p + 2 * noise)
        unmoved = jnp.abs(end.notes.first_p - best.p) <= _FLAT * best.p
        return Findings(
            improved,
            settled=(past.settled & ~improved) | converged | Temper.CAREFUL.holds(run.temper),
            misled=past.misled | end.notes.misled,
            plateau=~improved & jnp.where(run.probing, unmoved, past.plateau),
            root=root,
        )
