"""A whole minimisation: runs of SQP, each of which ends with a point for the verdict."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.engine import candidates, confirmation, jumps
from nlsfp_jax.engine.loop import Loop, Outcome, State, unstarted
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.nlp import Task
from nlsfp_jax.sqp.polishing import polish
from nlsfp_jax.sqp.stepper import SQP, UntilOptimal
from nlsfp_jax.status import CANDIDATE, DIVERGING, RUNNING, Status, code
from nlsfp_jax.verdict import failure
from nlsfp_jax.verdict.feasible import within
from nlsfp_jax.verdict.optimal import Point

_MOST_REFUSALS = 6  # candidates that the verdict may turn down


class Minimum(NamedTuple):
    outcome: Outcome
    blocked: Array
    multipliers: Array
    optimality: Array
    singular: Array


class _Round(NamedTuple):
    state: State  # of the run
    found: Minimum
    refusals: Array


@dataclasses.dataclass(frozen=True)
class Search:
    """`unguarded` is `task` for the verdict. `is_sure(x, λ)` tells if its derivatives are true."""

    task: Task
    unguarded: Task
    is_sure: Callable[[Array, Array], Array]
    max_steps: Array
    observe: Callable[[Outcome], None] | None

    def __call__(self, x0: Array | None, rows: int) -> Minimum:
        problem = self.task.problem
        outcome = unstarted(problem, self._start(x0), rows)
        origin, zeros = outcome.best.x, jnp.zeros_like(outcome.allowed)
        none = Minimum(outcome, 0 * origin, zeros, outcome.best.p, zeros > 0)
        found = while_loop(
            lambda now: now.found.outcome.status == RUNNING,
            lambda now: self._advance(now, origin),
            _Round(self._loop().start(outcome), none, jnp.int32(0)),
        ).found

        best, status = found.outcome.best, found.outcome.status
        infeasible = ~within(problem, best, found.outcome.allowed)
        stalled, nonfinite = status == int(Status.STALLED), status == int(Status.NONFINITE)
        why, singular = failure.of_solve(problem, best, (stalled & infeasible) | nonfinite)
        status = code(stalled & infeasible, why, status)
        status = code(failure.has_empty_target(problem, best), Status.INVALID_SET, status)
        return found._replace(outcome=found.outcome._replace(status=status), singular=singular)

    def _loop(self, strictness: Array | float = 1.0) -> Loop:
        return Loop(self.task.problem, SQP(self.task), UntilOptimal(self.max_steps), strictness)

    def _start(self, x0: Array | None) -> Array:
        problem, target = self.task.problem, self.task.target
        if x0 is None or target is None:
            start = target if x0 is None else x0
            assert start is not None
            return start
        # A feasible z is its own answer.
        at = SQP(self.task).evaluate(problem.C.project(target))[0]
        return jnp.where(within(problem, at, candidates.threshold(problem, at)), target, x0)

    def _advance(self, now: _Round, origin: Array) -> _Round:
        loop = self._loop(jnp.maximum(now.state.memory.ledger.strictness, 1))
        end = loop.run(now.state, self.observe)
        outcome, plan, status = end.outcome, end.memory.plan, end.outcome.status
        multipliers = jnp.where(plan.restoring, 0, plan.multipliers)
        point = Point(outcome.best.x, plan.blocked, multipliers)
        ended = (status == int(Status.STALLED)) | (status == int(Status.MAX_STEPS))
        offered = (status == CANDIDATE) | ended
        verdict = polish(
            self.unguarded, outcome.best, point, offered, outcome.steps < self.max_steps
        )
        accurate = verdict.accurate & self.is_sure(verdict.at.x, verdict.multipliers)

        x, problem = outcome.best.x, self.task.problem
        ray = jnp.where(jnp.abs(x - origin) > problem.eps**0.5 * largest(x - origin), x - origin, 0)
        unbounded = failure.is_unbounded(problem, self.task.objective, x, ray, status == DIVERGING)

        refusals = now.refusals + count(status == CANDIDATE)
        again = (status < 0) & (refusals <= _MOST_REFUSALS)
        onward = code(outcome.steps < self.max_steps, RUNNING, Status.MAX_STEPS)
        status = code(status < 0, code(again, onward, Status.STALLED), status)
        status = code(accurate, Status.FEASIBLE, code(unbounded, Status.UNBOUNDED, status))
        outcome = confirmation.moved(outcome, verdict.at, verdict.allowed, accurate)._replace(
            status=status, evaluations=outcome.evaluations + verdict.steps
        )
        own = select(
            accurate,
            (verdict.blocked, verdict.multipliers, verdict.optimality),
            (plan.blocked, multipliers, plan.optimality),
        )
        # A point that is offered at once again is one from which the run has no way on.
        stuck = (end.outcome.status == CANDIDATE) & (status == RUNNING) & (refusals > 1)
        stuck &= jnp.all(x == now.found.outcome.best.x)
        away = when(stuck, lambda x: jumps.jump(problem.C, x, refusals * 0, refusals), x)
        state = end._replace(
            outcome=outcome,
            trial=away,
            fresh=jnp.bool_(True),
            memory=end.memory._replace(ledger=end.memory.ledger.resumed(end.outcome.status)),
        )
        return _Round(state, Minimum(outcome, *own, now.found.singular), refusals)
