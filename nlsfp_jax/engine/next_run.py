"""Where the next run begins, when one has ended short of a root.

In order of priority, it begins

1. at a random start, while any restart is left;
2. at the best point with p rescaled, if p left the range of floating point;
3. for a large convex problem, at the minimum that a conic solver finds;
4. at the best point, to finish at a minimum of p in the user's weights;
5. further along the extragradient path, for a variational inequality;
6. at the start with the outputs balanced, if their sizes are far apart;
7. near the best point, if F has no derivative there, or if it is stationary: a saddle of p lets
   such a probe fall further, and a minimum draws it back;
8. if the model has ever predicted badly, at the start with undamped and then with short steps, and
   then at other starts;
9. at the best point with no limit on patience, if the runs there were too slow.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, first_of, select
from nlsfp_jax.engine import convex, jumps
from nlsfp_jax.engine.extragradient import Extragradient, extragradient_steps
from nlsfp_jax.engine.restarts import Restarts
from nlsfp_jax.engine.stepper import StepMode, Traits
from nlsfp_jax.engine.weighting import Weighting
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import code

_RETRIES = 2  # from the start: undamped, then short
_MOVED, _MOST_REDRAWN = 2, 8  # the other starts of rule 8, without restarts and with them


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
    spells: Array  # of another method: extragradient steps, or the conic solver
    jumps: Array
    failures: Array  # jumps since the best point last moved
    retries: Array
    misled: Array  # whether the model has ever predicted badly

    @property
    def is_settled(self) -> Array:
        return self.standing >= int(Standing.STATIONARY)

    def stacked(self) -> Array:
        return jnp.stack([count(entry) for entry in self])


class Bookmark(NamedTuple):
    """Where the present run begins, or the next if the loop has paused."""

    x: Array
    counts: Array
    weighting: Weighting | None

    @classmethod
    def first(cls, problem: Problem, traits: Traits, x: Array, hasty: bool) -> "Bookmark":
        tally = Tally._make([jnp.int32(0)] * len(Tally._fields))
        mode = StepMode.MONOTONE if traits.fits else StepMode.NORMAL
        tally = tally._replace(mode=count(StepMode.HASTY if hasty else mode))
        return cls(x, tally.stacked(), Weighting.first(problem, traits, x))

    @property
    def tally(self) -> Tally:
        return Tally(*self.counts)

    def resumed(self, x: Array) -> "Bookmark":
        """The same run, going on from a candidate that the verdict turned down."""
        return self._replace(x=x, counts=self.tally._replace(behind=count(False)).stacked())


class Run(NamedTuple):
    exists: Array
    bookmark: Bookmark
    evaluations: Array  # of F, made while choosing it


class _Wishes(NamedTuple):
    """Whether each rule applies."""

    restart: Array
    rescale: Array
    conic: Array
    finish: Array
    onward: Array
    rebalance: Array
    jump: Array
    retry: Array
    resume: Array


@dataclasses.dataclass(frozen=True)
class Rules:
    """`origin` is the user's start."""

    problem: Problem
    traits: Traits
    origin: Array
    restarts: Restarts | None = None

    @property
    def hands_over(self) -> bool:
        return self.traits.hands_over and convex.is_suited(self.problem)

    @property
    def spells(self) -> int:
        """The most that another method can take."""
        splits = self.problem.split is not None and self.traits.escapes
        return jumps.SPELLS + 1 if splits else int(self.hands_over)

    def following(
        self,
        tally: Tally,
        weighting: Weighting | None,
        best: Iterate,
        scales: Array | None,
        steps: Array,
        needed: Array,
    ) -> Run:
        """`scales` is |J||x| at the best point. Unless `needed`, no other method is called."""
        wishes = self._wishes(tally, best)
        if weighting is not None and scales is not None:
            rescaled, rescale = weighting.rescaled(self.problem, best)
            rebalanced, rebalance = weighting.rebalanced(self.problem, best, scales)
            rebalance &= tally.standing != int(Standing.SINGULAR)
            wishes = wishes._replace(rescale=rescale, rebalance=rebalance)
        rule = _Wishes(*first_of(*wishes))
        moved = rule.retry & (tally.retries >= _RETRIES)
        x, spell = self._start(rule, tally, best, moved), code(rule.onward & needed, 1, 0)

        mode = code(rule.retry & ~moved, int(StepMode.UNDAMPED) + tally.retries, StepMode.NORMAL)
        mode = code(rule.finish | rule.resume | rule.jump, StepMode.MONOTONE, mode)
        if (split := self.problem.split) is not None and self.spells:
            spell *= jumps.FIRST_SPELL << tally.spells
            start = Extragradient.begin(split, self.origin)
            end = extragradient_steps(split, self.problem.C, self.problem.n, start, spell)
            x = jnp.where(rule.onward, end.v[: x.size], x)
        conflict = jnp.bool_(False)
        if self.hands_over:
            minimum, found, conflict = convex.least_p(self.problem, best, rule.conic & needed)
            x, mode = jnp.where(found, minimum, x), code(found, StepMode.FINAL, mode)
        if weighting is not None:  # No balance can mend constraints that conflict.
            weighting = weighting.kept_if(rule.restart)._replace(tried=weighting.tried | conflict)
            weighting = select(
                rule.rescale, rescaled, select(rule.rebalance, rebalanced, weighting)
            )

        behind = rule.restart | rule.onward | rule.rebalance | rule.jump | rule.retry
        anew = rule.restart
        if self.restarts is not None:
            anew |= moved | StepMode.HASTY.holds(tally.mode)
        tally = tally._replace(
            mode=code(rule.restart, StepMode.HASTY, mode),
            behind=behind,
            began=code(anew, steps, tally.began),
            restarts=tally.restarts + count(rule.restart),
            spells=tally.spells + count(rule.onward | rule.conic),
            jumps=tally.jumps + count(rule.jump),
            failures=tally.failures + count(rule.jump),
            retries=tally.retries + count(rule.retry),
        )
        exists = behind | rule.rescale | rule.conic | rule.finish | rule.resume
        return Run(exists, Bookmark(x, tally.stacked(), weighting), 2 * spell)

    def _start(self, rule: _Wishes, tally: Tally, best: Iterate, moved: Array) -> Array:
        x, other = (
            jnp.where(rule.retry | rule.rebalance, self.origin, best.x),
            tally.retries - _RETRIES,
        )
        if self.traits.persists:
            turn = code(rule.jump, tally.failures, jumps.PROBES + other)
            away = jumps.jump(self.problem.C, x, turn, tally.jumps + tally.retries)
            x = jnp.where(rule.jump | (moved & (self.restarts is None)), away, x)
        if self.restarts is not None:
            number = code(rule.restart, tally.restarts + 1, other)
            drawn = self.restarts.draw(self.problem.C, self.origin, number)
            x = jnp.where(rule.restart | (moved & (number > 0)), drawn, x)
        return x

    def _wishes(self, tally: Tally, best: Iterate) -> _Wishes:
        problem, traits, draws, no = self.problem, self.traits, self.restarts, jnp.bool_(False)
        wishes = _Wishes._make([no] * len(_Wishes._fields))._replace(
            restart=no if draws is None else tally.restarts < draws.most,
            finish=tally.standing == int(Standing.UNFINISHED),
        )
        if not traits.persists:
            return wishes
        smooth, slow = (
            tally.standing != int(Standing.SINGULAR),
            tally.standing == int(Standing.SLOW),
        )
        if self.spells:
            helped = smooth & (tally.spells < self.spells)
            wishes = wishes._replace(**{"conic" if self.hands_over else "onward": helped})

        # A convex p has no saddle, and no other minimum.
        probes = code(
            tally.is_settled, jumps.PROBES * (traits.escapes and not problem.is_convex), 0
        )
        turns = code(~smooth | (tally.standing == int(Standing.FLAT)), len(jumps.SIZES), probes)
        jump = (tally.failures < turns) & (tally.jumps < jumps.MOST) & jnp.isfinite(jnp.sum(best.r))
        others = _MOVED if draws is None else jnp.minimum(draws.most + 1, _MOST_REDRAWN)
        retries = _RETRIES + others if traits.retries else count(slow & traits.watchdog)
        retry = smooth & (tally.misled > 0) & (tally.retries < retries) & (not problem.is_convex)
        return wishes._replace(jump=jump, retry=retry, resume=slow)
