"""Which run of a full solve comes next.

After a run that ends at neither a feasible point nor a root to rounding, the next one begins, in
order of priority,

1. at the same point with p rescaled, if p left the range of floating point;
2. further along the extragradient path, for a variational inequality;
3. at the first point with the outputs balanced, if their sizes are far apart;
4. near the best point, if F has no derivative there, or if the method converged there: a saddle
   of p lets such a probe fall further, and a minimum draws it back;
5. from the start, with a bold and then a timid temper, if the model ever misled the method;
6. at the best point, if no run converged there;

and otherwise there is none.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine import jumps, scaling
from nlsfp_jax.engine.extragradient import March, march
from nlsfp_jax.engine.run_policy import out_of_range
from nlsfp_jax.engine.stepper import Temper, Traits
from nlsfp_jax.linalg.numerics import largest, tiny
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import code

_MOST_JUMPS = 12
_RETRIES = 2  # bold, then timid
_MARCHES = 11  # Each is twice as long as the last,
_FIRST_MARCH = 16  # and the first has this many steps.


class Tally(NamedTuple):
    """How many runs of each kind there have been. `failures` counts jumps from the best point."""

    runs: Array
    failures: Array
    jumps: Array
    retries: Array
    marches: Array
    balancings: Array


class Run(NamedTuple):
    x: Array
    temper: Array
    gain: Array  # on all outputs, which keeps p within range
    weights: Array  # on top of the user's: `gain`, unless the outputs are balanced
    balanced: Array
    behind: Array  # whether it counts only if it beats the best point
    probing: Array  # whether it tests that point for a saddle
    tally: Tally  # of the runs before it
    march: March | None


class Findings(NamedTuple):
    """What the runs so far have shown."""

    improved: Array  # whether the last one moved the best point
    settled: Array  # whether one converged at the best point
    misled: Array  # whether the model ever predicted badly
    plateau: Array  # whether the last probe left p as it was
    root: Array  # whether the best point is one to rounding


@dataclasses.dataclass(frozen=True)
class Schedule:
    """`start` is where the first run begins, and `origin` where the user did."""

    problem: Problem
    traits: Traits
    start: Array
    origin: Array

    @property
    def marches(self) -> int:
        return _MARCHES if self.problem.split is not None and self.traits.escapes else 0

    def first(self) -> Run:
        """Iterations cannot solve equations of unlike size, so a large system begins balanced."""
        problem, x, split, no = self.problem, self.start, self.problem.split, jnp.bool_(False)
        weights, balanced = jnp.ones(problem.m, x.dtype), no
        iterates = self.traits.rescales and not self.traits.sizes and problem.preconditioner is None
        if iterates and problem.Q.is_point and problem.reverse:
            balance, balanced = scaling.of_equations(problem, x)
            weights = jnp.where(balanced, balance, weights)
        return Run(
            x,
            jnp.int32(Temper.NORMAL),
            gain=jnp.ones((), x.dtype),
            weights=weights,
            balanced=balanced,
            behind=no,
            probing=no,
            tally=Tally(*jnp.zeros(len(Tally._fields), jnp.int32)),
            march=March.begin(split, x) if split and self.marches else None,
        )

    def resumed(self, last: Run, best: Iterate) -> Run:
        """The same run again, from the candidate that the verdict turned down."""
        no, tally = jnp.bool_(False), last.tally._replace(runs=last.tally.runs + 1)
        normal = jnp.int32(Temper.NORMAL)
        return last._replace(x=best.x, temper=normal, behind=no, probing=no, tally=tally)

    def waiting(self, tally: Tally, misled: Array) -> tuple[Array, Array]:
        """Whether a run of another kind could follow, if this one is not misled, and if it is."""
        always = (tally.marches < self.marches) | (self.traits.retries & (tally.runs == 0))
        retry = self.traits.retries & (tally.retries < _RETRIES)
        return always | (retry & misled), always | retry

    def following(
        self, last: Run, best: Iterate, found: Findings, scales: Array, wanted: Array
    ) -> tuple[Run, Array, Array]:
        """The next run, whether there is one, and the evaluations that choosing it took.

        `scales` is |J||x| at the best point. Unless `wanted`, the choice costs little.
        """
        problem, traits, tally, smooth = self.problem, self.traits, last.tally, best.is_smooth
        tally = tally._replace(failures=jnp.where(found.improved & last.behind, 0, tally.failures))
        top = largest(problem.weigh(best.r))
        sizes = problem.weigh(jnp.abs(best.r) + scales)
        balance, apart = scaling.of_outputs(problem.Q, sizes)
        probes = jumps.PROBES * count(traits.escapes & found.settled)
        turns = jnp.where(~smooth | found.plateau, len(jumps.SIZES), probes)
        rescale, onward, rebalance, jump, retry, resume = _first_of(
            traits.rescales & out_of_range(best) & (top > tiny(top)) & (last.gain != 1 / top),
            smooth & (tally.marches < self.marches),
            smooth & traits.rescales & apart & (tally.balancings == 0) & found.improved,
            (tally.failures < turns) & (tally.jumps < _MOST_JUMPS) & jnp.isfinite(best.p),
            smooth & traits.retries & found.misled & (tally.retries < _RETRIES),
            smooth & ~found.settled,
        )

        x = jnp.where(jump, jumps.jump(problem.C, best.x, tally.failures, tally.jumps), best.x)
        x = jnp.where(retry, self.origin, jnp.where(rebalance, self.start, x))
        path, steps = last.march, jnp.int32(0)
        if problem.split is not None and path is not None:
            steps = jnp.where(onward & wanted, _FIRST_MARCH << tally.marches, 0)
            path = march(problem.split, problem.C, problem.n, path, steps)
            x = jnp.where(onward, path.v[: problem.n], x)

        gain = jnp.where(rescale & wanted, 1 / top, last.gain)
        kinds = (True, jump, jump, retry, onward, rebalance)
        run = Run(
            x,
            code(retry, int(Temper.BOLD) + tally.retries, code(resume, Temper.CAREFUL, 0)),
            gain,
            weights=jnp.where(rebalance, balance, gain),
            balanced=rebalance,
            behind=onward | jump | retry,
            probing=jump & smooth & (tally.failures < jumps.PROBES),
            tally=Tally(*(old + count(kind) for old, kind in zip(tally, kinds, strict=True))),
            march=path,
        )
        return run, rescale | onward | rebalance | jump | retry | resume, 2 * steps


def _first_of(*wishes: Array) -> list[Array]:
    """The flags, with all after the first true one turned off."""
    taken, chosen = jnp.bool_(False), []
    for wish in wishes:
        chosen.append(wish & ~taken)
        taken |= wish
    return chosen
