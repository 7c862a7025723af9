"""The policy for cheap runs: drop one that is slow, and draw a new start if any is left."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine.loop import Decision, Standing
from nlsfp_jax.engine.stepper import Proposal, Temper, Trial, Verdict
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.status import RUNNING, Status, code

_PATIENCE = 7  # steps in which p must halve
_SLOW_PATIENCE = 100  # the same, for a method that takes many short steps
MISLED = 0.5  # A ratio this far from 1 shows that the model cannot be trusted far.


class Restarts(NamedTuple):
    """`draw(k)` is the k-th fresh start, for k from 1 to `most`."""

    most: Array
    draw: Callable[[Array], Array]


class _Tally(NamedTuple):
    restarts: Array
    age: Array  # steps in the present run
    idle: Array  # steps since p last halved
    left: Array  # the share of p that remains since then
    misled: Array
    above: Array  # p as a multiple of its least value


@dataclasses.dataclass(frozen=True)
class Impatient:
    """It gives up with STALLED if the model ever misled the method, and else with STATIONARY."""

    max_steps: Array  # of each run
    quick: bool  # whether the method takes a few long steps, and not many short ones
    restarts: Restarts | None = None
    wants_feasibility_only = True

    @property
    def temper(self) -> Temper:
        return Temper.NORMAL if self.restarts is None else Temper.CAREFUL

    def start(self, x: Array) -> _Tally:
        zero, one = jnp.int32(0), jnp.ones((), x.dtype)
        return _Tally(zero, zero, zero, one, jnp.bool_(False), one)

    def compare(
        self, tally: _Tally, best: Iterate, trial: Trial, verdict: Verdict
    ) -> tuple[Array, _Tally]:
        share = trial.new.p / trial.at.p if verdict.left is None else verdict.left
        share = jnp.where(verdict.accepted & ~trial.fresh, share, 1)
        left, above = tally.left * share, tally.above * share
        halved = trial.fresh | (left <= 0.5)
        # Shares are in the stepper's own weights, and so say nothing about another run.
        lower = (
            above < 1 if self.restarts is None else trial.new.is_smooth & ~(best.p <= trial.new.p)
        )
        better = lower | (trial.fresh & (tally.restarts == 0))
        return better, tally._replace(
            idle=jnp.where(halved, 0, tally.idle + 1),
            left=jnp.where(halved, 1, left),
            misled=tally.misled | (~trial.fresh & ~(jnp.abs(verdict.ratio - 1) <= MISLED)),
            above=jnp.maximum(above, 1),
        )

    def choose(self, tally: _Tally, now: Standing, proposal: Proposal) -> Decision:
        ended = proposal.spent | (tally.idle >= (_PATIENCE if self.quick else _SLOW_PATIENCE))
        status = code(ended, code(tally.misled, Status.STALLED, Status.STATIONARY), RUNNING)
        if self.restarts is None:
            status = code(now.steps >= self.max_steps, Status.MAX_STEPS, status)
            return Decision(proposal.x, jnp.bool_(False), status, tally)
        ended |= tally.age >= self.max_steps
        again = ended & (tally.restarts < self.restarts.most)
        tally = tally._replace(
            restarts=tally.restarts + count(again), age=jnp.where(ended, 0, tally.age + 1)
        )
        trial = jnp.where(again, self.restarts.draw(tally.restarts), proposal.x)
        return Decision(trial, again, code(ended & ~again, Status.STALLED, RUNNING), tally)
