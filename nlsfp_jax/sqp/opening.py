"""A first run with quasi-Newton steps, which lasts while they make headway."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select
from nlsfp_jax.engine.loop import Decision, Loop, Position, State
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.stepper import Acceptance, Proposal, StepMode, Trial
from nlsfp_jax.linalg.numerics import jitter, largest
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.sqp.stepper import SQP
from nlsfp_jax.status import CANDIDATE, RUNNING, Status, code

_PATIENCE = 40  # steps in which the KKT residual must halve. A Newton step costs about that many.
_SHARE = 3  # It may use one in so many of the steps that are allowed.
# These steps cannot tell a saddle from a minimum. So the first is bent by this share of its length,
# and no symmetry of the start can lead them to one.
_BEND = 1e-3


class _Notes(NamedTuple):
    mark: Array  # the residual when it last halved
    idle: Array


@dataclasses.dataclass(frozen=True)
class _Policy:
    C: Projector
    max_steps: Array
    wants_feasibility_only = False

    def mode(self, notes: object) -> StepMode:
        return StepMode.NORMAL

    def plain(self, notes: object, at: Iterate) -> Iterate:
        return at

    def start(self, outcome: Outcome) -> _Notes:
        return _Notes(mark=jnp.full((), jnp.inf, outcome.best.x.dtype), idle=jnp.int32(0))

    def compare(
        self, notes: _Notes, best: Iterate, trial: Trial, acceptance: Acceptance
    ) -> tuple[Array, _Notes]:
        return acceptance.accepted, notes

    def choose(self, notes: _Notes, now: Position, proposal: Proposal) -> Decision:
        direction, monitor, x = proposal.memory.direction, proposal.memory.monitor, proposal.x
        residual = jnp.maximum(direction.optimality.residual, proposal.memory.pair.violation)
        notes = select(
            residual < notes.mark / 2,
            _Notes(mark=residual, idle=0 * notes.idle),
            notes._replace(idle=notes.idle + 1),
        )
        ended = proposal.exhausted | monitor.fresh | (notes.idle >= _PATIENCE)
        status = code(ended | (now.steps >= self.max_steps // _SHARE), Status.STALLED, RUNNING)
        offered = (monitor.status == CANDIDATE) & (now.steps > 0)
        bend = jnp.where(now.steps == 0, _BEND * largest(x - now.at.x), 0) * jitter(0, x)
        return Decision(
            trial=self.C.project(x + bend),
            fresh=jnp.bool_(False),
            status=code(offered, CANDIDATE, status),
            notes=notes,
        )


def opened(
    nlp: NLP, max_steps: Array, observe: Callable[[Outcome], None] | None, state: State
) -> State:
    """`state`, moved to the candidate of this run, or else ready to go on from its last point."""
    stepper = SQP(dataclasses.replace(nlp, algebra="quasi-newton"))
    loop = Loop(
        nlp.problem, stepper, _Policy(nlp.problem.C, max_steps), strictness=stepper.strictness
    )
    end = loop.run(loop.start(state.outcome), observe)
    offered = end.outcome.status == CANDIDATE
    return state._replace(
        outcome=end.outcome._replace(status=code(offered, CANDIDATE, RUNNING)),
        at=end.at,
        trial=end.at.x,
        first=~offered,
        memory=select(offered, end.memory._replace(secants=None), state.memory),
    )
