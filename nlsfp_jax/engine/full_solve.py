"""A full solve: runs of one method, until one ends at a root or `runs.py` has no other to offer.

The best point of all runs is the answer.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine import stopping
from nlsfp_jax.engine.loop import Loop, Outcome, State
from nlsfp_jax.engine.problem import Problem
from nlsfp_jax.engine.runs import Findings, Run, Schedule
from nlsfp_jax.engine.stepper import Method, Temper, Traits
from nlsfp_jax.engine.watch import CONVERGED, Watch, out_of_range
from nlsfp_jax.linalg.numerics import norm
from nlsfp_jax.status import RUNNING, Status, code

_FLAT = 1e-6  # A probe that changes p by less than this share of it is on a plateau.


class Handover(NamedTuple):
    """What is known when a full solve begins. Its first run starts at the point of `outcome`."""

    outcome: Outcome
    origin: Array  # where retries start
    gauge: stopping.Gauge
    misled: Array


class Result(NamedTuple):
    """`outcome` is in the user's weights. It is STALLED if there was nothing left to try."""

    outcome: Outcome
    is_flat: Array  # whether the projected gradient could lower p only by a small fraction


class _Search(NamedTuple):
    outcome: Outcome  # with p and g multiplied by the square of the run's gain
    gauge: stopping.Gauge
    run: Run
    found: Findings


@dataclasses.dataclass(frozen=True)
class FullSolve:
    problem: Problem
    method: Method
    max_steps: Array
    observe: Callable[[Outcome], None] | None = None

    @property
    def traits(self) -> Traits:
        return self.method._bind(self.problem).traits

    def __call__(self, given: Handover) -> Result:
        schedule = Schedule(self.problem, self.traits, given.outcome.best.x, given.origin)
        no, zero = jnp.bool_(False), jnp.zeros_like(given.outcome.best.p)
        found = Findings(no, no, given.misled, no, zero)
        search = while_loop(
            lambda search: search.outcome.status == RUNNING,
            lambda search: self._advance(schedule, search),
            _Search(given.outcome, given.gauge, schedule.first(), found),
        )
        best, gain = search.outcome.best, search.run.gain
        own = best._replace(p=self.problem.merit(best.r), g=best.g / gain / gain)
        return Result(search.outcome._replace(best=own), self._is_flat(search))

    def _advance(self, schedule: Schedule, search: _Search) -> _Search:
        end = self._run(schedule, search)
        needed = (end.outcome.status != int(Status.FEASIBLE)) & ~end.notes.behind
        points = (schedule.origin, end.outcome.best.x)
        rounding = stopping.rounding(self.problem, points, end.gauge, needed)
        outcome, rounded = self._judge(end.outcome, rounding.allowed)
        outcome = self._unbalanced(search, outcome, rounded)
        found = self._review(search, end, outcome, rounded)

        unsolved, affordable = outcome.status == RUNNING, outcome.steps < self.max_steps
        run, exists, evaluations = schedule.following(
            search.run, outcome.best, found, rounding.error, unsolved & affordable
        )
        status = code(exists, code(affordable, RUNNING, Status.MAX_STEPS), Status.STALLED)
        status, history = code(unsolved, status, outcome.status), outcome.history
        if history is not None:
            leap = {"trial": run.x, "jump": jnp.ones_like(run.gain)}
            history = select(
                status == RUNNING, recording.put(history, outcome.steps, leap), history
            )
        evaluations += outcome.evaluations
        outcome = outcome._replace(status=status, evaluations=evaluations, history=history)
        return _Search(outcome, end.gauge, run, found)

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
        loop = Loop(problem, self.method._bind(problem), watch)
        begun = past._replace(steps=past.steps + count(run.tally.runs > 0))
        return loop.run(loop.start(begun, search.gauge)._replace(trial=run.x), self.observe)

    def _judge(self, outcome: Outcome, to_rounding: Array) -> tuple[Outcome, Array]:
        """The outcome, RUNNING unless it ends the solve, and whether it is a root to rounding."""
        problem, allowed = self.problem, jnp.maximum(outcome.allowed, to_rounding)
        final = (outcome.status == int(Status.FEASIBLE)) | (outcome.status == int(Status.MAX_STEPS))
        rounded = stopping.within(problem, outcome.best, allowed) & ~final
        rounded &= ~(self.traits.rescales & out_of_range(outcome.best))
        if problem.tol is None:
            outcome = outcome._replace(allowed=jnp.where(rounded, allowed, outcome.allowed))
        verdict = Status.FEASIBLE if problem.tol is None else Status.STALLED
        status = code(rounded, verdict, code(final, outcome.status, RUNNING))
        return outcome._replace(status=status), rounded

    def _unbalanced(self, search: _Search, outcome: Outcome, rounded: Array) -> Outcome:
        """A run with balanced outputs minimises another p, so only a root of it counts."""
        if not self.traits.rescales:
            return outcome
        run, past = search.run, search.outcome
        lost = run.balanced & ~rounded & (outcome.status != int(Status.FEASIBLE))
        x, allowed = select(lost, (past.best.x, past.allowed), (outcome.best.x, outcome.allowed))
        problem = self.problem.reweighted(run.gain)
        best = when(
            run.balanced, lambda at: problem.remeasure(at, lost), outcome.best._replace(x=x)
        )
        return outcome._replace(best=best, allowed=allowed)

    def _review(self, search: _Search, end: State, outcome: Outcome, rounded: Array) -> Findings:
        run, past, best = search.run, search.found, outcome.best
        improved = ~end.notes.behind & ~run.balanced
        noise = self.problem.reweighted(run.gain).noise(best)
        converged = (end.outcome.status == int(CONVERGED)) & ~Temper.BOLD.holds(run.temper)
        converged &= improved & (end.at.p <= best.p + 2 * noise)
        unmoved = jnp.abs(end.notes.first_p - best.p) <= _FLAT * best.p
        curvature = jnp.where(improved, end.notes.curvature, past.curvature)
        return Findings(
            improved,
            settled=(past.settled & ~improved) | converged | Temper.CAREFUL.holds(run.temper),
            misled=past.misled | end.notes.misled,
            plateau=~improved & jnp.where(run.probing, unmoved, past.plateau),
            curvature=jnp.where(rounded, jnp.nan, curvature),
        )

    def _is_flat(self, search: _Search) -> Array:
        """The fraction is judged by the curvature seen on the way, or by a move as large as x."""
        best, curvature = search.outcome.best, search.found.curvature
        slope, gain = best.g + self.problem.blocked(best), self.problem.eps ** (1 / 3) * best.p
        flat = slope @ slope <= curvature * gain
        flat |= norm(slope * jnp.maximum(jnp.abs(best.x), 1)) <= gain
        return flat & ~jnp.isnan(curvature)
