"""The one loop. Each step evaluates F once, at a point that the previous step chose.

A *stepper* is the numerical method: it accepts or rejects that trial point, and proposes the next.
A *policy* keeps the best point, and says when to give up. The first step evaluates the start. So F
is compiled once, and `start` is cheap enough for a batch to refill a lane at any step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, while_loop
from nlsfp_jax.engine import candidates
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.stepper import Acceptance, Proposal, Stepper, Trial
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import CANDIDATE, PAUSED, RUNNING, Status, code
from nlsfp_jax.verdict.feasible import within

# After zeros have been tried in vain, the residual must fall by this before they are tried again.
_BETWEEN_ZERO_TRIALS = 1e-4


class ZeroTrial(NamedTuple):
    """Whether the trial point has had its tiny entries set to zero, to test for a root there."""

    active: Array
    below: Array  # the violation under which to try again


class Reading(NamedTuple):
    """F and its transposed Jacobian at the last trial point, for the verdict."""

    y: Array
    Jt: Array
    wanted: Array  # whether the loop has stopped, and has yet to read the point that is awaited


class State(NamedTuple):
    outcome: Outcome
    at: Iterate  # the last accepted point
    trial: Array
    fresh: Array  # whether `trial` begins a run
    first: Array  # whether it is the first point of all
    memory: Any  # the stepper's
    notes: Any  # the policy's
    zero_trial: ZeroTrial | None
    reading: Reading | None

    @property
    def running(self) -> Array:
        return self.outcome.status == RUNNING

    @property
    def busy(self) -> Array:
        """Whether it needs another step."""
        return self.running if self.reading is None else self.running | self.reading.wanted


class Position(NamedTuple):
    """Where a run is, once its trial point has been accepted or rejected."""

    at: Iterate
    best: Iterate
    steps: Array
    peak: Array  # as in `PathSummary`
    searching: Array  # false at a candidate, and in a lane that has finished


class Decision(NamedTuple):
    """What the policy wants evaluated next, or the status with which it ends the loop."""

    trial: Array
    fresh: Array
    status: Array
    notes: Any
    evaluations: Array | int = 0  # of F, made while choosing


class Policy(Protocol):
    """Decides which point is the best, and when to give up."""

    @property
    def max_steps(self) -> Array: ...

    @property
    def wants_feasibility_only(self) -> bool: ...

    def start(self, outcome: Outcome) -> Any: ...

    def mode(self, notes: Any) -> Array | int: ...

    def plain(self, notes: Any, at: Iterate) -> Iterate:
        """`at` in the user's weights, if the run has others."""

    def compare(
        self, notes: Any, best: Iterate, trial: Trial, acceptance: Acceptance
    ) -> tuple[Array, Any]:
        """Whether the trial point is the new best one."""

    def choose(self, notes: Any, now: Position, proposal: Proposal) -> Decision: ...


@dataclasses.dataclass(frozen=True)
class Loop:
    """A method at work on a problem.

    Attributes:
        strictness: Multiplies the residual at which a point becomes a candidate for the verdict.
    """

    problem: Problem
    stepper: Stepper
    policy: Policy
    strictness: Array | float = 1.0

    def start(self, outcome: Outcome, awaited: Array | None = None) -> State:
        """Begin at the point of `outcome`, and go on with its counts and its history.

        With a point that is `awaited`, the loop reads that instead if the verdict is due, and it
        reads the best point before it stops.
        """
        x, yes = outcome.best.x, jnp.bool_(True)
        tries_zeros = self.problem.tol is None and self.policy.wants_feasibility_only
        trial, reading = x if outcome.bookmark is None else outcome.bookmark.x, None
        if awaited is not None:
            waits, y = outcome.status < RUNNING, jnp.zeros_like(outcome.allowed)
            trial = jnp.where(waits, awaited, trial)
            reading = Reading(y, jnp.zeros((x.size, y.size), x.dtype), waits)
        return State(
            outcome=outcome._replace(bookmark=None),
            at=outcome.best,
            trial=trial,
            fresh=yes,
            first=yes,
            memory=self.stepper.init(x),
            notes=self.policy.start(outcome),
            zero_trial=ZeroTrial(~yes, jnp.full((), jnp.inf, x.dtype)) if tries_zeros else None,
            reading=reading,
        )

    def run(self, state: State, observe: Callable[[Outcome], None] | None = None) -> State:
        def advance(state: State) -> State:
            new = self.step(state)
            if observe is not None:
                observe(new.outcome)
            return new

        return while_loop(lambda state: state.running, advance, state)

    def step(self, state: State) -> State:
        past, policy, brisk = state.outcome, self.policy, self.stepper.traits.brisk
        steps = past.steps + count(~state.first)

        # Evaluate the trial point, and accept or reject it.
        trial, allowed = self._evaluate(state)
        solved, new = trial.feasible & policy.wants_feasibility_only, trial.new.unsized()
        acceptance = self._judge(state, trial)
        better, notes = policy.compare(state.notes, past.best, trial, acceptance)
        at = select(acceptance.accepted | solved, new, state.at)
        improved = state.running & (better | solved)
        best = select(improved, policy.plain(state.notes, new), past.best)
        allowed = jnp.where(improved, allowed, past.allowed)

        # Choose the next trial point, or stop.
        active = state.running & (brisk or at.is_smooth & ~solved)
        if self.problem.tol is not None:
            active &= ~solved
        proposal = self.stepper.propose(acceptance.memory, at, active)
        decision = policy.choose(
            notes, Position(at, best, steps, past.path.peak, state.running & ~solved), proposal
        )
        decision, zero_trial = self._try_zeros(state, at, decision)
        found = CANDIDATE if self.problem.tol is None else Status.FEASIBLE
        status, history = code(solved, found, decision.status), past.history
        if brisk and self.problem.tol is None and history is None:
            # A candidate takes the step at hand, which spares the verdict one of its own. Its y is
            # out of date until the verdict has seen it.
            onward = state.running & acceptance.accepted & ~decision.fresh & ~proposal.exhausted
            onward &= (solved | proposal.final) & (steps < policy.max_steps)
            best = best._replace(x=jnp.where(onward, proposal.x, best.x))
            status, steps = code(onward, CANDIDATE, status), steps + count(onward & ~solved)

        if history is not None:
            jump = decision.fresh if zero_trial is None else decision.fresh | zero_trial.active
            tried = proposal.notes | {"trial": decision.trial, "jump": jump}
            continuing = (status == RUNNING) | (status == PAUSED)
            shown = policy.plain(state.notes, at)
            history = recording.write(history, steps, shown, acceptance.ratio, tried, continuing)
        # In a pool a finished lane steps too, which is cheaper than holding all of its state still.
        held = past._replace(best=best, allowed=allowed)
        outcome = held._replace(
            status=status,
            steps=steps,
            evaluations=past.evaluations + 1 + proposal.evaluations + decision.evaluations,
            history=history,
            path=past.path.after(new),
        )
        following, reading = decision.trial, None
        if state.reading is not None:
            following = jnp.where(status == RUNNING, following, best.x)
            following = jnp.where(state.running, following, state.trial)
            wanted = state.running & (status < RUNNING) & jnp.any(following != state.trial)
            reading = Reading(new.y, trial.extra, wanted)
        return State(
            outcome=select(state.running, outcome, held),
            at=at,
            trial=following,
            fresh=decision.fresh,
            first=jnp.bool_(False),
            memory=proposal.memory,
            notes=decision.notes,
            zero_trial=zero_trial,
            reading=reading,
        )

    def _evaluate(self, state: State) -> tuple[Trial, Array]:
        """The trial, and the violation of each output that would end the run there."""
        new, extra = self.stepper.evaluate(state.trial)
        if not self.stepper.traits.sizes:
            new = candidates.sized(self.problem, new)
        allowed = candidates.threshold(
            self.problem, new, self.strictness * state.outcome.path.strictness
        )
        trial = Trial(
            at=state.at,
            new=new,
            extra=extra,
            fresh=state.fresh,
            mode=self.policy.mode(state.notes),
            feasible=within(self.problem, new, allowed),
            running=state.running,
        )
        return trial, allowed

    def _judge(self, state: State, trial: Trial) -> Acceptance:
        """A zero trial is either the answer or forgotten, so the stepper learns nothing from it."""
        acceptance = self.stepper.judge(state.memory, trial)
        if state.zero_trial is None:
            return acceptance
        zeroed = state.zero_trial.active
        return acceptance._replace(
            accepted=acceptance.accepted & ~zeroed,
            memory=select(zeroed, state.memory, acceptance.memory),
            ratio=jnp.where(zeroed, 1, acceptance.ratio),
        )

    def _try_zeros(
        self, state: State, at: Iterate, decision: Decision
    ) -> tuple[Decision, ZeroTrial | None]:
        if state.zero_trial is None:
            return decision, None
        zeroed = candidates.with_zeros(self.problem, decision.trial, state.outcome.path)
        violation, below = jnp.max(jnp.abs(at.r)), state.zero_trial.below
        active = jnp.any(zeroed != decision.trial) & (violation < below) & ~decision.fresh
        below = jnp.where(active, _BETWEEN_ZERO_TRIALS * violation, below)
        decision = decision._replace(trial=jnp.where(active, zeroed, decision.trial))
        return decision, ZeroTrial(active, below)
