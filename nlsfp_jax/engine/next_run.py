"""Where the next run of the flat loop begins, when one has ended short of a root.

In order of priority, it begins

1. at a random start, while any restart is left;
2. at the best point, to finish at a minimum of p in the user's weights;
3. further along the extragradient path, for a variational inequality;
4. near the best point, if F has no derivative there, or if it is stationary: a saddle of p lets
   such a probe fall further, and a minimum draws it back;
5. if the model has ever predicted badly, at the start with undamped and then with short steps, and
   then at other starts;
6. at the best point with no limit on patience, if the runs there were too slow.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine import jumps
from nlsfp_jax.engine.extragradient import Extragradient, extragradient_steps
from nlsfp_jax.engine.stepper import StepMode, Traits
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import code

_RETRIES = 2  # from the start: undamped, then short
_MOVED, _MOST_REDRAWN = 2, 8  # the other starts of rule 5, without restarts and with them


class Restarts(NamedTuple):
    """`draw(k)` is the k-th fresh start, for k from 1 to `most`."""

    most: Array
    draw: Callable[[Array], Array]


class Standing(enum.IntEnum):
    """What is known about the best point."""

    UNFINISHED = 0
    SLOW = 1  # The run that found it was given up.
    SINGULAR = 2  # F has no derivative there.
    STATIONARY = 3
    FLAT = 4  # It is stationary, and the last probe left p as it was.


class Tally(NamedTuple):
    """The present run, and what came before it. The loop carries these integers as one array."""

    mode: Array
    behind: Array  # whether it began behind the best point
    began: Array  # the step from which `max_steps` counts
    standing: Array
    restarts: Array
    spells: Array  # of extragradient steps
    jumps: Array
    failures: Array  # jumps since the best point last moved
    retries: Array
    misled: Array  # whether the model has ever predicted badly

    @property
    def is_settled(self) -> Array:
        return self.standing >= int(Standing.STATIONARY)

    def stacked(self) -> Array:
        return jnp.stack([count(entry) for entry in self])


class Run(NamedTuple):
    exists: Array
    x: Array
    tally: Tally
    evaluations: Array  # of F, made while choosing x


@dataclasses.dataclass(frozen=True)
class Rules:
    """`origin` is the user's start. With `restarts_only`, rule 1 is the only one."""

    problem: Problem
    traits: Traits
    origin: Array
    restarts: Restarts | None = None
    restarts_only: bool = False

    @property
    def persists(self) -> bool:
        """Whether any run can follow a stationary point."""
        return (self.traits.escapes or self.traits.retries) and not self.restarts_only

    def following(self, tally: Tally, best: Iterate, steps: Array) -> Run:
        problem, draws = self.problem, self.restarts
        restart, finish, onward, jump, retry, resume = jumps.first_of(*self._wishes(tally, best))
        other = tally.retries - _RETRIES
        moved, anew, spell = retry & (other >= 0), restart, jnp.int32(0)

        x = jnp.where(retry, self.origin, best.x)
        if self.persists:
            turn = code(jump, tally.failures, jumps.PROBES + other)
            away = jumps.jump(problem.C, x, turn, tally.jumps + tally.retries)
            x = jnp.where(jump | (moved & (draws is None)), away, x)
        if draws is not None:
            number = code(restart, tally.restarts + 1, other)
            x = jnp.where(restart | (moved & (number > 0)), draws.draw(number), x)
            anew |= moved | StepMode.HASTY.holds(tally.mode)
        if self.persists and problem.split is not None:
            spell = code(onward, jumps.FIRST_SPELL << tally.spells, 0)
            start = Extragradient.begin(problem.split, self.origin)
            end = extragradient_steps(problem.split, problem.C, problem.n, start, spell)
            x = jnp.where(onward, end.v[: problem.n], x)

        behind = restart | onward | jump | retry
        mode = code(retry & ~moved, int(StepMode.UNDAMPED) + tally.retries, StepMode.NORMAL)
        mode = code(finish | resume | jump, StepMode.MONOTONE, mode)
        tally = tally._replace(
            mode=code(restart, StepMode.HASTY, mode),
            behind=behind,
            began=code(anew, steps, tally.began),
            restarts=tally.restarts + count(restart),
            spells=tally.spells + count(onward),
            jumps=tally.jumps + count(jump),
            failures=tally.failures + count(jump),
            retries=tally.retries + count(retry),
        )
        return Run(behind | finish | resume, x, tally, 2 * spell)

    def _wishes(self, tally: Tally, best: Iterate) -> list[Array]:
        """Whether each rule applies."""
        problem, traits, draws, no = self.problem, self.traits, self.restarts, jnp.bool_(False)
        restart = no if draws is None else tally.restarts < draws.most
        finish = no if self.restarts_only else tally.standing == int(Standing.UNFINISHED)
        if not self.persists:
            return [restart, finish, no, no, no, no]
        smooth = tally.standing != int(Standing.SINGULAR)
        splits = problem.split is not None and traits.escapes
        onward = smooth & splits & (tally.spells <= jumps.SPELLS)

        # A convex p has no saddle, and no other minimum.
        probes = code(
            tally.is_settled, jumps.PROBES * (traits.escapes and not problem.is_convex), 0
        )
        turns = code(~smooth | (tally.standing == int(Standing.FLAT)), len(jumps.SIZES), probes)
        jump = (tally.failures < turns) & (tally.jumps < jumps.MOST) & jnp.isfinite(jnp.sum(best.r))
        others = _MOVED if draws is None else jnp.minimum(draws.most + 1, _MOST_REDRAWN)
        retry = smooth & (tally.misled > 0) & (tally.retries < _RETRIES + others)
        retry &= traits.retries and not problem.is_convex
        return [restart, finish, onward, jump, retry, tally.standing == int(Standing.SLOW)]
