"""After each trial of a minimisation: end, restore feasibility, jump, or go on.

When steps stop being accepted at an infeasible point, the run *restores* feasibility: the same
steps minimise p instead. So an infeasible problem ends at a minimum of p, as it does in `solve`.
If the run has been at a point far better than that minimum, it *retreats* there instead, and goes
on in a narrower funnel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine import jumps
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sqp.direction import Plan
from nlsfp_jax.status import CANDIDATE, DIVERGING, RUNNING, Status, code

_SHORTEST = 1e-7  # share of a step, below which it has failed
_RESTORED = 0.1  # share of the violation that may remain when restoration ends
_KICKS = 4  # jumps away from saddles and points with no derivative
_RESETS = 2  # retreats
# Steps in which the error or the violation must halve, unless the objective is still falling.
_PATIENCE, _NEAR_PATIENCE = 30, 3
_NEARLY = 1e2  # times the error at which a point is offered. A run that idles there offers it too.
# The verdict looks for a ray once x or the objective has grown by 1/eps to this power.
_DIVERGED = 1.25
_STRICTER = 1e-2


class Situation(NamedTuple):
    """Where a run stands."""

    at: Iterate
    usable: Array  # whether everything is finite there
    objective: Array
    violation: Array
    width: Array  # of the funnel
    length: Array  # the share of the step that is to be tried next
    tried: Array  # the objective at the last trial


class Ledger(NamedTuple):
    origin: Array  # the sizes of x and of the objective at the start
    marks: Array  # the error and the violation when each last halved
    strictness: Array  # the error at which a point is offered
    goal: Array  # the violation that ends restoration
    haven: Array  # the point with the least p so far,
    least: Array  # and that p
    idle: Array  # steps without progress
    kicks: Array
    resets: Array
    jump: Array  # whether the next trial begins afresh
    status: Array

    @classmethod
    def blank(cls, x: Array, strictness: float) -> "Ledger":
        pair, none = jnp.zeros(2, x.dtype), jnp.int32(0)
        never, counts = pair + jnp.inf, (none, none, none)
        return cls(
            pair,
            never,
            pair[0] + strictness,
            pair[0],
            x,
            never[0],
            *counts,
            none > 0,
            none + RUNNING,
        )

    def begun(self, x: Array, objective: Array, slope: Array) -> "Ledger":
        size = jnp.maximum(largest(x), 1)
        sizes = jnp.stack([size, jnp.maximum(jnp.abs(objective) + size * largest(slope), 1)])
        return self._replace(origin=jnp.where(self.origin > 0, self.origin, sizes))

    def resumed(self, status: Array) -> "Ledger":
        """After the verdict has turned down a point that was offered with this status."""
        origin = jnp.where(status == DIVERGING, 0, self.origin)
        patience = jnp.where(
            status == DIVERGING, self.strictness, jnp.minimum(_STRICTER * self.strictness, 1)
        )
        return self._replace(origin=origin, strictness=patience, status=0 * status + RUNNING)

    def stepped(self, plan: Plan, violation: Array, fall: Array, anew: Array) -> "Ledger":
        """After an accepted step, which lowered the value by `fall`."""
        measures = jnp.stack([plan.error, jnp.where(plan.feasible, jnp.inf, violation)])
        marks = jnp.where(anew, jnp.inf, self.marks)
        halved, falling = measures < marks / 2, fall > _NEARLY * plan.promise.noise
        idle = jnp.where(jnp.any(halved), 0, self.idle + count(~falling))
        return self._replace(idle=idle, marks=jnp.where(halved, measures, marks))


def decide(
    problem: Problem, ledger: Ledger, plan: Plan, now: Situation
) -> tuple[Ledger, Plan, Array]:
    """The ledger, the plan and the width of the funnel to go on with."""
    x, usable, restoring = now.at.x, now.usable, plan.restoring
    feasible, exhausted = plan.feasible & usable, now.length < _SHORTEST
    failed = exhausted | (ledger.idle >= _PATIENCE) | ~jnp.isfinite(largest(plan.step))
    near = (plan.error <= _NEARLY * ledger.strictness) & (failed | (ledger.idle >= _NEAR_PATIENCE))
    critical = ((plan.error <= ledger.strictness) | near) & (feasible | restoring) & usable
    stuck = (failed | near) & ~critical & usable

    retreat = restoring & (critical | stuck) & (ledger.least < _RESTORED * now.at.p)
    retreat &= ledger.resets < _RESETS
    kick = (critical & plan.saddle) | (~usable & jnp.isfinite(now.at.p))
    kick &= (ledger.kicks < _KICKS) & ~retreat
    restore = stuck & ~feasible & ~restoring

    limits = ledger.origin * problem.eps**-_DIVERGED
    huge = jnp.any((jnp.stack([largest(x), -now.objective]) > limits) & (limits > 0))
    unbounded = huge & ~restoring & (now.violation <= problem.eps**0.5 * largest(x))
    unbounded |= feasible & exhausted & (now.tried == -jnp.inf)

    status = code(stuck & ~restore, code(restoring, Status.STALLED, CANDIDATE), RUNNING)
    status = code(critical, code(restoring, Status.STALLED, CANDIDATE), status)
    status = code(usable, code(unbounded, DIVERGING, status), Status.NONFINITE)
    away = jumps.jump(problem.C, x, ledger.kicks % jumps.PROBES, ledger.kicks)
    away, safer = jnp.where(retreat, ledger.haven, away), usable & (now.at.p <= ledger.least)
    plan = plan._replace(
        step=jnp.where(kick | retreat, away - x, jnp.where(restore, 0, plan.step)),
        restoring=restoring | restore,
        forces=jnp.where(restore, 0, plan.forces),
    )
    ledger = ledger._replace(
        goal=jnp.where(restore, _RESTORED * jnp.minimum(now.violation, now.width), ledger.goal),
        haven=jnp.where(safer, x, ledger.haven),
        least=jnp.where(safer, now.at.p, ledger.least),
        kicks=ledger.kicks + count(kick),
        resets=ledger.resets + count(retreat),
        jump=kick | restore | retreat,
        status=code(kick | retreat, RUNNING, status),
    )
    return ledger, plan, jnp.where(retreat, ledger.goal, now.width)
