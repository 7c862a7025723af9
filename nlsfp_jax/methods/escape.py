"""What the loop does when a run ends at a point that is not feasible.

In order of priority, it begins a new run

1. near the best point, if F has no derivative there;
2. near the best point, if the method converged there: a saddle of p lets such a probe fall
   further, and a minimum draws it back;
3. from the start, with a bold and then a timid temper, if the model ever misled the method;
4. from the best point, if no run converged there;

and otherwise it stops. The best point of all runs is the answer.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.control import select, when
from nlsfp_jax.core.numerics import jitter, norm
from nlsfp_jax.methods.base import RUNNING, Proposal, Stepper, Temper, Verdict
from nlsfp_jax.methods.problem import Iterate, Problem
from nlsfp_jax.status import Status

_JUMP_SIZES = (1e-2, 1e-1, 1.0, 1e-1, 1.0, 1e-4)  # relative to max(|x|, 1)
_PROBES = 2  # Probes use only the first sizes; the search for a derivative uses all.
_MOST_JUMPS = 10
_PROBE_STEPS = 10
_BOLD_STEPS = 12
_WINDOW = 100  # steps between checks on slow progress


class Search(NamedTuple):
    origin: Array  # the start
    temper: Array
    age: Array  # steps in the present run
    behind: Array  # whether this run has yet to beat an earlier one
    probing: Array  # whether this run began as a probe
    settled: Array  # whether a run converged at the best point
    misled: Array  # whether the model ever predicted badly
    failures: Array  # jumps from the present best point
    jumps: Array
    retries: Array
    steps_left: Array
    checkpoint: Array  # p one window ago


@dataclasses.dataclass(frozen=True)
class Escape:
    problem: Problem
    stepper: Stepper
    max_steps: Array

    def start(self, x: Array, temper: Array | int) -> Search:
        zero, no = jnp.int32(0), jnp.bool_(False)
        never = jnp.full((), jnp.inf, x.dtype)
        return Search(
            x, zero + temper, zero, no, no, no, no, zero, zero, zero, zero + self.max_steps, never
        )

    def compare(
        self, search: Search, best: Iterate, trial: Iterate, verdict: Verdict, fresh: Array
    ) -> tuple[Array, Search]:
        """Whether `trial` is the new best point.

        Within rounding error a later point of one run is the better. A new run must clearly win.
        """
        noise = self.problem.noise(best)
        margin = jnp.where(search.behind, -noise - self.problem.eps**0.5 * best.p, noise)
        better = (
            verdict.accepted & trial.is_smooth & ((trial.p <= best.p + margin) | ~best.is_smooth)
        )
        off = ~fresh & ~search.probing & (jnp.abs(verdict.ratio - 1) > 0.5)
        return better, search._replace(
            behind=search.behind & ~better,
            settled=search.settled & ~better,
            misled=search.misled | off,
            failures=jnp.where(better, 0, search.failures),
        )

    def choose(
        self, search: Search, at: Iterate, best: Iterate, proposal: Proposal
    ) -> tuple[Array, Array, Array, Search]:
        """The next trial point, whether it begins a new run, and the status of the solve."""
        singular = ~best.is_smooth
        can_retry = self.stepper.retries & search.misled & (search.retries < 2) & ~singular
        converged, abandoned = self._run_ends(search, at, best, proposal, can_retry)
        ended = converged | abandoned
        at_best = ~search.behind & (at.p <= best.p + 2 * self.problem.noise(best))
        settled = search.settled | (ended & (search.temper == Temper.CAREFUL))
        settled |= converged & at_best & (search.temper != Temper.BOLD)

        probes = _PROBES * (self.stepper.escapes & settled)
        jump = (search.failures < jnp.where(singular, len(_JUMP_SIZES), probes)) & (
            search.jumps < _MOST_JUMPS
        )
        jump &= jnp.isfinite(best.p)
        retry = ~jump & can_retry
        resume = ~jump & ~retry & ~settled & ~singular
        again = ended & (jump | retry | resume)

        def destination(_: Array) -> Array:
            size = jnp.asarray(_JUMP_SIZES, at.x.dtype).at[search.failures].get(mode="clip")
            away = best.x + size * jnp.maximum(jnp.abs(best.x), 1) * jitter(search.jumps, best.x)
            # Reflecting in the boundary of C moves the variables that sit on it.
            away = self.problem.C.project(2 * self.problem.C.project(away) - away)
            away = jnp.where(jump & jnp.all(jnp.isfinite(away)), away, best.x)
            return jnp.where(retry, search.origin, away)

        temper = jnp.where(
            retry, Temper.BOLD + search.retries, jnp.where(resume, Temper.CAREFUL, 0)
        )
        begun = search._replace(
            temper=temper.astype(jnp.int32),
            age=jnp.int32(0),
            behind=~resume,
            probing=jump & ~singular,
            settled=settled,
            failures=search.failures + jump,
            jumps=search.jumps + jump,
            retries=search.retries + retry,
            checkpoint=jnp.full_like(at.p, jnp.inf),
        )
        continued = search._replace(
            age=search.age + 1,
            checkpoint=jnp.where(_window_ends(search), at.p, search.checkpoint),
        )
        trial = when(again, destination, proposal.x)
        status = jnp.where(search.steps_left <= 0, Status.MAX_STEPS, RUNNING)
        status = jnp.where(ended & ~again, Status.STALLED, status)
        search = select(again, begun, continued)._replace(steps_left=search.steps_left - 1)
        return trial, again, status, search

    def _run_ends(
        self,
        search: Search,
        at: Iterate,
        best: Iterate,
        proposal: Proposal,
        can_retry: Array,
    ) -> tuple[Array, Array]:
        """Whether the present run has converged, and whether it is not worth going on with."""
        gain, deficit = search.checkpoint - at.p, at.p - best.p
        due = _window_ends(search)
        converged = proposal.spent | (due & self.stepper.escapes & (jnp.abs(gain) <= 1e-10 * at.p))

        returning = norm(proposal.x - best.x) < 0.1 * norm(at.x - best.x)
        failed_probe = (
            (search.age >= _PROBE_STEPS) | (proposal.decrease < 0.1 * deficit) | returning
        )
        too_slow = due & (gain * search.steps_left < deficit * _WINDOW)
        losing = jnp.where(
            search.probing, failed_probe, too_slow | (proposal.decrease < 1e-7 * at.p)
        )
        abandoned = (
            ~at.is_smooth
            | (search.behind & losing)
            | ((search.temper == Temper.BOLD) & (search.age >= _BOLD_STEPS))
            | (can_retry & due & (gain * search.steps_left < at.p * _WINDOW))
        )
        return converged & at.is_smooth, abandoned


def _window_ends(search: Search) -> Array:
    return search.age % _WINDOW == _WINDOW - 1
