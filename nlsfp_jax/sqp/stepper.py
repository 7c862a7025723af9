"""The stepper and the policy that put sequential quadratic programming into the engine's loop."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import select, when
from nlsfp_jax.engine.candidates import accuracy
from nlsfp_jax.engine.loop import Decision, Position
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.stepper import Acceptance, Proposal, StepMode, Traits, Trial
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.numerics import divide, largest, norm
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sqp import funnel
from nlsfp_jax.sqp.direction import Arrival, Direction, compute
from nlsfp_jax.sqp.monitor import LineSearch, Monitor, decide
from nlsfp_jax.sqp.quasi_newton import Secants
from nlsfp_jax.sqp.scaling import Evaluation, sizes_of
from nlsfp_jax.sqp.subproblem import Iteration
from nlsfp_jax.status import CANDIDATE, RUNNING, UNMET, Status, code

_BACKTRACK = 0.4
# A projection is offered to the verdict 1/eps to this power times sooner. It is well conditioned.
# So is the point of a quasi-Newton run, which gains digits far more slowly than polishing does.
_EAGER = 0.2
_X_FLOOR = 1e-2  # Newton's steps are accurate relative to the largest variable, not to each.


class SQPMemory(NamedTuple):
    direction: Direction
    length: Array  # the share of its step that is on trial
    pair: funnel.FilterPair  # of the last accepted point
    objective: Array
    width: Array  # of the funnel
    peaks: Array  # the largest norm that each row of J has had
    monitor: Monitor
    secants: Secants | None

    def holding(self, pending: Iteration | None) -> "SQPMemory":
        return self._replace(direction=self.direction._replace(pending=pending))

    def warmed(self, multipliers: Array) -> "SQPMemory":
        """As if a step had just found these multipliers."""
        known = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
        duals = jnp.concatenate([jnp.zeros_like(self.direction.step), known])
        return self._replace(direction=self.direction._replace(duals=duals))

    def at(self, multipliers: Array) -> "SQPMemory":
        """As if a run had ended with them."""
        direction = self.warmed(multipliers).direction
        optimality = direction.optimality._replace(multipliers=multipliers)
        return self._replace(direction=direction._replace(optimality=optimality))


@dataclasses.dataclass(frozen=True)
class SQP:
    """The stepper. All its work is in `judge`, where the derivatives are at hand."""

    nlp: NLP
    traits = Traits(sizes=True)

    @property
    def strictness(self) -> float:
        """Multiplies the errors at which a run first offers a point to the verdict."""
        early = self.nlp.target is not None or self.nlp.algebra == "quasi-newton"
        return self.nlp.problem.eps**-_EAGER if early else 1.0

    def init(self, x: Array) -> SQPMemory:
        zero, peaks = jnp.zeros((), x.dtype), jnp.zeros(self.nlp.problem.m, x.dtype)
        blank, pair = Direction.none(self.nlp, x), funnel.FilterPair(zero, zero)
        return SQPMemory(
            direction=blank,
            length=zero,
            pair=pair,
            objective=zero + jnp.inf,
            width=zero,
            peaks=peaks,
            monitor=Monitor.blank(x, self.strictness),
            secants=Secants.none(x, peaks.size) if self.nlp.algebra == "quasi-newton" else None,
        )

    def evaluate(self, x: Array) -> tuple[Iterate, Evaluation]:
        nlp, problem = self.nlp, self.nlp.problem
        if nlp.algebra in ("dense", "quasi-newton"):
            at, Jt = problem.linearise(x)
            rows = norm(Jt, 0)
        else:
            at, Jt, push = problem.evaluate(x), None, jax.linearize(problem.F, x)[1]
            rows = problem.Q.mask_free(row_norms(push, x))
        size = largest(x) if nlp.target is None else jnp.maximum(largest(x), largest(nlp.target))
        size = at.size + rows * size * (_X_FLOOR if Jt is not None else 1)
        value, slope = jax.value_and_grad(nlp.objective)(x)
        return at._replace(size=size), Evaluation(
            objective=value, slope=slope, Jt=Jt, rows=problem.Q.block_max(rows)
        )

    def judge(self, memory: SQPMemory, trial: Trial) -> Acceptance:
        new, values, restoring = trial.new, trial.extra, memory.direction.restoring
        steepness = values.slope @ values.slope + values.rows @ values.rows
        usable = jnp.isfinite(values.objective + steepness + largest(new.r))
        prediction = memory.direction.prediction
        prediction = prediction._replace(decrease=memory.length * prediction.decrease)
        pair = _filter_pair(self.nlp.problem, trial, memory.peaks, memory.direction)
        overshot = funnel.overshoots(trial.at, new, memory.direction.image, memory.peaks)
        good, width = funnel.judge(memory.width, memory.pair, pair, prediction, restoring, overshot)
        # A final step is exact, or too short for the funnel to judge.
        accepted = trial.fresh | ((good | memory.direction.final) & usable)

        width = jnp.where(trial.fresh, memory.width, width)
        moved = self._arrive(memory, trial, width, accepted & usable & trial.running)
        memory = select(accepted, moved, memory._replace(length=_BACKTRACK * memory.length))
        now = LineSearch(
            at=select(accepted, new.unsized(), trial.at),
            usable=usable | ~accepted,
            objective=memory.objective,
            violation=memory.pair.violation,
            width=memory.width,
            length=memory.length,
            tried=values.objective,
            rows=jnp.where(usable & (values.rows > 0), values.rows, memory.peaks),
        )
        monitor, direction, width = decide(self.nlp.problem, memory.monitor, memory.direction, now)
        length = jnp.where(monitor.fresh, 1, memory.length)
        memory = memory._replace(direction=direction, monitor=monitor, length=length, width=width)
        return Acceptance(accepted, memory)

    def _arrive(self, memory: SQPMemory, trial: Trial, width: Array, needed: Array) -> SQPMemory:
        """The memory once the trial point is accepted, with the next direction if `needed`."""
        new, values, monitor = trial.new, trial.extra, memory.monitor
        was_restoring = memory.direction.restoring
        peaks = jnp.where(needed, jnp.maximum(memory.peaks, values.rows), memory.peaks)
        violation = _filter_pair(self.nlp.problem, trial, peaks, memory.direction).violation
        restored = was_restoring & (trial.feasible | (violation <= monitor.goal))
        restoring, anew = was_restoring & ~restored, trial.fresh | restored
        how = Arrival(restoring=restoring, anew=anew, length=memory.length, feasible=trial.feasible)
        if memory.secants is not None:
            multipliers = memory.direction.duals[new.x.size :]
            secants = memory.secants.moved(new.x, values.slope, values.Jt, multipliers, ~anew)
            values = values._replace(secants=secants)
        direction = when(
            needed, lambda last: compute(self.nlp, new, values, last, how), memory.direction
        )

        # The funnel opens to the size of x, narrows after restoration, and always holds the point.
        extent = norm(jnp.maximum(jnp.abs(new.x), sizes_of(self.nlp, new.x, values.slope)))
        least = jnp.where(trial.fresh, 2 * violation + extent, violation)
        width = jnp.where(was_restoring, width, jnp.maximum(width, least))
        width = jnp.where(restored, jnp.maximum((width + violation) / 2, 2 * violation), width)

        pair = _filter_pair(self.nlp.problem, trial, peaks, direction)
        monitor = monitor.begun(new.x, values.objective, values.slope)
        monitor = monitor.stepped(direction, violation, memory.pair.value - pair.value, anew)
        return SQPMemory(
            direction=direction,
            length=jnp.ones_like(width),
            pair=pair,
            objective=values.objective,
            width=width,
            peaks=peaks,
            monitor=monitor,
            secants=values.secants,
        )

    def propose(self, memory: SQPMemory, at: Iterate, active: Array) -> Proposal:
        x = self.nlp.problem.C.project(at.x + memory.length * memory.direction.step)
        ended = memory.monitor.status != RUNNING
        return Proposal(
            x=x,
            exhausted=ended,
            decrease=memory.direction.prediction.decrease,
            evaluations=0,
            memory=memory,
            notes={},
        )


def _filter_pair(
    problem: Problem, trial: Trial, peaks: Array, direction: Direction
) -> funnel.FilterPair:
    """A violated row that has had no slope yet stands for one unit of x."""
    new = trial.new
    violation = norm(jnp.where(peaks > 0, divide(new.r, peaks), jnp.sign(new.r)))
    p = problem.reweighted(direction.weights).merit(new.r)
    return funnel.FilterPair(jnp.where(direction.restoring, p, trial.extra.objective), violation)


@dataclasses.dataclass(frozen=True)
class SQPPolicy:
    """The policy: the latest accepted point is the best, and the stepper says when to stop."""

    problem: Problem
    max_steps: Array
    pause_at: int | None = None  # the step at which a run that is still infeasible ends as UNMET
    wants_feasibility_only = False

    def mode(self, notes: object) -> StepMode:
        return StepMode.NORMAL

    def plain(self, notes: object, at: Iterate) -> Iterate:
        return at

    def start(self, outcome: Outcome) -> Array:
        """Its notes are the largest that x has been, or −1 while zero is on trial."""
        return largest(outcome.best.x)

    def compare(
        self, peak: Array, best: Iterate, trial: Trial, verdict: Acceptance
    ) -> tuple[Array, Array]:
        return verdict.accepted, peak

    def choose(self, peak: Array, now: Position, proposal: Proposal) -> Decision:
        status = code(now.steps >= self.max_steps, Status.MAX_STEPS, RUNNING)
        if self.pause_at is not None:
            due = (now.steps == self.pause_at) & ~proposal.memory.direction.feasible
            status = code(due & (status == RUNNING), UNMET, status)
        monitor = proposal.memory.monitor
        trial, size = proposal.x, largest(proposal.x)
        # Constraints that meet at zero, as at the tip of a cone, are never met in proportion.
        if not self.problem.Q.is_whole:
            vanished = size < float(accuracy(np.array(self.problem.eps))) * peak
            trial = when(vanished, lambda x: self.problem.C.project(0 * x), trial)
            reached = jnp.all(now.at.x == 0) & proposal.memory.direction.feasible
            status = code((peak < 0) & reached, CANDIDATE, status)
            peak = jnp.where(vanished, -1, jnp.maximum(peak, largest(now.at.x)))
        return Decision(
            trial=trial,
            fresh=monitor.fresh,
            status=code(proposal.exhausted, monitor.status, status),
            notes=peak,
        )
