"""A whole minimisation: runs of SQP, each of which ends with a point for the verdict."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.engine import candidates, confirmation, convex, jumps
from nlsfp_jax.engine.job import Job
from nlsfp_jax.engine.loop import Loop, State
from nlsfp_jax.engine.outcome import Outcome, unstarted
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.sqp.matrices import need_units, polish_in_units
from nlsfp_jax.sqp.opening import opened
from nlsfp_jax.sqp.polishing import Polished, Polishing, polish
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


class Attempt(NamedTuple):
    """The search from one start."""

    number: Array  # of restarts so far
    origin: Array
    max_steps: Array
    state: State
    found: Minimum  # by the last run; RUNNING until the search is over
    refusals: Array
    kept: Minimum | None  # the best of the earlier starts, if there may be any
    polishing: Polishing | None  # in a pool, where it may take several rounds

    @property
    def is_over(self) -> Array:
        return self.found.outcome.status != RUNNING


@dataclasses.dataclass(frozen=True)
class Search:
    """The stages of one job. A pool calls them for all its lanes at once.

    `unguarded` is `nlp` for the verdict. `is_sure(x, λ)` tells if its derivatives are true.
    """

    job: Job
    rows: int  # of history
    nlp: NLP
    unguarded: NLP
    is_sure: Callable[[Array, Array], Array]
    observe: Callable[[Outcome], None] | None
    opens: bool  # whether quasi-Newton steps come first

    def solve(self) -> Minimum:
        """The first success, or else the failure with the least violation."""

        def advance(now: Attempt) -> Attempt:
            state = now.state
            if self.opens:
                begin = functools.partial(opened, self.nlp, now.max_steps, self.observe)
                state = when(state.first, begin, state)
            return self.judged(now._replace(state=self._loop(now).run(state, self.observe)))

        return self.diagnosed(while_loop(lambda now: ~now.is_over, advance, self.first()).found)

    def first(self) -> Attempt:
        outcome = unstarted(self.nlp.problem, self._start(), self.rows)
        now, guess = self._begun(outcome, self.job.multipliers, self.job.max_steps), self.job.guess
        if guess is None:
            return now
        outcome = outcome._replace(status=count(CANDIDATE), best=outcome.best._replace(x=guess.x))
        state = now.state._replace(outcome=outcome, memory=now.state.memory.at(guess.multipliers))
        offered = guess.is_near & now.state.running & (now.max_steps > 0)
        return now._replace(state=select(offered, state, now.state))

    def guessed(self) -> Minimum:
        """A success if the guess needs no more than one Newton step, and else no answer."""
        now = self.first()
        outcome, near = now.state.outcome, now.state.outcome.status == CANDIDATE

        def confirmed(_: Minimum) -> Minimum:
            point = _offered(now.state)
            found = polish(self.unguarded, outcome.best, point, near, near, brief=True).result
            accurate = found.accurate & self.is_sure(found.at.x, found.multipliers)
            new = _polished(outcome, found, accurate)
            return Minimum(new, found.blocked, found.multipliers, found.optimality)

        return seldom(near, confirmed, now.found, self.nlp.entries)

    def step(self, now: Attempt) -> State:
        """In a pool. A lane stays where it is while its QP is pending.

        So does one whose run has ended, since the verdict needs its last direction.
        """
        old, new = now.state, self._loop(now).step(now.state)
        pending = select(old.running, new.memory.direction.pending, old.memory.direction.pending)
        state = select(old.running & (pending is None or ~pending.running), new, old)
        return state._replace(memory=state.memory.holding(pending))

    def judged(self, now: Attempt) -> Attempt:
        """After the verdict on the run that has ended: ready for the next, or over.

        In a pool the verdict may be pending instead.
        """
        outcome, point = now.state.outcome, _offered(now.state)
        nlp = dataclasses.replace(self.unguarded, far=self._far(now.origin))
        needed = jnp.isin(outcome.status, count([CANDIDATE, Status.STALLED, Status.MAX_STEPS]))
        request = (nlp, outcome.best, point, needed, outcome.steps < now.max_steps)
        if need_units(nlp.problem):
            return self._restarted(self._examined(now, polish_in_units(*request)))
        end = polish(*request, pending=now.polishing)
        if now.polishing is None:
            return self._restarted(self._examined(now, end.result))
        now = now._replace(polishing=end)
        return select(end.running, now, self._restarted(self._examined(now, end.result)))

    def _restarted(self, now: Attempt) -> Attempt:
        if self.job.restarts is None or now.kept is None:
            return now
        problem, new, last = self.nlp.problem, now.found.outcome, now.kept.outcome
        final = _is_final(new) | failure.has_empty_target(problem, new.best)
        worse = (now.number > 0) & ~final & ~(new.best.p < last.best.p) & ~jnp.isnan(last.best.p)
        kept = select(worse, now.kept, now.found)
        counts = {name: getattr(new, name) for name in _CUMULATIVE}
        kept = kept._replace(outcome=kept.outcome._replace(**counts))

        like = problem.C.project(self._start())
        drawn = self.job.restarts.draw(problem.C, like, now.number + 1)
        outcome = unstarted(problem, drawn, 0)._replace(**counts)._replace(steps=new.steps + 1)
        budget = jnp.maximum(self.job.max_steps + outcome.steps, now.max_steps)  # It may overflow.
        anew = self._begun(outcome, None, budget)._replace(number=now.number + 1, kept=kept)
        again = ~final & (now.number < self.job.restarts.most)
        return select(now.is_over, select(again, anew, now._replace(found=kept)), now)

    def _begun(self, outcome: Outcome, multipliers: Array | None, max_steps: Array) -> Attempt:
        policy = SQPPolicy(self.nlp.problem, max_steps)
        state, none = Loop(self.nlp.problem, SQP(self.nlp), policy).start(outcome), jnp.int32(0)
        if multipliers is not None:
            state = state._replace(memory=state.memory.warmed(multipliers))
        found = Minimum.none(outcome)
        kept = None if self.job.restarts is None else found
        polishing = None
        if self.nlp.is_pooled:
            polishing = Polishing.of(self.nlp, outcome.best, _offered(state), none > 0)
        budget = jnp.asarray(max_steps)
        return Attempt(none, outcome.best.x, budget, state, found, none, kept, polishing)

    def _loop(self, now: Attempt) -> Loop:
        problem, strictness = self.nlp.problem, jnp.maximum(now.state.memory.monitor.strictness, 1)
        policy = SQPPolicy(problem, now.max_steps, _PAUSE if convex.is_suited(problem) else None)
        return Loop(problem, SQP(self.nlp), policy, strictness=strictness)

    def _start(self) -> Array:
        problem, target, x0 = self.nlp.problem, self.nlp.target, self.job.x0
        if target is None:
            return x0
        if x0 is None:
            return target
        # A feasible z is its own answer.
        at = SQP(self.nlp).evaluate(problem.C.project(target))[0]
        return jnp.where(within(problem, at, candidates.threshold(problem, at)), target, x0)

    def _examined(self, now: Attempt, polished: Polished) -> Attempt:
        end = now.state
        found, beaten = self._verdict(end, now.origin, polished)
        offered = (end.outcome.status == CANDIDATE) | beaten
        if convex.is_suited(self.nlp.problem):
            found = found._replace(outcome=self._unless_infeasible(found.outcome))

        refusals, status = now.refusals + count(offered), found.outcome.status
        onward = code(end.outcome.steps < now.max_steps, RUNNING, Status.MAX_STEPS)
        status = code(status < 0, code(refusals <= _MOST_REFUSALS, onward, Status.STALLED), status)
        found = found._replace(outcome=found.outcome._replace(status=status))

        # If the same point is offered twice, the run has no way on from it, and must jump.
        x, C = end.outcome.best.x, self.nlp.problem.C
        stuck = offered & (status == RUNNING) & (refusals > 1)
        stuck &= jnp.all(x == now.found.outcome.best.x) & ~beaten
        x, ended = jnp.where(beaten, polished.lower, x), code(beaten, RUNNING, end.outcome.status)
        state = end._replace(
            outcome=found.outcome,
            trial=when(stuck, lambda x: jumps.jump(C, x, refusals * 0, refusals), x),
            fresh=jnp.bool_(True),
            memory=end.memory._replace(monitor=end.memory.monitor.resumed(ended)),
        )
        return now._replace(state=state, found=found, refusals=refusals)

    def _verdict(self, end: State, origin: Array, polished: Polished) -> tuple[Minimum, Array]:
        """FEASIBLE or UNBOUNDED if the verdict says so, and else the status that the run gave.

        Also whether the point met the KKT conditions but was beaten.
        """
        outcome, status = end.outcome, end.outcome.status
        x, blocked, multipliers = _offered(end)
        beaten = polished.accurate & jnp.any(polished.lower != polished.at.x)
        accurate = polished.accurate & ~beaten & self.is_sure(polished.at.x, polished.multipliers)
        unbounded = self._is_unbounded(x, origin, status == DIVERGING)
        status = code(unbounded, Status.UNBOUNDED, code(beaten, CANDIDATE, status))
        outcome = _polished(outcome._replace(status=status), polished, accurate)
        verified = (polished.blocked, polished.multipliers, polished.optimality)
        estimated = (blocked, multipliers, end.memory.direction.optimality.residual)
        return Minimum(outcome, *select(accurate, verified, estimated)), beaten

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

    def diagnosed(self, found: Minimum) -> Minimum:
        """A search that stalled at an infeasible point gets the status that `solve` would give."""
        problem, best, status = self.nlp.problem, found.outcome.best, found.outcome.status
        stalled, broken = (status == int(end) for end in (Status.STALLED, Status.NONFINITE))
        why, singular, violated = failure.of_solve(problem, best, stalled | broken)
        status, singular = code(stalled & violated, why, status), singular & (broken | violated)
        status = code(failure.has_empty_target(problem, best), Status.INVALID_SET, status)
        return found._replace(outcome=found.outcome._replace(status=status, singular=singular))


def _offered(end: State) -> KKTPoint:
    estimate, restoring = end.memory.direction.optimality, end.memory.direction.restoring
    multipliers = jnp.where(restoring, 0, estimate.multipliers)
    return KKTPoint(end.outcome.best.x, estimate.blocked, multipliers)


def _polished(outcome: Outcome, found: Polished, accurate: Array) -> Outcome:
    return confirmation.moved(outcome, found.at, found.allowed, accurate)._replace(
        status=code(accurate, Status.FEASIBLE, outcome.status),
        evaluations=outcome.evaluations + found.steps,
    )


def _is_final(outcome: Outcome) -> Array:
    """Whether no other start could change the status."""
    final = (Status.FEASIBLE, Status.UNBOUNDED, Status.INVALID_SET)
    return jnp.isin(outcome.status, jnp.array(final, jnp.int32))
