"""Newton steps on the KKT conditions, which bring a candidate to rounding level.

This is the primal-dual active-set method: a constraint that a step crosses is taken up, and one
whose multiplier changes sign is dropped. The verdict examines each point, and gives the next step.

Where a minimum is not isolated, as on curved sets or under a symmetry, Newton's steps slide far
along the others, or the Hessian is slightly indefinite. If one fails, polishing begins again with
damped steps, which converge to a minimum nearby.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import resumed_loop, select
from nlsfp_jax.linalg.numerics import largest, tiny
from nlsfp_jax.problems.hessian import KeptHessian
from nlsfp_jax.problems.kkt import LinearisedSet
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.sqp.choice import has_costly_hessian
from nlsfp_jax.verdict.optimal import KKTCheck, KKTPoint, Previous, examine
from nlsfp_jax.verdict.rounding import ROUNDINGS, cancelled

_MOST_STEPS = 60  # At a minimum as flat as x⁴, each gains only a third of the way.
_PATIENCE, _PROGRESS = 5, 0.8  # The step or the residual must fall to this share in so many steps.
_IN_A_ROUND = 3  # steps, for which the lanes of a pool wait. Most candidates need no more.
_WORSE = 1e3  # A step that raises the residual by this factor has failed.
_VANISHED = 1e-4  # A variable that creeps to this share of its first size is tried at zero.
# Under a damping of √eps, rounding errors move x too little to spoil it. That may hold back a real
# step, so it falls by this factor at each, which leaves it positive to the last.
_EASING = 0.4
_OVERSHOOT, _LEAST_PIVOT = 1.001, 1e-12  # A pivot goes a little past the limit that it meets.


class Polished(NamedTuple):
    """The last point that was examined."""

    accurate: Array
    lower: Array  # as in `KKTCheck`
    at: Iterate
    blocked: Array
    multipliers: Array
    optimality: Array
    allowed: Array
    steps: Array

    @classmethod
    def none(cls, at: Iterate, point: KKTPoint) -> "Polished":
        zeros = jnp.zeros_like(point.multipliers)
        return cls(
            accurate=jnp.bool_(False),
            lower=at.x,
            at=at,
            blocked=point.held,
            multipliers=zeros,
            optimality=at.p,
            allowed=zeros,
            steps=jnp.int32(0),
        )


class Polishing(NamedTuple):
    point: KKTPoint
    before: Previous
    result: Polished
    marks: Array  # the least step and the least residual so far
    first_error: Array
    idle: Array
    running: Array
    damp: Array  # the least damping, or zero while the steps are not damped

    @classmethod
    def of(
        cls, nlp: NLP, at: Iterate, point: KKTPoint, running: Array, settled: Array | bool = False
    ) -> "Polishing":
        zero = jnp.zeros((), at.x.dtype)
        return cls(
            point=point,
            before=Previous.none(at.x, at.y.size, has_costly_hessian(nlp), settled),
            result=Polished.none(at, point),
            marks=jnp.full(2, jnp.inf, at.x.dtype),
            first_error=zero,
            idle=jnp.int32(0),
            running=running,
            damp=zero,
        )


def polish(
    nlp: NLP,
    at: Iterate,
    point: KKTPoint,
    needed: Array,
    may_move: Array,
    settled: Array | bool = False,
    brief: bool = False,
    pending: Polishing | None = None,
) -> Polishing:
    """A `settled` point is within rounding of one whose Newton step was negligible.

    If it is to be `brief`, it takes only one step. `pending` is as in `resumed_loop`.
    """
    start = Polishing.of(nlp, at, point, needed, settled)
    least_damping = jnp.asarray(nlp.problem.eps**0.5, at.x.dtype)

    def advance(state: Polishing) -> Polishing:
        here, steps = state.point, state.result.steps
        found = examine(nlp, here, state.before, state.damp)
        result = Polished(
            accurate=found.accurate,
            lower=found.lower,
            at=found.at.unsized(),
            blocked=found.blocked,
            multipliers=here.multipliers,
            optimality=largest(found.balance),
            allowed=found.allowed,
            steps=steps + 1,
        )
        onward = _stepped(nlp, here, found, _VANISHED * jnp.abs(point.x))
        sizes = jnp.stack([largest(onward.x - here.x), found.error])
        changed = _has_other_constraints(here, onward)
        # A damped step only mends what the Newton step before it has spoilt.
        step = found.system.units * found.newton.z[: here.x.size]
        step = jnp.where(found.damped, state.before.step, step)
        last = jnp.where(found.newton.solved & ~changed & may_move, step, jnp.inf)
        first_error = jnp.where(steps == 0, found.error, state.first_error)
        spoilt = found.error > _WORSE * state.marks[1]
        # A pivot settles one constraint. From a point worse than the start, SQP does that faster.
        pivoted = ~found.newton.solved & changed & ~(spoilt & (found.error > first_error))
        idle = jnp.where(jnp.any(sizes < _PROGRESS * state.marks) | pivoted, 0, state.idle + 1)
        running = ~found.accurate & (idle < _PATIENCE) & (steps < (1 if brief else _MOST_STEPS))
        running &= jnp.isfinite(jnp.sum(sizes)) & (may_move | (steps == 0))
        running &= found.error <= jnp.maximum(state.marks[1], 1) / nlp.problem.eps**0.5  # diverged
        repeated = (found.error == state.before.error) & (sizes[0] == 0) & ~changed
        running &= ~repeated | found.newton.solved
        marks = jnp.minimum(sizes, state.marks)
        hessian = _hessian(here, found) if has_costly_hessian(nlp) else None
        new = Polishing(
            point=select(may_move, onward, here),
            before=Previous(last, found.error, hessian, start.before.noise),
            result=result,
            marks=marks,
            first_error=first_error,
            idle=idle,
            running=running,
            damp=jnp.where(found.damped, _EASING * state.damp, state.damp),
        )
        failed = ~found.newton.solved | spoilt | ~running
        if nlp.problem.has_boxes:  # A pivot mends any other failure.
            failed = ~jnp.isfinite(largest(found.newton.first))
        again = failed & ~found.accurate & (state.damp == 0) & may_move & (not brief)
        # The start has been examined before, so its noise may be measured at once.
        before = start.before._replace(error=0 * at.p)
        anew = start._replace(
            result=result, damp=least_damping, before=before, first_error=first_error
        )
        new = select(again, anew, new)
        noisy = state._replace(before=state.before._replace(noise=found.noise))
        return select(jnp.any(found.noise > 0), noisy, new)

    return resumed_loop(_IN_A_ROUND, advance, start, pending)


def _hessian(point: KKTPoint, found: KKTCheck) -> KeptHessian:
    """One that gave no Newton step is not used again."""
    H, free = found.system.derivatives.origin[0].H, point.held == 0
    assert H is not None
    return KeptHessian(H=H, formed=free & found.newton.solved, free=free)


def _stepped(nlp: NLP, point: KKTPoint, found: KKTCheck, vanished: Array) -> KKTPoint:
    problem, system, x, blur = nlp.problem, found.system, point.x, nlp.problem.eps**0.5
    C, (s, more_held, more_pulls) = problem.C, system.parts(_with_pivot(nlp, point, found))
    units, rows, pair = system.units, system.on_y.scale, system.on_x.pair

    # A variable with next to no curvature has huge units, in which all of it looks like an error.
    settled = (jnp.abs(x) > largest(units * s)) & (2 * jnp.abs(units * s) < jnp.abs(x))
    error = blur * largest(s)
    if not problem.has_boxes:  # At the tip of a cone, only exact zeros are right to rounding.
        error = jnp.maximum(error, ROUNDINGS * problem.eps * largest(x / units))
    aim = cancelled(x, units * s, jnp.where(settled, 0, error * units))
    creeping = (jnp.abs(x) >= vanished) & (jnp.abs(aim) < vanished) & (4 * aim * x > x * x)
    aim = jnp.where(creeping, 0, aim)
    aim = jnp.where(C.bounded(x) & (pair.side != 0), pair.point, aim)
    new = problem.representable(C.project(aim))

    held = jnp.where(found.blocked != 0, found.blocked, point.held) + more_held / units
    held = _kept(C, system.on_x, held)
    # A variable that has just met its bound is active next, with a tiny multiplier of that sign.
    held = jnp.where(C.bounded(x) & (aim != new), jnp.sign(aim - new) * tiny(x) ** 0.5, held)
    multipliers = cancelled(point.multipliers, rows * more_pulls, blur * largest(more_pulls) * rows)
    return KKTPoint(new, held, _kept(problem.Q, system.on_y, multipliers))


def _with_pivot(nlp: NLP, point: KKTPoint, found: KKTCheck) -> Array:
    """Newton's step. If there is none, a proximal one that ends where the active set changes.

    Then the objective falls along a line with no curvature, or the active constraints conflict.
    """
    problem, system, (z, solved, ray) = nlp.problem, found.system, found.newton
    # Where the Hessian is indefinite there is no step, and the point is judged as it stands.
    s, *changes = system.parts(jnp.where(jnp.isfinite(largest(ray)), ray, 0))

    def ratio(room: Array, rate: Array, counts: Array) -> Array:
        return jnp.min(jnp.where(counts & (rate > 0), jnp.maximum(room, 0) / rate, jnp.inf))

    def until_bound(S: Projector, constraint: LinearisedSet, here: Array, rate: Array) -> Array:
        lower, upper = (constraint.scale * (bound - here) for bound in S.bounds(here))
        return ratio(jnp.where(rate > 0, upper, -lower), jnp.abs(rate), ~constraint.active)

    def until_zero(S: Projector, constraint: LinearisedSet, rate: Array) -> Array:
        side, multiplier = (
            jnp.sign(constraint.pair.side),
            constraint.pair.multiplier / constraint.scale,
        )
        return ratio(
            side * multiplier, -side * rate, constraint.active & _is_one_sided(S, multiplier)
        )

    primal = jnp.minimum(
        until_bound(problem.C, system.on_x, point.x, s),
        until_bound(
            problem.Q, system.on_y, problem.Q.mask_free(found.at.y), system.derivatives.push(s)
        ),
    )
    dual = jnp.minimum(
        *map(until_zero, (problem.C, problem.Q), (system.on_x, system.on_y), changes)
    )
    primal, dual = (jnp.minimum(_OVERSHOOT * t + _LEAST_PIVOT, 1) for t in (primal, dual))
    return jnp.where(solved, z, jnp.concatenate([primal * s, *(dual * v for v in changes)]))


def _has_other_constraints(old: KKTPoint, new: KKTPoint) -> Array:
    return jnp.any((old.held != 0) != (new.held != 0)) | jnp.any(
        (old.multipliers != 0) != (new.multipliers != 0)
    )


def _is_one_sided(S: Projector, like: Array) -> Array:
    return S.bounded(like) & jnp.less(*S.bounds(like))


def _kept(S: Projector, constraint: LinearisedSet, multiplier: Array) -> Array:
    """The multipliers of the constraints that are active, unless their sign has changed."""
    one_sided = _is_one_sided(S, multiplier)
    return jnp.where(
        constraint.active & (~one_sided | (multiplier * jnp.sign(constraint.pair.side) > 0)),
        multiplier,
        0,
    )
