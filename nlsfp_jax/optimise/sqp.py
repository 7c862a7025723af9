"""The stepper and the policy that put sequential quadratic programming into the engine's loop.

When steps stop being accepted at an infeasible point, the run *restores* feasibility: the same
steps minimise p instead. So an infeasible problem ends at a minimum of p, as it does in `solve`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when
from nlsfp_jax.engine import jumps
from nlsfp_jax.engine.loop import Decision
from nlsfp_jax.engine.problem import Iterate
from nlsfp_jax.engine.stepper import Proposal, Temper, Traits, Trial, Verdict
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.numerics import divide, largest, norm
from nlsfp_jax.optimise import funnel
from nlsfp_jax.optimise.curvature import Task
from nlsfp_jax.optimise.planning import Plan, Setting, plan, sizes_of
from nlsfp_jax.status import RUNNING, Status, code

_BACKTRACK = 0.4
_SHORTEST = 1e-7  # share of a step, below which it has failed
_RESTORED = 0.1  # share of the violation that may remain when restoration ends
_KICKS = 4  # jumps away from saddles and points with no derivative
_RESETS = 2  # fresh starts from a feasible point where the steps failed
# Steps in which the error or the violation must halve, unless the objective is still falling.
_PATIENCE, _NEAR_PATIENCE = 30, 3
_NEARLY = 1e2  # times the allowed error, which will do once rounding stops all progress
# x or the objective is unbounded once it has grown by 1/eps to this power: 4e19 in float64.
_DIVERGED = 1.25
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
    goal: Array  # the violation that ends restoration
    peaks: Array  # the largest norm that each row of J has had
    origin: Array  # the sizes of x and of the objective at the start
    idle: Array  # steps without progress
    marks: Array  # the least error and violation so far
    kicks: Array
    resets: Array
    jump: Array  # whether the next trial begins afresh
    status: Array


@dataclasses.dataclass(frozen=True)
class SQP:
    """The stepper. All its work is in `judge`, where the derivatives are at hand."""

    task: Task
    traits = Traits(sizes=True)

    def init(self, x: Array) -> Memory:
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        m = self.task.problem.m
        return Memory(
            Plan.none(x, m),
            zero,
            funnel.Standing(zero, zero),
            zero + jnp.inf,
            zero,
            zero,
            jnp.zeros(m, x.dtype),
            jnp.zeros(2, x.dtype),
            none,
            jnp.full(2, jnp.inf, x.dtype),
            none,
            none,
            jnp.bool_(False),
            none + RUNNING,
        )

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
        return at._replace(size=size), Extra(
            *jax.value_and_grad(task.objective)(x), Jt, problem.Q.pool(rows)
        )

    def judge(self, memory: Memory, trial: Trial) -> Verdict:
        new, extra, old = trial.new, trial.extra, memory.plan
        usable = jnp.isfinite(
            extra.value + extra.slope @ extra.slope + jnp.sum(extra.rows**2) + largest(new.r)
        )
        peaks = jnp.where(trial.fresh & usable, jnp.maximum(memory.peaks, extra.rows), memory.peaks)
        # A row that has had no slope yet stands for one unit of x.
        violation = norm(jnp.where(peaks > 0, divide(new.r, peaks), jnp.sign(new.r)))
        standing = funnel.Standing(jnp.where(old.restoring, new.p, extra.value), violation)
        promise = old.promise._replace(decrease=memory.length * old.promise.decrease)
        accepted, width = funnel.judge(
            memory.width, memory.standing, standing, promise, old.restoring
        )
        accepted = trial.fresh | (accepted & usable)
        reach = norm(jnp.maximum(jnp.abs(new.x), sizes_of(self.task, new.x, extra.slope)))
        wide = 2 * violation + reach
        width = jnp.where(trial.fresh & ~old.restoring, jnp.maximum(wide, memory.width), width)

        restored = old.restoring & (trial.feasible | (violation <= memory.goal))
        setting = Setting(
            old.restoring & ~restored, trial.fresh | restored, memory.length, trial.feasible
        )
        planned = when(
            accepted & usable, lambda old: plan(self.task, new, extra[:3], old, setting), old
        )
        peaks = jnp.where(usable, jnp.maximum(peaks, extra.rows), peaks)
        violation = norm(jnp.where(peaks > 0, divide(new.r, peaks), jnp.sign(new.r)))
        value = jnp.where(setting.restoring, new.p, extra.value)
        moved = memory._replace(
            plan=planned,
            length=jnp.ones_like(violation),
            standing=funnel.Standing(value, violation),
            objective=extra.value,
            width=jnp.where(
                restored,
                jnp.maximum((width + violation) / 2, 2 * violation),
                jnp.where(setting.restoring, width, jnp.maximum(width, violation)),
            ),
            peaks=peaks,
            origin=jnp.where(memory.origin > 0, memory.origin, _sizes(new.x, extra)),
            **self._progress(memory, planned, funnel.Standing(value, violation), setting),
        )
        memory = select(accepted, moved, memory._replace(length=_BACKTRACK * memory.length))
        memory = self._decide(
            memory, select(accepted, new.unsized(), trial.at), usable | ~accepted, extra.value
        )
        return Verdict(accepted, memory)

    def _progress(
        self, memory: Memory, planned: Plan, standing: funnel.Standing, setting: Setting
    ) -> dict[str, Any]:
        measures = jnp.stack(
            [planned.error, jnp.where(setting.feasible, jnp.inf, standing.violation)]
        )
        marks = jnp.where(setting.anew, jnp.inf, memory.marks)
        halved = measures < marks / 2
        fall = memory.standing.value - standing.value
        falling = fall > memory.plan.promise.noise * _NEARLY
        idle = jnp.where(jnp.any(halved), 0, memory.idle + count(~falling))
        return {"idle": idle, "marks": jnp.where(halved, measures, marks)}

    def _decide(self, memory: Memory, at: Iterate, usable: Array, tried: Array) -> Memory:
        """End the run, restore feasibility, jump, or go on."""
        plan, eps = memory.plan, self.task.problem.eps
        feasible, restoring = plan.feasible & usable, plan.restoring
        failed = (
            (memory.length < _SHORTEST)
            | (memory.idle >= _PATIENCE)
            | ~jnp.isfinite(largest(plan.step))
        )
        near = (plan.error <= _NEARLY) & (failed | (memory.idle >= _NEAR_PATIENCE))
        critical = ((plan.error <= 1) | near) & (feasible | restoring) & usable
        kick = ((critical & plan.saddle) | (~usable & jnp.isfinite(at.p))) & (memory.kicks < _KICKS)
        stuck = (failed | near) & ~critical & usable
        restore = stuck & ~feasible & ~restoring
        reset = stuck & feasible & (memory.resets < _RESETS)
        extent = jnp.stack([largest(at.x), -memory.objective])
        diverged = (
            jnp.any((extent > memory.origin * eps**-_DIVERGED) & (memory.origin > 0)) & ~restoring
        )
        diverged &= memory.standing.violation <= eps**0.5 * largest(at.x)

        status = code(stuck & ~restore & ~reset, Status.STALLED, RUNNING)
        status = code(critical, code(restoring, Status.STATIONARY, Status.FEASIBLE), status)
        status = code(
            diverged | (feasible & (tried == -jnp.inf) & (memory.length < _SHORTEST)),
            Status.UNBOUNDED,
            status,
        )
        status = code(kick, RUNNING, code(usable, status, Status.NONFINITE))
        away = jumps.jump(self.task.problem.C, at.x, memory.kicks % jumps.PROBES, memory.kicks)
        plan = plan._replace(
            step=jnp.where(kick, away - at.x, jnp.where(restore | reset, 0, plan.step)),
            restoring=restoring | restore,
            forces=jnp.where(restore | reset, 0, plan.forces),
        )
        jump = kick | restore | reset
        return memory._replace(
            plan=plan,
            length=jnp.where(jump, 1, memory.length),
            goal=jnp.where(
                restore,
                _RESTORED * jnp.minimum(memory.standing.violation, memory.width),
                memory.goal,
            ),
            kicks=memory.kicks + count(kick),
            resets=memory.resets + count(reset),
            jump=jump,
            status=status,
        )

    def propose(self, memory: Memory, at: Iterate, active: Array) -> Proposal:
        x = self.task.problem.C.project(at.x + memory.length * memory.plan.step)
        return Proposal(x, memory.status != RUNNING, memory.plan.promise.decrease, 0, memory, {})


def _sizes(x: Array, extra: Extra) -> Array:
    size = jnp.maximum(largest(x), 1)
    return jnp.stack([size, jnp.maximum(jnp.abs(extra.value) + size * largest(extra.slope), 1)])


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

    def choose(self, notes: None, at: Iterate, proposal: Proposal, steps: Array) -> Decision:
        status = code(steps >= self.max_steps, Status.MAX_STEPS, RUNNING)
        memory = proposal.memory
        return Decision(proposal.x, memory.jump, code(proposal.spent, memory.status, status), None)
