"""Whether a point is feasible.

A stated `tol` is absolute. Without one, the point must be right to rounding, which is the only
measure of accuracy that has no units and no origin. That is so if F(x) lies in Q exactly, or if

1. each output is within a few roundings of Q,
2. the Newton step would remove nearly all of that, so that it hides no gap, and is negligible, so
   that it hides no large error, and
3. F's values nearby bear that out (`crossing.py`).

The Newton step leads to the next point to examine. It is taken from a point that fails, if it
promises to help. A small residual can mean a large error, so it is also taken from one that passes,
until the steps are negligible or stop shrinking.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, short_loop
from nlsfp_jax.linalg.krylov import abs_product
from nlsfp_jax.linalg.numerics import divide, jitter, largest
from nlsfp_jax.problems.congruence import Congruence, sizes_at
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.verdict import crossing, noise
from nlsfp_jax.verdict import rounding as errors
from nlsfp_jax.verdict.linearisation import Correction, Linearisation, correction, shared_rounding
from nlsfp_jax.verdict.probes import Survey, conduct
from nlsfp_jax.verdict.rounding import BLOCK, GAP, NEGLIGIBLE, NOISES, ROUNDINGS

_ULPS = 4  # of y: the least that is allowed without a stated `tol`
_LEAK = 1 / 64  # of its largest move, which an iterative projection may add to any entry
_MOST_STEPS = 14  # from one candidate
_WORTH_TAKING = 6  # roundings. A step that is longer is taken, though it is negligible.
_NEAR = 1e3  # roundings. This near, one step that gains nothing does not end the test.
_NOISIEST = 0.75  # the share of its digits that F may lose, if it misses a stated `tol`


def tolerance(problem: Problem, y: Array) -> Array:
    """The violation that a stated `tol` allows in each output; with none, the least there is."""
    if problem.tol is not None:
        return problem.tol + jnp.zeros_like(y)
    y = problem.Q.mask_free(y)
    return _ULPS * problem.y_eps * jnp.where(jnp.isfinite(y), jnp.abs(y), 0)


def on_its_own(Q: Projector, y: Array, r: Array, allowed: Array) -> Array:
    """The violation that each entry is allowed, from what it would be in a box.

    So no entry of a set that couples them hides behind the size of another.
    """
    if not Q.blocks:
        return allowed
    own = BLOCK * errors.spread(Q, Q.mask_free(y), allowed) + _LEAK * Q.block_max(jnp.abs(r))
    for blocks in Q.matrices:  # Off the diagonal, even a constant zero is rounded like the others.
        beside = ~jnp.eye(blocks.order, dtype=bool)[None]
        whole = jnp.where(beside, blocks.matrices(BLOCK * Q.block_max(allowed)), 0)
        own = blocks.put(own, jnp.maximum(blocks.matrices(own), whole))
    return jnp.where(Q.in_blocks(y.size), own, allowed)


def within(problem: Problem, at: Iterate, allowed: Array) -> Array:
    return jnp.all((jnp.abs(at.r) <= allowed) & jnp.isfinite(problem.Q.mask_free(at.y)))


def is_nearly_feasible(problem: Problem, x: Array, extent: Array) -> Array:
    """Whether each output is right to half its digits, if x is rounded at the sizes `extent`."""
    Q, (y, push) = problem.Q, jax.linearize(problem.F, x)
    sizes = Q.mask_free(abs_product(push, extent) + jnp.abs(y))
    return jnp.all(jnp.abs(Q.residual(y)) <= problem.eps**0.5 * Q.block_max(sizes))


class Examination(NamedTuple):
    """The state of the test of one candidate. `step` advances it while it is `undecided`."""

    at: Iterate  # the last point that passed, or else the last that was examined
    allowed: Array  # the violation of each output that is rounding there
    x: Array  # the next one
    moved: Array  # whether a Newton step leads to it
    pressed: tuple[Array, Array]  # the directions in which earlier steps left C and Q
    noise: Array  # of each output, as far as it has been measured
    length: Array  # of the step from the last point that passed
    steps: Array
    accurate: Array
    undecided: Array

    @classmethod
    def none(cls, like: Iterate) -> "Examination":
        at, no = jax.tree.map(jnp.zeros_like, like), jnp.bool_(False)
        return cls(
            at=at,
            allowed=at.r,
            x=at.x,
            moved=no,
            pressed=(at.x, at.r),
            noise=at.r,
            length=at.p + jnp.inf,
            steps=jnp.int32(0),
            accurate=no,
            undecided=no,
        )


def step(
    problem: Problem,
    state: Examination,
    may_move: Array,
    slopes: Linearisation | None,
    *others: Survey,
) -> tuple[Examination, list[Any]]:
    """Judge the next point, and find the one after it if the budget allows.

    `slopes` are those at that point, if they are at hand. The `others` are conducted along with the
    surveys of this test, and their last states are returned.
    """
    seen: list[Any] = []
    if problem.has_matrices:
        found = _step_in_units(problem, state, may_move)
    else:
        slopes = slopes or Linearisation.at(problem, state.x)
        found, seen = _step(problem, state, may_move, slopes, others)
    kept = state.accurate & ~found.accurate
    at, allowed = select(kept, (state.at, state.allowed), (found.at, found.allowed))
    return found._replace(at=at, allowed=allowed, accurate=state.accurate | found.accurate), seen


def _step_in_units(problem: Problem, state: Examination, may_move: Array) -> Examination:
    units = Congruence.of(problem, sizes_at(problem, state.x))
    last = state.at._replace(r=problem.Q.residual(state.at.y / units.y))
    scaled = state._replace(at=last, x=state.x / units.x, noise=state.noise / units.y)
    slopes = Linearisation.at(units.problem(problem), scaled.x)
    found = _step(units.problem(problem), scaled, may_move, slopes, ())[0]
    return found._replace(
        at=problem.evaluate(state.x).unsized(),
        allowed=problem.Q.block_max(units.y * found.allowed),
        x=units.x * found.x,
        noise=units.y * found.noise,
    )


def _steps(newton: Correction, r: Array, noise: Array) -> tuple[Array, Array]:
    """The Newton step for r; and if that is long, the length of the one for `noise`."""

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first = carry[0] == 0
        v = newton.solve(jnp.where(first, r, noise))
        return carry[0] + 1, jnp.where(first, v, carry[1]), jnp.where(first, 0, largest(v))

    def is_wanted(carry: tuple[Array, Array, Array]) -> Array:
        return carry[0] <= count(jnp.any(noise != 0) & (largest(carry[1]) > NEGLIGIBLE))

    start = (jnp.int32(0), jnp.zeros_like(newton.units), jnp.zeros((), r.dtype))
    return short_loop(2, is_wanted, solve, start, r)[1:]


def _step(
    problem: Problem,
    state: Examination,
    may_move: Array,
    slopes: Linearisation,
    others: tuple[Survey, ...],
) -> tuple[Examination, list[Any]]:
    C, Q, x, y, eps = problem.C, problem.Q, state.x, slopes.y, problem.eps
    r, own = Q.residual(y), slopes.errors(problem, x, state.pressed[0])
    rounding, known = shared_rounding(Q, own), Q.block_max(state.noise)
    violation, blur = Q.block_max(jnp.abs(r)), jnp.maximum(rounding, known)
    small = jnp.all(violation <= ROUNDINGS * rounding + NOISES * known)

    # The Newton step. Chasing the noise of one output would only disturb the others.
    pressed = (state.pressed[0], jnp.where(violation > 0, r, state.pressed[1]))
    newton = correction(problem, x, slopes, blur, pressed)
    aim = jnp.where(small | (violation > NOISES * known), r, 0)
    v, scatter = _steps(newton, aim, jnp.where(small, known, 0) * jitter(state.steps, known))
    move, length = newton.move(v), largest(v)
    # An output whose terms are all zero has no rounding to hide the error of the step itself.
    exact = jnp.where(jnp.abs(move) <= eps**0.5 * length * newton.units, 0, move)
    gap = Q.residual(y + slopes.push(jnp.where(x == 0, exact, move)))
    weights = divide(1, jnp.maximum(blur, eps * jnp.abs(r)))
    was, now, left = (largest(weights * e) for e in (state.at.r, r, gap))

    # Conditions 1 and 2.
    allowed = on_its_own(Q, y, r, ROUNDINGS * own + NOISES * state.noise)
    # Where no step is needed, none counts. It would spread rounding over outputs that have none.
    closed = jnp.all(jnp.abs(r) <= GAP * rounding)
    holds = (jnp.abs(r) <= allowed) & (closed | (jnp.abs(gap) <= GAP * rounding + NOISES * known))
    holds &= length <= NEGLIGIBLE + NOISES * scatter
    finite = state.undecided & jnp.all(jnp.isfinite(Q.mask_free(y)) & jnp.isfinite(r))
    plausible = finite & (jnp.all(r == 0) | (small & jnp.all(holds)))
    claim = crossing.Claim(x=x, y=y, r=r, rounding=rounding, noise=known)
    moves = divide(move, jnp.minimum(length, 1)), newton.units * jnp.maximum(now, 1)

    # While Newton's method gains fast, it steps, and no noise is measured.
    may_move &= jnp.isfinite(length) & (state.steps + 1 < _MOST_STEPS)
    hopeful = (now <= _NEAR) | (left <= now / 2)
    doubtful = (
        finite & ~plausible & ~(may_move & jnp.where(state.moved, now < was / _NEAR, hopeful))
    )
    if problem.tol is not None:  # It only asks whether that is too fine, and of one near a root.
        doubtful &= now <= eps**-_NOISIEST
    # A faint noise shows only between near points, where no curvature hides it. They are tried once
    # a louder noise is known, and else in turn with points a whole step apart.
    faint = jnp.any(known > 0) | (state.moved & (state.steps % 2 == 0))
    extent = jnp.where(faint, now, jnp.maximum(now, length)) * newton.units
    extent += problem.x_eps * jnp.abs(x)

    testimony, strays, *seen = conduct(
        problem.probed,
        x,
        crossing.survey(problem, claim, slopes.push, moves, plausible),
        noise.survey(C.project, x, y, slopes.push, extent, doubtful),
        *others,
    )
    accurate = plausible & testimony.is_enough
    measured = jnp.maximum(Q.mask_free(strays.noise(rounding, problem.has_rules)), state.noise)
    # The point is examined again if more noise has shown, and that may explain what was wrong.
    louder = Q.block_max(measured)
    explains = (louder > 2 * known) & (violation <= ROUNDINGS * rounding + NOISES * louder)
    stays = jnp.any(explains & (small | (violation > ROUNDINGS * rounding)))
    stays &= state.steps + 1 < 2 * _MOST_STEPS

    # In a stiff system a residual within rounding can hide a large error. Steps that shrink show
    # that it is being removed: Deuflhard's natural monotonicity test.
    passed = accurate | state.accurate
    v = newton.complete(aim, v, (passed | (now <= _NEAR)) & state.undecided & ~stays)
    length = largest(v)
    shrunk = length < state.length / 2
    # An exact zero is kept from a move that is only the rounding of the other variables.
    error = jnp.maximum(eps**0.5 * length, _WORTH_TAKING * (x == 0).astype(x.dtype))
    ahead = errors.cancelled(x, newton.move(v), error * newton.units)
    onward, clipped = problem.representable(C.project(ahead)), C.residual(ahead)
    pressed = (jnp.where(C.block_max(jnp.abs(clipped)) > 0, clipped, pressed[0]), pressed[1])

    # From a point that fails, it goes on while it gains, or meets constraints that are new to it.
    learnt = jnp.any((state.pressed[0] == 0) & (pressed[0] != 0))
    learnt |= jnp.any((state.pressed[1] == 0) & (pressed[1] != 0))
    promising = jnp.where(state.moved, (now <= _NEAR) | (now <= was / 2) | learnt, hopeful)
    promising = jnp.where(passed, shrunk & (length > _WORTH_TAKING), promising)
    g = slopes.pull(problem.weigh(problem.weigh(r)))
    found = Examination(
        at=Iterate(x=x, y=y, r=r, p=problem.merit(r), g=g, size=state.at.size),
        allowed=allowed,
        x=jnp.where(stays, x, onward),
        moved=~stays,
        pressed=(jnp.where(stays, state.pressed[0], pressed[0]), pressed[1]),
        noise=measured,
        length=jnp.where(accurate, length, state.length),
        steps=state.steps + 1,
        accurate=accurate & (shrunk | ~state.accurate),
        undecided=stays | (promising & may_move & jnp.isfinite(largest(onward))),
    )
    return found, seen
