"""The policy for cheap runs: drop one that is slow, and draw a new start if any is left."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine.loop import Decision, Position
from nlsfp_jax.engine.stepper import Acceptance, Proposal, StepMode, Trial
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.status import RUNNING, Status, code

_PATIENCE = 7  # steps in which p must halve
_SLOW_PATIENCE = 100  # the same, for a method that takes many short steps
MISLED = 0.5  # A ratio this far from 1 shows that the model cannot be trusted far.


class Restarts(NamedTuple):
    """`draw(k)` is the k-th fresh start, for k from 1 to `most`."""

    most: Array
    draw: Callable[[Array], Array]


class _Notes(NamedTuple):
    restarts: Array
    age: Array  # steps in the present run
    idle: Array  # steps since p last halved
    left: Array  # the share of p that remains since then
    misled: Array
    above: Array  # p as a multiple of its least value


@dataclasses.dataclass(frozen=True)
class OpeningPolicy:
    """It gives up with STALLED if the model ever predicted badly, and else with STATIONARY.

    Neither is a verdict: `after_opening` turns both into RUNNING.
    """

    max_steps: Array  # of each run
    quick: bool  # whether the method takes a few long steps, and not many short ones
    restarts: Restarts | None = None
    wants_feasibility_only = True

    @property
    def mode(self) -> StepMode:
        return StepMode.NORMAL if self.restarts is None else StepMode.MONOTONE

    def start(self, x: Array) -> _Notes:
        zero, one = jnp.int32(0), jnp.ones((), x.dtype)
        return _Notes(
            restarts=zero, age=zero, idle=zero, left=one, misled=jnp.bool_(False), above=one
        )

    def compare(
        self, notes: _Notes, best: Iterate, trial: Trial, acceptance: Acceptance
    ) -> tuple[Array, _Notes]:
        share = trial.new.p / trial.at.p if acceptance.left is None else acceptance.left
        share = jnp.where(acceptance.accepted & ~trial.fresh, share, 1)
        left, above = notes.left * share, notes.above * share
        halved = trial.fresh | (left <= 0.5)
        # Shares are in the stepper's own weights, and so say nothing about another run.
        lower = (
            above < 1 if self.restarts is None else trial.new.is_smooth & ~(best.p <= trial.new.p)
        )
        better = lower | (trial.fresh & (notes.restarts == 0))
        return better, notes._replace(
            idle=jnp.where(halved, 0, notes.idle + 1),
            left=jnp.where(halved, 1, left),
            misled=notes.misled | (~trial.fresh & ~(jnp.abs(acceptance.ratio - 1) <= MISLED)),
            above=jnp.maximum(above, 1),
        )

    def choose(self, notes: _Notes, now: Position, proposal: Proposal) -> Decision:
        ended = proposal.exhausted | (notes.idle >= (_PATIENCE if self.quick else _SLOW_PATIENCE))
        status = code(ended, code(notes.misled, Status.STALLED, Status.STATIONARY), RUNNING)
        if self.restarts is None:
            status = code(now.steps >= self.max_steps, Status.MAX_STEPS, status)
            return Decision(trial=proposal.x, fresh=jnp.bool_(False), status=status, notes=notes)
        ended |= notes.age >= self.max_steps
        again = ended & (notes.restarts < self.restarts.most)
        notes = notes._replace(
            restarts=notes.restarts + count(again), age=jnp.where(ended, 0, notes.age + 1)
        )
        trial = jnp.where(again, self.restarts.draw(notes.restarts), proposal.x)
        return Decision(
            trial=trial,
            fresh=again,
            status=code(ended & ~again, Status.STALLED, RUNNING),
            notes=notes,
        )
