"""The one loop. Each step evaluates F once, at a point that the previous step chose.

The first step evaluates the start. So F is compiled once, and `start` is cheap enough for a
batch to refill a lane at any step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, while_loop
from nlsfp_jax.engine import candidates
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.candidates import Gauge
from nlsfp_jax.engine.stepper import Proposal, Stepper, Trial, Verdict
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.solution import History
from nlsfp_jax.status import CANDIDATE, RUNNING, Status, code
from nlsfp_jax.verdict.feasible import within

# After zeros have been tried in vain, the residual must fall by this before they are tried again.
_BETWEEN_SNAPS = 1e-4


class Outcome(NamedTuple):
    """The part of the state that outlives the loop."""

    best: Iterate
    allowed: Array  # the tolerance of each output at `best`
    status: Array
    steps: Array
    evaluations: Array
    history: History | None


class Snap(NamedTuple):
    """Whether the trial point has had zeros put in, to test for a root there."""

    active: Array
    below: Array  # the violation under which to try again


class State(NamedTuple):
    outcome: Outcome
    at: Iterate
    trial: Array
    fresh: Array  # whether `trial` begins a run
    first: Array  # whether it is the first point of all
    memory: Any  # the stepper's
    notes: Any  # the policy's
    gauge: Gauge
    snap: Snap | None

    @property
    def running(self) -> Array:
        return self.outcome.status == RUNNING


class Standing(NamedTuple):
    """Where a run is, once its trial point has been judged."""

    at: Iterate
    best: Iterate
    steps: Array


class Decision(NamedTuple):
    trial: Array
    fresh: Array
    status: Array
    notes: Any


class Policy(Protocol):
    """Decides which point is the best, and when to give up."""

    @property
    def max_steps(self) -> Array: ...

    @property
    def temper(self) -> Array | int: ...

    @property
    def wants_feasibility_only(self) -> bool: ...

    def start(self, x: Array) -> Any: ...

    def compare(
        self, notes: Any, best: Iterate, trial: Trial, verdict: Verdict
    ) -> tuple[Array, Any]:
        """Whether the trial point is the new best one."""

    def choose(self, notes: Any, now: Standing, proposal: Proposal) -> Decision: ...


def unstarted(problem: Problem, x0: Array, rows: int) -> Outcome:
    """The outcome before any evaluation. A start that cannot be projected ends here."""
    x = problem.C.project(x0)
    usable = jnp.all(jnp.isfinite(x) & ~jnp.isnan(x0))
    fault = code(jnp.all(jnp.isfinite(x0)), Status.INVALID_SET, Status.NONFINITE)
    x = jnp.where(usable, x, x0)
    y = jnp.full(problem.m, jnp.inf, x.dtype)  # not NaN, which `debug_nans` would blame
    best = Iterate(x, y, y, y[0], jnp.full_like(x, jnp.inf), y[:0])
    history = recording.blank(rows, x) if rows else None
    zero = jnp.int32(0)
    return Outcome(best, jnp.zeros_like(y), code(usable, RUNNING, fault), zero, zero, history)


@dataclasses.dataclass(frozen=True)
class Loop:
    """A method at work on a problem."""

    problem: Problem
    stepper: Stepper
    policy: Policy
    strictness: Array | float = 1.0  # multiplies the residual that makes a candidate

    def start(self, outcome: Outcome, gauge: Gauge | None = None) -> State:
        """Begin at the point of `outcome`, and go on with its counts and its history."""
        x, yes = outcome.best.x, jnp.bool_(True)
        snaps = self.problem.tol is None and self.policy.wants_feasibility_only
        snap = Snap(~yes, jnp.full((), jnp.inf, x.dtype)) if snaps else None
        return State(
            outcome,
            at=outcome.best,
            trial=x,
            fresh=yes,
            first=yes,
            memory=self.stepper.init(x),
            notes=self.policy.start(x),
            gauge=gauge or Gauge.blank(x, self.problem.m),
            snap=snap,
        )

    def run(self, state: State, observe: Callable[[Outcome], None] | None = None) -> State:
        def advance(state: State) -> State:
            new = self.step(state)
            if observe is not None:
                observe(new.outcome)
            return new

        return while_loop(lambda state: state.running, advance, state)

    def step(self, state: State) -> State:
        past, policy = state.outcome, self.policy
        steps = past.steps + count(~state.first)

        trial, gauge, allowed = self._evaluate(state)
        solved, new = trial.feasible & policy.wants_feasibility_only, trial.new.unsized()
        verdict = self._judge(state, trial)
        better, notes = policy.compare(state.notes, past.best, trial, verdict)
        at = select(verdict.accepted | solved, new, state.at)
        improved = state.running & (better | solved)
        best, allowed = select(improved, (new, allowed), (past.best, past.allowed))

        proposal = self.stepper.propose(verdict.memory, at, state.running & at.is_smooth & ~solved)
        decision = policy.choose(notes, Standing(at, best, steps), proposal)
        decision, snap = self._try_zeros(state, at, decision)

        if self.stepper.traits.leads and self.problem.tol is None and past.history is None:
            # The verdict is offered the end of that step, which spares it one of its own.
            lead = (
                improved & solved & verdict.accepted & ~proposal.spent & (steps < policy.max_steps)
            )
            best = best._replace(x=jnp.where(lead, proposal.x, best.x))

        found = CANDIDATE if self.problem.tol is None else Status.FEASIBLE
        status, history = code(solved, found, decision.status), past.history
        if history is not None:
            jump = decision.fresh if snap is None else decision.fresh | snap.active
            tried = proposal.notes | {"trial": decision.trial, "jump": jump}
            history = recording.write(history, steps, at, verdict.ratio, tried, status == RUNNING)
        outcome = Outcome(
            best, allowed, status, steps, past.evaluations + 1 + proposal.evaluations, history
        )
        # In a pool a finished lane steps too, which is cheaper than holding all of its state still.
        held = past._replace(best=best, allowed=allowed)
        outcome, gauge = select(state.running, (outcome, gauge), (held, state.gauge))
        x, fresh, first = decision.trial, decision.fresh, jnp.bool_(False)
        return State(outcome, at, x, fresh, first, proposal.memory, decision.notes, gauge, snap)

    def _evaluate(self, state: State) -> tuple[Trial, Gauge, Array]:
        new, extra = self.stepper.evaluate(state.trial)
        if not self.stepper.traits.sizes:
            new = candidates.sized(self.problem, new)
        gauge = state.gauge.after(new)
        allowed = candidates.threshold(self.problem, new, self.strictness)
        feasible = within(self.problem, new, allowed)
        return (
            Trial(state.at, new, extra, state.fresh, self.policy.temper, feasible),
            gauge,
            allowed,
        )

    def _judge(self, state: State, trial: Trial) -> Verdict:
        """A point with zeros put in is either the answer or forgotten."""
        verdict = self.stepper.judge(state.memory, trial)
        if state.snap is None:
            return verdict
        return verdict._replace(
            accepted=verdict.accepted & ~state.snap.active,
            memory=select(state.snap.active, state.memory, verdict.memory),
            ratio=jnp.where(state.snap.active, 1, verdict.ratio),
        )

    def _try_zeros(
        self, state: State, at: Iterate, decision: Decision
    ) -> tuple[Decision, Snap | None]:
        if state.snap is None:
            return decision, None
        zeroed = candidates.snapped(self.problem, decision.trial, state.gauge)
        violation = jnp.max(jnp.abs(at.r))
        active = (
            jnp.any(zeroed != decision.trial) & (violation < state.snap.below) & ~decision.fresh
        )
        below = jnp.where(active, _BETWEEN_SNAPS * violation, state.snap.below)
        return decision._replace(trial=jnp.where(active, zeroed, decision.trial)), Snap(
            active, below
        )
