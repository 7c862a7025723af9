"""The one loop. Each step evaluates F once, at a point that the previous step chose.

The first step evaluates the start. So F is compiled once, and `start` is cheap enough for a
batch to refill a lane at any step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.control import select, while_loop
from nlsfp_jax.core.numerics import divide, norm
from nlsfp_jax.methods import history as recording
from nlsfp_jax.methods.base import RUNNING, Method, Stepper, Temper
from nlsfp_jax.methods.escape import Escape
from nlsfp_jax.methods.problem import Iterate, Problem
from nlsfp_jax.methods.restarts import Restarting
from nlsfp_jax.solution import History
from nlsfp_jax.status import Status


class Outcome(NamedTuple):
    """The part of the state that outlives the loop."""

    best: Iterate
    status: Array
    steps: Array
    evaluations: Array
    curvature: Array  # of p, along recent steps
    history: History | None


class State(NamedTuple):
    outcome: Outcome
    at: Iterate
    trial: Array
    fresh: Array  # whether `trial` begins a run
    memory: Any
    search: Any  # the policy's

    @property
    def running(self) -> Array:
        return self.outcome.status == RUNNING


@dataclasses.dataclass(frozen=True)
class Loop:
    """A method at work on a problem.

    `policy` decides what follows when a run ends. `rows` is the length of the history to keep.
    """

    problem: Problem
    stepper: Stepper
    policy: Escape | Restarting
    rows: int = 0

    @classmethod
    def of(cls, problem: Problem, method: Method, max_steps: Array, rows: int = 0) -> "Loop":
        stepper = method._bind(problem)
        return cls(problem, stepper, Escape(problem, stepper, max_steps), rows)

    def run(self, state: State, observe: Callable[[Outcome], None] | None = None) -> Outcome:
        def advance(state: State) -> State:
            new = self.step(state)
            if observe is not None:  # Under vmap, finished lanes pass through here too.
                observe(select(state.running, new.outcome, state.outcome))
            return new

        return while_loop(lambda state: state.running, advance, state).outcome

    def start(self, x0: Array, temper: Array | int = Temper.NORMAL) -> State:
        """The state before any evaluation. A start that cannot be projected ends here."""
        x = self.problem.C.project(x0)
        usable = jnp.all(jnp.isfinite(x) & ~jnp.isnan(x0))
        fault = jnp.where(jnp.all(jnp.isfinite(x0)), Status.INVALID_SET, Status.NONFINITE)
        x = jnp.where(usable, x, x0)
        y = jnp.full(self.problem.m, jnp.nan, x.dtype)
        blank = Iterate(x, y, y, y[0], jnp.full_like(x, jnp.nan))
        outcome = Outcome(
            best=blank,
            status=jnp.where(usable, RUNNING, fault).astype(jnp.int32),
            steps=jnp.int32(0),
            evaluations=jnp.int32(0),
            curvature=jnp.zeros((), x.dtype),
            history=recording.blank(self.rows, x) if self.rows else None,
        )
        search = self.policy.start(x, temper)
        return State(outcome, blank, x, jnp.bool_(True), self.stepper.init(x), search)

    def step(self, state: State) -> State:
        past = state.outcome
        first = past.evaluations == 0
        steps = past.steps + ~first

        trial, extra = self.stepper.evaluate(state.trial)
        feasible = self.problem.is_feasible(trial)
        verdict = self.stepper.judge(
            state.memory, state.at, trial, extra, state.fresh, state.search.temper
        )
        at = select(verdict.accepted | feasible, trial, state.at)
        search: Any
        better, search = self.policy.compare(state.search, past.best, trial, verdict, state.fresh)
        best = select(better | feasible | first, trial, past.best)
        secant = divide(norm(trial.g - state.at.g), norm(trial.x - state.at.x))
        curvature = jnp.where(
            better & ~state.fresh, jnp.fmax(secant, past.curvature / 10), past.curvature
        )

        active = state.running & at.is_smooth & ~feasible
        proposal = self.stepper.propose(verdict.memory, at, active)
        following, fresh, status, search = self.policy.choose(search, at, best, proposal)

        status = jnp.where(feasible, Status.FEASIBLE, status).astype(jnp.int32)
        history = past.history
        if history is not None:
            tried = proposal.notes | {"trial": following, "jump": fresh}
            history = recording.write(history, steps, at, verdict.ratio, tried, status == RUNNING)
        evaluations = past.evaluations + 1 + proposal.evaluations
        outcome = Outcome(best, status, steps, evaluations, curvature, history)
        return State(outcome, at, following, fresh, proposal.memory, search)


def final_status(problem: Problem, outcome: Outcome) -> Array:
    """The loop says STALLED when it has nothing left to try; this says why.

    STATIONARY means that the projected gradient could lower p by only a small fraction, given
    either the curvature seen on the way or a move as large as x itself.
    """
    best, fraction = outcome.best, problem.eps ** (1 / 3)
    slope = best.g + problem.blocked(best)
    flat = (slope @ slope <= fraction * outcome.curvature * best.p) | (
        norm(slope * jnp.maximum(jnp.abs(best.x), 1)) <= fraction * best.p
    )
    # A finite y with no projection means an empty Q.
    empty = jnp.all(jnp.isfinite(best.y)) & jnp.any(jnp.isnan(best.r))
    status = jnp.where(flat, Status.STATIONARY, Status.STALLED)
    status = jnp.where(
        best.is_smooth, status, jnp.where(empty, Status.INVALID_SET, Status.NONFINITE)
    )
    return jnp.where(outcome.status == Status.STALLED, status, outcome.status).astype(jnp.int32)
