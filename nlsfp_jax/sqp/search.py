"""A whole minimisation: runs of SQP, each of which ends with a point for the verdict."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.engine import candidates, confirmation, convex, jumps
from nlsfp_jax.engine.loop import Loop, State
from nlsfp_jax.engine.outcome import Outcome, unstarted
from nlsfp_jax.engine.restarts import Restarts
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.sqp.matrices import polish_in_units
from nlsfp_jax.sqp.opening import opened
from nlsfp_jax.sqp.stepper import SQP, SQPPolicy
from nlsfp_jax.status import CANDIDATE, DIVERGING, RUNNING, UNMET, Status, code
from nlsfp_jax.verdict import failure
from nlsfp_jax.verdict.feasible import within
from nlsfp_jax.verdict.optimal import KKTPoint

_MOST_REFUSALS = 6  # candidates that the verdict may turn down
_FAR = 0.25  # x is far out once it has grown by 1/eps to this power.
_PAUSE = 12  # steps. Linear constraints that can be met nearly always are by then.
_CUMULATIVE = ("steps", "evaluations", "history")  # over restarts


class Minimum(NamedTuple):
    """The last three are as in `Solution`."""

    outcome: Outcome
    blocked: Array
    multipliers: Array
    optimality: Array

    @classmethod
    def none(cls, outcome: Outcome) -> "Minimum":
        return cls(outcome, 0 * outcome.best.x, jnp.zeros_like(outcome.allowed), outcome.best.p)


class _Round(NamedTuple):
    state: State  # in which the next run begins
    found: Minimum
    refusals: Array


@dataclasses.dataclass(frozen=True)
class Search:
    """`unguarded` is `nlp` for the verdict. `is_sure(x, λ)` tells if its derivatives are true."""

    nlp: NLP
    unguarded: NLP
    is_sure: Callable[[Array, Array], Array]
    max_steps: Array
    observe: Callable[[Outcome], None] | None
    opens: bool  # whether quasi-Newton steps come first

    def __call__(
        self, x0: Array | None, multipliers: Array | None, restarts: Restarts | None, rows: int
    ) -> Minimum:
        """The first success, or else the failure with the least violation."""
        problem = self.nlp.problem
        first = unstarted(problem, self._start(x0), rows)
        if restarts is None:
            return self._from(first, multipliers)

        def attempt(carry: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
            number, last = carry[0], carry[1].outcome
            again = number > 0
            drawn = restarts.draw(problem.C, first.best.x, number)
            outcome = first._replace(
                best=first.best._replace(x=jnp.where(again, drawn, first.best.x)),
                steps=last.steps + count(again),
                evaluations=last.evaluations,
                history=last.history,
            )
            budget = jnp.maximum(self.max_steps + outcome.steps, self.max_steps)  # It may overflow.
            warm = None if multipliers is None else jnp.where(again, 0, multipliers)
            new = dataclasses.replace(self, max_steps=budget)._from(outcome, warm)
            worse = again & ~_is_final(new.outcome) & ~(new.outcome.best.p < last.best.p)
            kept = select(worse & ~jnp.isnan(last.best.p), carry[1], new)
            counts = {name: getattr(new.outcome, name) for name in _CUMULATIVE}
            return number + 1, kept._replace(outcome=kept.outcome._replace(**counts))

        def unfinished(carry: tuple[Array, Minimum]) -> Array:
            return (carry[0] <= restarts.most) & ((carry[0] == 0) | ~_is_final(carry[1].outcome))

        return while_loop(unfinished, attempt, (jnp.int32(0), Minimum.none(first)))[1]

    def _from(self, outcome: Outcome, multipliers: Array | None) -> Minimum:
        origin, state = outcome.best.x, self._loop().start(outcome)
        if multipliers is not None:
            state = state._replace(memory=state.memory.warmed(multipliers))
        if self.opens:
            state = opened(self.nlp, state, self.max_steps, self.observe)
        found = while_loop(
            lambda now: now.found.outcome.status == RUNNING,
            lambda now: self._advance(now, origin),
            _Round(state, Minimum.none(outcome), jnp.int32(0)),
        ).found
        return found._replace(outcome=self._diagnosed(found.outcome))

    def _loop(self, strictness: Array | float = 1.0) -> Loop:
        problem = self.nlp.problem
        policy = SQPPolicy(problem, self.max_steps, _PAUSE if convex.is_suited(problem) else None)
        return Loop(problem, SQP(self.nlp), policy, strictness=strictness)

    def _start(self, x0: Array | None) -> Array:
        problem, target = self.nlp.problem, self.nlp.target
        if x0 is None or target is None:
            start = target if x0 is None else x0
            assert start is not None
            return start
        # A feasible z is its own answer.
        at = SQP(self.nlp).evaluate(problem.C.project(target))[0]
        return jnp.where(within(problem, at, candidates.threshold(problem, at)), target, x0)

    def _advance(self, now: _Round, origin: Array) -> _Round:
        """One run, and the verdict on its last point."""
        loop = self._loop(jnp.maximum(now.state.memory.monitor.strictness, 1))
        end = loop.run(now.state, self.observe)
        found, beaten, lower = self._submit(end, origin)
        offered = (end.outcome.status == CANDIDATE) | beaten
        if convex.is_suited(self.nlp.problem):
            found = found._replace(outcome=self._unless_infeasible(found.outcome))

        refusals, status = now.refusals + count(offered), found.outcome.status
        onward = code(end.outcome.steps < self.max_steps, RUNNING, Status.MAX_STEPS)
        status = code(status < 0, code(refusals <= _MOST_REFUSALS, onward, Status.STALLED), status)
        found = found._replace(outcome=found.outcome._replace(status=status))

        # If the same point is offered twice, the run has no way on from it, and must jump.
        x, C = end.outcome.best.x, self.nlp.problem.C
        stuck = offered & (status == RUNNING) & (refusals > 1)
        stuck &= jnp.all(x == now.found.outcome.best.x) & ~beaten
        x, ended = jnp.where(beaten, lower, x), code(beaten, RUNNING, end.outcome.status)
        state = end._replace(
            outcome=found.outcome,
            trial=when(stuck, lambda x: jumps.jump(C, x, refusals * 0, refusals), x),
            fresh=jnp.bool_(True),
            memory=end.memory._replace(monitor=end.memory.monitor.resumed(ended)),
        )
        return _Round(state, found, refusals)

    def _submit(self, end: State, origin: Array) -> tuple[Minimum, Array, Array]:
        """FEASIBLE or UNBOUNDED if the verdict says so, and else the status that the run gave.

        Also whether the point met the KKT conditions but was beaten, and by which point.
        """
        outcome, direction, status = end.outcome, end.memory.direction, end.outcome.status
        x, estimate = outcome.best.x, direction.optimality
        multipliers = jnp.where(direction.restoring, 0, estimate.multipliers)
        ended = (status == int(Status.STALLED)) | (status == int(Status.MAX_STEPS))
        polished = polish_in_units(
            dataclasses.replace(self.unguarded, far=self._far(origin)),
            outcome.best,
            KKTPoint(x, estimate.blocked, multipliers),
            needed=(status == CANDIDATE) | ended,
            may_move=outcome.steps < self.max_steps,
        )
        beaten = polished.accurate & jnp.any(polished.lower != polished.at.x)
        accurate = polished.accurate & ~beaten & self.is_sure(polished.at.x, polished.multipliers)
        unbounded = self._is_unbounded(x, origin, status == DIVERGING)
        status = code(beaten, CANDIDATE, status)
        outcome = confirmation.moved(outcome, polished.at, polished.allowed, accurate)._replace(
            status=code(accurate, Status.FEASIBLE, code(unbounded, Status.UNBOUNDED, status)),
            evaluations=outcome.evaluations + polished.steps,
        )
        verified = (polished.blocked, polished.multipliers, polished.optimality)
        estimated = (estimate.blocked, multipliers, estimate.residual)
        return Minimum(outcome, *select(accurate, verified, estimated)), beaten, polished.lower

    def _is_unbounded(self, x: Array, origin: Array, needed: Array) -> Array | bool:
        nlp, way = self.nlp, x - origin
        ray = jnp.where(jnp.abs(way) > nlp.problem.eps**0.5 * largest(way), way, 0)
        return nlp.target is None and failure.is_unbounded(
            nlp.problem, nlp.objective, x, ray, needed
        )

    def _far(self, origin: Array) -> Array | None:
        """A projection and a quadratic programme attain their infimum. Matrices change units."""
        nlp, problem = self.nlp, self.nlp.problem
        if (
            nlp.target is not None
            or (nlp.is_quadratic and problem.has_boxes)
            or problem.has_matrices
        ):
            return None
        return problem.eps**-_FAR * jnp.maximum(largest(origin), 1)

    def _unless_infeasible(self, outcome: Outcome) -> Outcome:
        """A convex problem whose constraints conflict ends at once, at the minimum of p."""
        problem, status = self.nlp.problem, outcome.status
        stalled = (status == int(Status.STALLED)) & ~within(problem, outcome.best, outcome.allowed)
        x, _, conflict = convex.least_p(problem, outcome.best, stalled | (status == UNMET))
        at = when(conflict, lambda _: problem.evaluate(x).unsized(), outcome.best)
        outcome = confirmation.moved(outcome, at, outcome.allowed, conflict)
        return outcome._replace(status=code(conflict, Status.STALLED, status))

    def _diagnosed(self, outcome: Outcome) -> Outcome:
        """A search that stalled at an infeasible point gets the status that `solve` would give."""
        problem, best, status = self.nlp.problem, outcome.best, outcome.status
        stalled = status == int(Status.STALLED)
        infeasible = when(stalled, lambda _: failure.is_violated(problem, best), stalled)
        why, singular = failure.of_solve(
            problem, best, infeasible | (status == int(Status.NONFINITE))
        )
        status = code(infeasible, why, status)
        status = code(failure.has_empty_target(problem, best), Status.INVALID_SET, status)
        return outcome._replace(status=status, singular=singular)


def _is_final(outcome: Outcome) -> Array:
    """Whether no other start could change the status."""
    final = (Status.FEASIBLE, Status.UNBOUNDED, Status.INVALID_SET)
    return jnp.isin(outcome.status, jnp.array(final, jnp.int32))
