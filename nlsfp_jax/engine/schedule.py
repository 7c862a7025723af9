"""Which run of a full solve comes next.

After a run that ends at neither a feasible point nor a root to rounding, the next one begins, in
order of priority,

1. at the same point with p rescaled, if p left the range of floating point;
2. further along the extragradient path, for a variational inequality; or for a large convex
   problem, at the minimum that a conic solver finds;
3. at the first point with the outputs balanced, if their sizes, or those of the rows of a
   semidefinite matrix, are far apart;
4. near the best point, if F has no derivative there, or if the method converged there: a saddle
   of p lets such a probe fall further, and a minimum draws it back;
5. from the start, with undamped and then with short steps, if the model ever misled the method;
6. at the best point, if no run converged there;

and otherwise there is none. But a first run that crawls is interrupted for the undamped steps of
rule 5 at once, and then taken up again.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine import convex, jumps, scaling
from nlsfp_jax.engine.extragradient import Extragradient, extragradient_steps
from nlsfp_jax.engine.run_policy import out_of_range
from nlsfp_jax.engine.stepper import StepMode, Traits
from nlsfp_jax.linalg.numerics import largest, tiny
from nlsfp_jax.problems.congruence import Congruence, sizes_at
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import code

_RETRIES = 2  # undamped, then short


class RunCounts(NamedTuple):
    """How many runs of each kind there have been. `failures` counts jumps from the best point."""

    runs: Array
    failures: Array
    jumps: Array
    retries: Array
    spells: Array
    conic: Array
    balancings: Array


class Run(NamedTuple):
    x: Array
    mode: Array
    factor: Array  # on all outputs, which keeps p within range
    weights: Array  # on top of the user's: `factor`, unless the outputs are balanced
    balanced: Array
    units: Congruence | None  # of the outputs, if a balanced run must also scale matrices
    behind: Array  # whether it counts only if it beats the best point
    probing: Array  # whether it tests that point for a saddle
    polishing: Array  # whether it begins at the global minimum, and can only add digits
    counts: RunCounts  # of the runs before it
    extragradient: Extragradient | None


class Findings(NamedTuple):
    """What the runs so far have shown."""

    improved: Array  # whether the last one moved the best point
    settled: Array  # whether one converged at the best point
    misled: Array  # whether the model ever predicted badly
    plateau: Array  # whether the last probe left p as it was
    root: Array  # whether the best point is one to rounding
    interrupted: Array  # whether the first run was, and has yet to be taken up again


@dataclasses.dataclass(frozen=True)
class Schedule:
    problem: Problem
    traits: Traits
    start: Array

    @property
    def spells(self) -> int:
        return jumps.SPELLS if self.problem.split is not None and self.traits.escapes else 0

    @property
    def hands_over(self) -> bool:
        return self.traits.hands_over and convex.is_suited(self.problem)

    @property
    def scales_matrices(self) -> bool:
        """A stated tolerance is in the user's units."""
        return bool(self.traits.rescales and self.problem.Q.matrices) and self.problem.tol is None

    def first(self) -> Run:
        """Iterations cannot solve equations of unlike size, so a large system begins balanced."""
        problem, x, split, no = self.problem, self.start, self.problem.split, jnp.bool_(False)
        weights, balanced = jnp.ones(problem.m, x.dtype), no
        iterates = self.traits.rescales and not self.traits.sizes and problem.preconditioner is None
        if iterates and problem.Q.is_point and problem.reverse:
            balance, balanced = scaling.of_equations(problem, x)
            weights = jnp.where(balanced, balance, weights)
        return Run(
            x=x,
            mode=jnp.int32(StepMode.NORMAL),
            factor=jnp.ones((), x.dtype),
            weights=weights,
            balanced=balanced,
            units=Congruence.none(problem, x) if self.scales_matrices else None,
            behind=no,
            probing=no,
            polishing=no,
            counts=RunCounts(**dict.fromkeys(RunCounts._fields, jnp.int32(0))),
            extragradient=Extragradient.begin(split, x) if split and self.spells else None,
        )

    def resumed(self, last: Run, best: Iterate) -> Run:
        """The same run again, from the candidate that the verdict turned down."""
        no, counts = jnp.bool_(False), last.counts._replace(runs=last.counts.runs + 1)
        normal = jnp.int32(StepMode.NORMAL)
        return last._replace(x=best.x, mode=normal, behind=no, probing=no, counts=counts)

    def waiting(self, counts: RunCounts, misled: Array) -> tuple[Array, Array]:
        """Whether a run of another kind could follow, if this one is not misled, and if it is."""
        always = (counts.spells < self.spells) | (self.traits.retries & (counts.runs == 0))
        always |= self.hands_over & (counts.conic == 0)
        retry = self.traits.retries & (counts.retries < _RETRIES)
        return always | (retry & misled), always | retry

    def following(
        self, last: Run, best: Iterate, found: Findings, scales: Array, wanted: Array
    ) -> tuple[Run, Array, Array]:
        """The next run, whether there is one, and the evaluations that choosing it took.

        `scales` is |J||x| at the best point. Unless `wanted`, the choice costs little.
        """
        problem, traits, counts, smooth = self.problem, self.traits, last.counts, best.is_smooth
        counts = counts._replace(
            failures=jnp.where(found.improved & last.behind, 0, counts.failures)
        )
        top = largest(problem.weigh(best.r))
        sizes = problem.weigh(jnp.abs(best.r) + scales)
        balance, apart = scaling.of_outputs(problem.Q, sizes, stuck=True)
        units = last.units and Congruence.of_outputs(problem, sizes_at(problem, best.x))
        graded = units is not None and units.matters
        probes = jumps.PROBES * count(traits.escapes & found.settled)
        if problem.is_convex:  # Then p has no saddle.
            probes = jnp.int32(0)
        turns = jnp.where(~smooth | found.plateau, len(jumps.SIZES), probes)
        early, again, rescale, onward, conic, rebalance, jump, retry, resume = jumps.first_of(
            found.interrupted & (counts.runs == 0),
            found.interrupted,
            traits.rescales & out_of_range(best) & (top > tiny(top)) & (last.factor != 1 / top),
            smooth & (counts.spells < self.spells),
            smooth & self.hands_over & (counts.conic == 0),
            smooth & traits.rescales & (apart | graded) & (counts.balancings == 0) & found.improved,
            (counts.failures < turns) & (counts.jumps < jumps.MOST) & jnp.isfinite(best.p),
            smooth & traits.retries & found.misled & (counts.retries < _RETRIES),
            smooth & ~found.settled,
        )
        retry |= early

        x = jnp.where(jump, jumps.jump(problem.C, best.x, counts.failures, counts.jumps), best.x)
        x = jnp.where(retry | rebalance, self.start, x)
        lifted, steps = last.extragradient, jnp.int32(0)
        if problem.split is not None and lifted is not None:
            steps = jnp.where(onward & wanted, jumps.FIRST_SPELL << counts.spells, 0)
            lifted = extragradient_steps(problem.split, problem.C, problem.n, lifted, steps)
            x = jnp.where(onward, lifted.v[: problem.n], x)

        polishing = conflict = jnp.bool_(False)
        if self.hands_over:
            minimum, polishing, conflict = convex.least_p(problem, best, conic & wanted)
            x = jnp.where(polishing, minimum, x)

        factor = jnp.where(rescale & wanted, 1 / top, last.factor)
        run = Run(
            x=x,
            mode=code(
                retry, int(StepMode.UNDAMPED) + counts.retries, code(resume, StepMode.MONOTONE, 0)
            ),
            factor=factor,
            weights=jnp.where(rebalance, balance, factor),
            balanced=rebalance,
            units=units and units._replace(y=jnp.where(rebalance, units.y, 1)),
            behind=onward | jump | retry,
            probing=jump & smooth & (counts.failures < jumps.PROBES),
            polishing=polishing,
            counts=RunCounts(
                conic=counts.conic + count(conic),
                runs=counts.runs + 1,
                failures=counts.failures + count(jump),
                jumps=counts.jumps + count(jump),
                retries=counts.retries + count(retry),
                spells=counts.spells + count(onward),
                balancings=counts.balancings + count(rebalance | conflict),
            ),
            extragradient=lifted,
        )
        return run, again | rescale | onward | conic | rebalance | jump | retry | resume, 2 * steps
