"""The stepper and the policy that put sequential quadratic programming into the engine's loop."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select, when
from nlsfp_jax.engine.loop import Decision, Standing
from nlsfp_jax.engine.stepper import Proposal, Temper, Traits, Trial, Verdict
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.numerics import divide, largest, norm
from nlsfp_jax.problems.nlp import Task
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.sqp import funnel
from nlsfp_jax.sqp.direction import Plan, Setting, plan, sizes_of
from nlsfp_jax.sqp.monitor import Ledger, Situation, decide
from nlsfp_jax.status import RUNNING, Status, code

_BACKTRACK = 0.4
# A projection is offered to the verdict 1/eps to this power times sooner. It is well conditioned.
_EAGER = 0.2
_X_FLOOR = 1e-2  # Newton's steps are accurate relative to the largest variable, not to each.


class Extra(NamedTuple):
    value: Array
    slope: Array
    Jt: Array | None
    rows: Array  # the norms of the rows of J


class Memory(NamedTuple):
    plan: Plan
    length: Array  # the share of its step that is on trial
    standing: funnel.Standing
    objective: Array
    width: Array  # of the funnel
    peaks: Array  # the largest norm that each row of J has had
    ledger: Ledger


@dataclasses.dataclass(frozen=True)
class SQP:
    """The stepper. All its work is in `judge`, where the derivatives are at hand."""

    task: Task
    traits = Traits(sizes=True)

    def init(self, x: Array) -> Memory:
        zero, peaks = jnp.zeros((), x.dtype), jnp.zeros(self.task.problem.m, x.dtype)
        eager = 1.0 if self.task.target is None else self.task.problem.eps**-_EAGER
        blank, standing = Plan.none(x, peaks.size), funnel.Standing(zero, zero)
        return Memory(blank, zero, standing, zero + jnp.inf, zero, peaks, Ledger.blank(x, eager))

    def evaluate(self, x: Array) -> tuple[Iterate, Extra]:
        task, problem = self.task, self.task.problem
        if task.algebra == "dense":
            at, Jt = problem.linearise(x)
            rows = norm(Jt, 0)
        else:
            at, Jt, push = problem.evaluate(x), None, jax.linearize(problem.F, x)[1]
            rows = problem.Q.tame(row_norms(push, x))
        size = largest(x) if task.target is None else jnp.maximum(largest(x), largest(task.target))
        size = at.size + rows * size * (_X_FLOOR if Jt is not None else 1)
        value, slope = jax.value_and_grad(task.objective)(x)
        return at._replace(size=size), Extra(value, slope, Jt, problem.Q.pool(rows))

    def judge(self, memory: Memory, trial: Trial) -> Verdict:
        new, extra, restoring = trial.new, trial.extra, memory.plan.restoring
        steepness = extra.slope @ extra.slope + extra.rows @ extra.rows
        usable = jnp.isfinite(extra.value + steepness + largest(new.r))
        promise = memory.plan.promise
        promise = promise._replace(decrease=memory.length * promise.decrease)
        standing = _standing(trial, memory.peaks, restoring)
        good, width = funnel.judge(memory.width, memory.standing, standing, promise, restoring)
        accepted = trial.fresh | (good & usable)

        moved = self._arrive(
            memory, trial, jnp.where(trial.fresh, memory.width, width), accepted & usable
        )
        memory = select(accepted, moved, memory._replace(length=_BACKTRACK * memory.length))
        now = Situation(
            at=select(accepted, new.unsized(), trial.at),
            usable=usable | ~accepted,
            objective=memory.objective,
            violation=memory.standing.violation,
            width=memory.width,
            length=memory.length,
            tried=extra.value,
        )
        ledger, planned, width = decide(self.task.problem, memory.ledger, memory.plan, now)
        length = jnp.where(ledger.jump, 1, memory.length)
        memory = memory._replace(plan=planned, ledger=ledger, length=length, width=width)
        return Verdict(accepted, memory)

    def _arrive(self, memory: Memory, trial: Trial, width: Array, needed: Array) -> Memory:
        """The memory once the trial point is accepted, with the next step planned if `needed`."""
        new, extra, ledger, was_restoring = (
            trial.new,
            trial.extra,
            memory.ledger,
            memory.plan.restoring,
        )
        peaks = jnp.where(needed, jnp.maximum(memory.peaks, extra.rows), memory.peaks)
        violation = _standing(trial, peaks, was_restoring).violation
        restored = was_restoring & (trial.feasible | (violation <= ledger.goal))
        restoring, anew = was_restoring & ~restored, trial.fresh | restored
        setting = Setting(restoring, anew, memory.length, trial.feasible)
        planned = when(
            needed, lambda last: plan(self.task, new, extra[:3], last, setting), memory.plan
        )

        # The funnel opens to the size of x, narrows after restoration, and always holds the point.
        reach = norm(jnp.maximum(jnp.abs(new.x), sizes_of(self.task, new.x, extra.slope)))
        least = jnp.where(trial.fresh, 2 * violation + reach, violation)
        width = jnp.where(was_restoring, width, jnp.maximum(width, least))
        width = jnp.where(restored, jnp.maximum((width + violation) / 2, 2 * violation), width)

        standing = _standing(trial, peaks, restoring)
        ledger = ledger.begun(new.x, extra.value, extra.slope)
        ledger = ledger.stepped(planned, violation, memory.standing.value - standing.value, anew)
        return Memory(planned, jnp.ones_like(width), standing, extra.value, width, peaks, ledger)

    def propose(self, memory: Memory, at: Iterate, active: Array) -> Proposal:
        x = self.task.problem.C.project(at.x + memory.length * memory.plan.step)
        ended = memory.ledger.status != RUNNING
        return Proposal(x, ended, memory.plan.promise.decrease, 0, memory, {})


def _standing(trial: Trial, peaks: Array, restoring: Array) -> funnel.Standing:
    """A violated row that has had no slope yet stands for one unit of x."""
    new = trial.new
    violation = norm(jnp.where(peaks > 0, divide(new.r, peaks), jnp.sign(new.r)))
    return funnel.Standing(jnp.where(restoring, new.p, trial.extra.value), violation)


@dataclasses.dataclass(frozen=True)
class UntilOptimal:
    """The policy: the latest accepted point is the best, and the stepper says when to stop."""

    max_steps: Array
    temper = Temper.NORMAL
    wants_feasibility_only = False

    def start(self, x: Array) -> None:
        return None

    def compare(
        self, notes: None, best: Iterate, trial: Trial, verdict: Verdict
    ) -> tuple[Array, None]:
        return verdict.accepted, None

    def choose(self, notes: None, now: Standing, proposal: Proposal) -> Decision:
        status = code(now.steps >= self.max_steps, Status.MAX_STEPS, RUNNING)
        ledger = proposal.memory.ledger
        return Decision(proposal.x, ledger.jump, code(proposal.spent, ledger.status, status), None)
