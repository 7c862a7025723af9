"""The alternative to `Escape` when starts are cheap: drop a slow run, and draw a new start."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.methods.base import RUNNING, Proposal, Temper, Verdict
from nlsfp_jax.methods.problem import Iterate
from nlsfp_jax.status import Status


class Tally(NamedTuple):
    restarts: Array
    age: Array  # steps in the present run
    idle: Array  # steps since p last halved
    mark: Array  # p at that time

    @property
    def temper(self) -> Temper:
        return Temper.NORMAL


@dataclasses.dataclass(frozen=True)
class Restarting:
    """`draw(k)` is the k-th fresh start, for k from 1 to `count`."""

    count: Array
    draw: Callable[[Array], Array]
    max_steps: Array  # of each run
    quick: bool  # whether the method takes a few long steps, and not many short ones

    def start(self, x: Array, temper: Array | int) -> Tally:
        zero = jnp.int32(0)
        return Tally(zero, zero, zero, jnp.full((), jnp.inf, x.dtype))

    def compare(
        self, tally: Tally, best: Iterate, trial: Iterate, verdict: Verdict, fresh: Array
    ) -> tuple[Array, Tally]:
        return ~(trial.p >= best.p) & jnp.isfinite(trial.p), tally

    def choose(
        self, tally: Tally, at: Iterate, best: Iterate, proposal: Proposal
    ) -> tuple[Array, Array, Array, Tally]:
        halved = at.p <= 0.5 * tally.mark
        idle = jnp.where(halved, 0, tally.idle + 1)
        # Patience grows with failure, in case the problem is one that converges slowly.
        hopeless = idle >= (3 + (tally.restarts >> 3)) * (1 if self.quick else 30)
        hopeless |= self.quick & (tally.age > 0) & (proposal.decrease < 0.3 * at.p)
        ended = hopeless | proposal.spent | ~at.is_smooth | (tally.age >= self.max_steps)
        again = ended & (tally.restarts < self.count)
        tally = Tally(
            tally.restarts + again,
            jnp.where(ended, 0, tally.age + 1),
            idle,
            jnp.where(ended, jnp.inf, jnp.where(halved, at.p, tally.mark)),
        )
        trial = jnp.where(again, self.draw(tally.restarts), proposal.x)
        return trial, again, jnp.where(ended & ~again, Status.MAX_STEPS, RUNNING), tally
