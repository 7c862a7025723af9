"""Whether a point is feasible.

A stated `tol` is absolute. Without one, the point must be right to rounding, which is the only
measure of accuracy that has no units and no origin. That is so if F(x) lies in Q exactly, or if

1. each output is within a few roundings of Q,
2. the Newton step would remove nearly all of that, so that it hides no gap,
3. that step is negligible, since a small residual can mean a large error, and
4. F's values nearby bear that out (`crossing.py`).

The Newton step leads to the next point to examine. It is taken from a point that fails, if it
promises to help, and from one that passes, for as long as the steps shrink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import select, when
from nlsfp_jax.linalg.krylov import reach_of_rows
from nlsfp_jax.linalg.numerics import divide, jitter, largest
from nlsfp_jax.problems.congruence import Congruence, sizes_at
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.verdict import rounding as errors
from nlsfp_jax.verdict.crossing import Claim, is_borne_out
from nlsfp_jax.verdict.linearisation import Linearisation, correction, shared_rounding
from nlsfp_jax.verdict.rounding import BLOCK, GAP, NEGLIGIBLE, NOISES, ROUNDINGS

_ULPS = 4  # of y: the least that is allowed without a stated `tol`
_LEAK = 1 / 64  # of its largest move, which an iterative projection may add to any entry
_MOST_STEPS = 12  # Newton steps from one candidate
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
    return jnp.where(Q.in_blocks(y.size), own, allowed)


def within(problem: Problem, at: Iterate, allowed: Array) -> Array:
    return jnp.all((jnp.abs(at.r) <= allowed) & jnp.isfinite(problem.Q.mask_free(at.y)))


def is_nearly_feasible(problem: Problem, x: Array, reach: Array) -> Array:
    """Whether each output is right to half its digits, if x is rounded at the sizes `reach`."""
    Q, (y, push) = problem.Q, jax.linearize(problem.F, x)
    sizes = Q.mask_free(reach_of_rows(push, reach) + jnp.abs(y))
    return jnp.all(jnp.abs(Q.residual(y)) <= problem.eps**0.5 * Q.block_max(sizes))


class Examination(NamedTuple):
    """The state of the test of one candidate. `step` advances it while it is `undecided`."""

    at: Iterate  # the last point that passed, or else the last that was examined
    allowed: Array  # the violation of each output that is rounding there
    x: Array  # the next one
    pressed: tuple[Array, Array]  # the directions in which earlier steps left C and Q
    noise: Array  # of each output, as far as it has been measured
    length: Array  # of the step from the last point that passed
    steps: Array
    accurate: Array
    undecided: Array

    @classmethod
    def begin(cls, at: Iterate, needed: Array) -> "Examination":
        zeros, none = jnp.zeros_like(at.r), jnp.int32(0)
        return cls(
            at=at,
            allowed=zeros,
            x=at.x,
            pressed=(jnp.zeros_like(at.x), zeros),
            noise=zeros,
            length=jnp.full_like(at.p, jnp.inf),
            steps=none,
            accurate=none > 0,
            undecided=needed,
        )


def step(problem: Problem, state: Examination, may_move: Array) -> Examination:
    """Judge the next point, and find the one after it if the budget allows."""
    found = (_step_in_units if problem.has_matrices else _step)(problem, state, may_move)
    kept = state.accurate & ~found.accurate
    at, allowed = select(kept, (state.at, state.allowed), (found.at, found.allowed))
    return found._replace(at=at, allowed=allowed, accurate=state.accurate | found.accurate)


def _step_in_units(problem: Problem, state: Examination, may_move: Array) -> Examination:
    units = Congruence.of(problem, sizes_at(problem, state.x))
    last = state.at._replace(r=problem.Q.residual(state.at.y / units.y))
    scaled = state._replace(at=last, x=state.x / units.x, noise=state.noise / units.y)
    found = _step(units.problem(problem), scaled, may_move)
    return found._replace(
        at=problem.evaluate(state.x)._replace(size=state.at.size),
        allowed=problem.Q.block_max(units.y * found.allowed),
        x=units.x * found.x,
        noise=units.y * found.noise,
    )


def _step(problem: Problem, state: Examination, may_move: Array) -> Examination:
    C, Q, x, eps, first = problem.C, problem.Q, state.x, problem.eps, state.steps == 0
    slopes = Linearisation.at(problem, x)
    y, r, own = slopes.y, Q.residual(slopes.y), slopes.errors(problem, x, state.pressed[0])
    rounding = shared_rounding(Q, own)
    pressed = (state.pressed[0], jnp.where(Q.block_max(jnp.abs(r)) > 0, r, state.pressed[1]))
    newton = correction(problem, x, slopes, rounding, pressed)
    v = newton.solve(r)
    gap, length = Q.residual(y + slopes.push(newton.move(v))), largest(v)

    def passes(noise: Array | float, scatter: Array | float) -> Array:
        return (
            jnp.all(jnp.abs(r) <= ROUNDINGS * rounding + NOISES * noise)
            & jnp.all(jnp.abs(gap) <= GAP * rounding + NOISES * noise)
            & (length <= NEGLIGIBLE + NOISES * scatter)
        )

    def beyond(noise: Array, r: Array = r) -> Array:
        return jnp.where(jnp.abs(r) > NOISES * Q.block_max(noise), r, 0)

    def measure(_: tuple[Array, Array]) -> tuple[Array, Array]:
        """The noise of the outputs, and the Newton steps for it and for the rest of r.

        A faint noise shows only between near points, where no curvature hides it. They are tried
        once a louder noise is known, and else in turn with points a whole step apart.
        """
        F = problem.native if problem.forward else problem.F
        faint = jnp.any(state.noise > 0) | (~first & (state.steps % 2 == 0))
        reach = jnp.where(faint, now, jnp.maximum(now, length)) * newton.units
        reach += problem.x_eps * jnp.abs(x)
        noise = Q.mask_free(errors.noise(F, C.project, x, reach, rounding, problem.has_rules))
        noise = jnp.maximum(noise, state.noise)
        sides = jnp.stack([Q.block_max(noise) * jitter(state.steps, noise), beyond(noise)])
        return noise, lax.map(newton.solve, sides)

    def stepped(v: Array) -> tuple[Array, Array]:
        """The next point, and what C cuts off the step to it."""
        aim = errors.cancelled(x, newton.move(v), eps**0.5 * largest(v) * newton.units)
        return problem.representable(C.project(aim)), C.residual(aim)

    weights = divide(1, jnp.maximum(rounding, eps * jnp.abs(r)))
    was, now, left = (largest(weights * beyond(state.noise, e)) for e in (state.at.r, r, gap))
    may_move &= jnp.isfinite(length) & (state.steps + 1 < _MOST_STEPS)
    # While Newton's method gains fast, it steps, and no noise is measured.
    gaining = may_move & jnp.where(first, (now <= _NEAR) | (left <= now / 2), now < was / _NEAR)

    finite = jnp.all(jnp.isfinite(Q.mask_free(y)) & jnp.isfinite(r))
    accurate = finite & (jnp.all(r == 0) | passes(0.0, 0.0))
    doubtful = state.undecided & finite & ~accurate & ~gaining
    if problem.tol is not None:  # It only asks whether that is too fine, and of one near a root.
        doubtful &= now <= eps**-_NOISIEST
    known, (scatter, rest) = when(doubtful, measure, (state.noise, jnp.stack([0 * v, v])))
    noise = jnp.maximum(jnp.where(doubtful, known, 0), jnp.abs(slopes.push(newton.move(scatter))))
    accurate |= doubtful & passes(Q.block_max(noise), largest(scatter))
    allowed = on_its_own(Q, y, r, ROUNDINGS * own + NOISES * noise)
    accurate &= state.undecided & jnp.all(jnp.abs(r) <= allowed)
    moves = (
        newton.move(divide(v, jnp.minimum(length, 1)) + 2 * scatter),
        newton.units * jnp.maximum(jnp.maximum(now, 1), jnp.max(weights * noise)),
    )
    claim = Claim(x=x, y=y, r=r, rounding=rounding, noise=Q.block_max(noise))
    accurate = is_borne_out(problem, claim, slopes.push, moves, accurate)

    # In a stiff system a residual within rounding can hide a large error. Steps that shrink show
    # that it is being removed: Deuflhard's natural monotonicity test.
    passed = accurate | state.accurate
    # Chasing the noise of one output would only disturb the others.
    masked = ~passed & jnp.any(beyond(known) != r) & (largest(rest) < length / 2)
    near = passed | (largest(weights * r) <= _NEAR)
    v = newton.complete(r, jnp.where(masked, rest, v), near & state.undecided)
    shrunk = largest(v) < state.length / 2
    onward, clipped = stepped(v)
    pressed = (jnp.where(C.block_max(jnp.abs(clipped)) > 0, clipped, pressed[0]), pressed[1])

    # From a point that fails, it goes on while it gains, or meets constraints that are new to it.
    learnt = jnp.any((state.pressed[0] == 0) & (pressed[0] != 0))
    learnt |= jnp.any((state.pressed[1] == 0) & (pressed[1] != 0))
    promising = (now <= _NEAR) | jnp.where(first, left <= now / 2, (now <= was / 2) | learnt)
    promising = jnp.where(passed, shrunk & (largest(v) > _WORTH_TAKING), promising | masked)
    g = slopes.pull(problem.weigh(problem.weigh(r)))
    return Examination(
        at=Iterate(x=x, y=y, r=r, p=problem.merit(r), g=g, size=state.at.size),
        allowed=allowed,
        x=onward,
        pressed=pressed,
        noise=known,
        length=jnp.where(accurate, largest(v), state.length),
        steps=state.steps + 1,
        accurate=accurate & (shrunk | ~state.accurate),
        undecided=promising & may_move & jnp.isfinite(largest(onward)),
    )
