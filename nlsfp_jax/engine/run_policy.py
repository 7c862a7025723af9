"""The policy for one run of a full solve: when it has converged, and when to abandon it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine.jumps import MISLED, RETURNING, UNDAMPED_STEPS, is_back
from nlsfp_jax.engine.loop import Decision, Position
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.stepper import Acceptance, Proposal, StepMode, Traits, Trial
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import RUNNING, Status, code

_WINDOW = 100  # steps between checks on slow progress
# A window that gains less than this share of p has converged. That halves the steps of CQ on an
# inconsistent problem.
_STANDSTILL = 1e-10
_HOPELESS = 1e-7  # A run that is behind an earlier one ends at a step that promises so little.
_PROBE_STEPS = 10  # A probe that has not gone below the incumbent by then is not at a saddle.
_NEAR = 4  # A probe with p over this many times the least has overshot, and is still returning.

# Factorised steps cost about as much as the conic solver, so they get only this many to halve p.
_FACTORISED_PATIENCE = 4
_WATCHED_PATIENCE = UNDAMPED_STEPS  # So the undamped steps cost no more than was spent in vain.
CONVERGED, ABANDONED = Status.STATIONARY, Status.STALLED


class RunNotes(NamedTuple):
    age: Array  # steps in this run
    probed: Array  # those of them near the incumbent
    checkpoint: Array  # p one window ago
    first_p: Array
    mark: Array  # p when it last halved,
    idle: Array  # and the steps since
    behind: Array  # whether it has yet to beat the incumbent
    misled: Array  # whether the model ever predicted badly
    interrupted: Array  # whether it ended only so that undamped steps can be tried


def out_of_range(at: Iterate) -> Array:
    """Whether p has overflowed or underflowed, or soon may, although the residual is finite."""
    widest = float(jnp.finfo(at.p.dtype).max) ** 0.4
    return jnp.all(jnp.isfinite(at.r)) & ~((at.p < widest) & (at.p > 1 / widest))


@dataclasses.dataclass(frozen=True)
class RunPolicy:
    """A run ends as CONVERGED, ABANDONED or MAX_STEPS.

    Attributes:
        behind: Whether this run counts only if it beats the incumbent, the best point so far.
        probing: Whether it began near the incumbent, to see if that is a saddle.
        polishing: Whether it began at the global minimum of p.
        watched: Whether it is interrupted if it is slow, and the model has predicted badly.
        may_hand_over: Whether a conic solver can still take over; None if it never could.
        replaceable: Whether another kind of run could follow: first if the model never predicts
            badly, and then if it does.
    """

    problem: Problem
    traits: Traits
    max_steps: Array
    kind: Array
    behind: Array
    probing: Array
    polishing: Array
    watched: Array
    may_hand_over: Array | None
    replaceable: tuple[Array, Array]
    wants_feasibility_only = True

    def mode(self, notes: RunNotes) -> Array:
        return self.kind

    def start(self, outcome: Outcome) -> RunNotes:
        zero, never = jnp.int32(0), jnp.full((), jnp.inf, outcome.best.x.dtype)
        return RunNotes(
            age=zero,
            probed=zero,
            checkpoint=never,
            first_p=never,
            mark=never,
            idle=zero,
            behind=self.behind,
            misled=jnp.bool_(False),
            interrupted=jnp.bool_(False),
        )

    def compare(
        self, notes: RunNotes, best: Iterate, trial: Trial, acceptance: Acceptance
    ) -> tuple[Array, RunNotes]:
        """Within rounding error a later point of one run is better. A new run must clearly win."""
        problem, new = self.problem, trial.new
        noise = problem.noise(best)
        margin = jnp.where(notes.behind, -noise - problem.eps**0.5 * best.p, noise)
        better = (
            acceptance.accepted & new.is_smooth & ((new.p <= best.p + margin) | ~best.is_smooth)
        )
        off = ~trial.fresh & ~self.probing & (jnp.abs(acceptance.ratio - 1) > MISLED)
        return better | (trial.fresh & ~notes.behind), notes._replace(
            first_p=jnp.where(trial.fresh, new.p, notes.first_p),
            behind=notes.behind & ~better,
            misled=notes.misled | off,
        )

    def choose(self, notes: RunNotes, now: Position, proposal: Proposal) -> Decision:
        at, incumbent, steps = now[:3]
        due, gain = notes.age % _WINDOW == _WINDOW - 1, notes.checkpoint - at.p
        standstill = due & self.traits.escapes & (jnp.abs(gain) <= _STANDSTILL * at.p)
        converged = (proposal.exhausted | standstill) & at.is_smooth

        def too_slow_for(fall: Array) -> Array:
            return due & (gain * (self.max_steps - steps).astype(gain.dtype) < fall * _WINDOW)

        deficit, near = at.p - incumbent.p, at.p <= _NEAR * incumbent.p
        back = is_back(incumbent.x, at.x, proposal.x)
        fruitless = (notes.probed >= _PROBE_STEPS) | (proposal.decrease < RETURNING * deficit)
        hopeless = too_slow_for(deficit) | (proposal.decrease < _HOPELESS * at.p)
        losing = notes.behind & jnp.where(self.probing, fruitless | back, hopeless)
        replaceable = jnp.where(notes.misled, self.replaceable[1], self.replaceable[0])
        abandoned = (
            ~at.is_smooth
            | losing
            | (StepMode.UNDAMPED.holds(self.kind) & (notes.age >= UNDAMPED_STEPS))
            | (replaceable & too_slow_for(at.p))
            | (self.traits.rescales & out_of_range(at))
        )
        halved = at.p <= notes.mark / 2
        notes = notes._replace(
            mark=jnp.where(halved, at.p, notes.mark), idle=jnp.where(halved, 0, notes.idle + 1)
        )
        slow = self.watched & notes.misled & (notes.idle >= _WATCHED_PATIENCE)
        notes, abandoned = (
            notes._replace(interrupted=slow & ~abandoned & ~converged),
            abandoned | slow,
        )
        if self.may_hand_over is not None:
            patience = _WINDOW if self.problem.sparsity is None else _FACTORISED_PATIENCE
            abandoned |= self.may_hand_over & (notes.idle >= patience)
            converged |= self.polishing & (notes.idle >= _FACTORISED_PATIENCE) & at.is_smooth
        status = code(steps >= self.max_steps, Status.MAX_STEPS, RUNNING)
        status = code(converged, CONVERGED, code(abandoned, ABANDONED, status))
        notes = notes._replace(
            age=notes.age + 1,
            probed=notes.probed + count(near | (proposal.decrease < at.p / 2)),
            checkpoint=jnp.where(due, at.p, notes.checkpoint),
        )
        return Decision(trial=proposal.x, fresh=jnp.bool_(False), status=status, notes=notes)
