"""Whether a point is feasible.

A stated `tol` is absolute. Without one, the point must be right to rounding, which is the only
measure of accuracy that has no units and no origin. That is so if F(x) lies in Q exactly, or if

1. each output is within a few roundings of Q,
2. the Newton step would remove nearly all of that, so that it hides no gap,
3. that step is negligible, since a small residual can mean a large error, and
4. the slopes that make all this look like rounding are not those of a pole.

A point that fails is not given up at once: the Newton step leads to the next one to examine.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.linalg.krylov import reach_of_rows
from nlsfp_jax.linalg.numerics import divide, jitter, largest
from nlsfp_jax.problems.congruence import Congruence, sizes_at
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.verdict import rounding as errors
from nlsfp_jax.verdict.linearisation import Linearisation, correction
from nlsfp_jax.verdict.poles import is_pole
from nlsfp_jax.verdict.rounding import GAP, NEGLIGIBLE, NOISES, ROUNDINGS

_ULPS = 4  # No tolerance asks for more than this many roundings of y can give.
_MOST_STEPS = 12  # Newton steps from one candidate
_WORTH_TAKING = 6  # roundings. A first step that is longer is taken, though it is negligible.
_NEAR = 1e3  # roundings. This near, one step that gains nothing does not end the test.


def tolerance(problem: Problem, y: Array) -> Array:
    """The violation that a stated `tol` allows in each output; with none, the least there is."""
    y = problem.Q.mask_free(y)
    ulps = _ULPS * problem.y_eps * jnp.where(jnp.isfinite(y), jnp.abs(y), 0)
    return ulps if problem.tol is None else jnp.maximum(problem.tol, ulps)


def within(problem: Problem, at: Iterate, allowed: Array) -> Array:
    return jnp.all((jnp.abs(at.r) <= allowed) & jnp.isfinite(problem.Q.mask_free(at.y)))


def is_nearly_feasible(problem: Problem, x: Array, reach: Array) -> Array:
    """Whether each output is right to half its digits, if x is rounded at the sizes `reach`."""
    Q, (y, push) = problem.Q, jax.linearize(problem.F, x)
    sizes = Q.mask_free(reach_of_rows(push, reach) + jnp.abs(y))
    return jnp.all(jnp.abs(Q.residual(y)) <= problem.eps**0.5 * Q.block_max(sizes))


class Examination(NamedTuple):
    """The state of the test of one candidate. `step` advances it while it is `undecided`."""

    at: Iterate  # the last point that was examined
    allowed: Array  # the violation of each output that is rounding there
    x: Array  # the next one
    pressed: tuple[Array, Array]  # the directions in which earlier steps left C and Q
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
            steps=none,
            accurate=none > 0,
            undecided=needed,
        )


def step(problem: Problem, state: Examination, may_move: Array) -> Examination:
    """Judge the next point, and find the one after it if the budget allows."""
    if not problem.has_matrices:
        return _step(problem, state, may_move)
    units = Congruence.of(problem, sizes_at(problem, state.x))
    last = state.at._replace(r=problem.Q.residual(state.at.y / units.y))
    scaled = state._replace(at=last, x=state.x / units.x)
    found = _step(units.problem(problem), scaled, may_move)
    return found._replace(
        at=problem.evaluate(state.x)._replace(size=state.at.size),
        allowed=problem.Q.block_max(units.y * found.allowed),
        x=units.x * found.x,
    )


def _step(problem: Problem, state: Examination, may_move: Array) -> Examination:
    C, Q, x, eps, first = problem.C, problem.Q, state.x, problem.eps, state.steps == 0
    slopes = Linearisation.at(problem, x)
    y, r = slopes.y, Q.residual(slopes.y)
    rounding = slopes.rounding(problem, x, C.block_max(jnp.abs(state.pressed[0])) > 0)
    pressed = (state.pressed[0], jnp.where(Q.block_max(jnp.abs(r)) > 0, r, state.pressed[1]))
    newton = correction(problem, x, slopes, rounding, pressed)
    v = newton.solve(r)
    move = newton.move(v)
    gap, length = Q.residual(y + slopes.push(move)), largest(v)

    def passes(noise: Array | float, scatter: Array | float) -> Array:
        return (
            jnp.all(jnp.abs(r) <= ROUNDINGS * rounding + NOISES * noise)
            & jnp.all(jnp.abs(gap) <= GAP * rounding + NOISES * noise)
            & (length <= NEGLIGIBLE + NOISES * scatter)
        )

    def measure(_: tuple[Array, Array]) -> tuple[Array, Array]:
        """The noise of the outputs, and the length of the Newton step that it causes."""
        F = problem.native if problem.forward else problem.F
        reach = jnp.maximum(now, length) * newton.units + problem.x_eps * jnp.abs(x)
        own = Q.block_max(
            Q.mask_free(errors.noise(F, C.project, x, reach, rounding, problem.has_rules))
        )
        scatter = newton.solve(own * jitter(state.steps, own))
        return jnp.maximum(own, jnp.abs(slopes.push(newton.move(scatter)))), largest(scatter)

    def probe(point: Array) -> tuple[Array, Array]:
        return Q.residual(problem.native(point)), Q.residual(y + slopes.push(point - x)) - r

    aim = errors.cancelled(x, move, eps**0.5 * length * newton.units)
    onward = problem.representable(C.project(aim))
    clipped = C.residual(aim)
    pressed = (jnp.where(C.block_max(jnp.abs(clipped)) > 0, clipped, pressed[0]), pressed[1])

    # Newton's method goes on while it gains, or meets constraints that it had not known of.
    weights = divide(1, jnp.maximum(rounding, eps * jnp.abs(r)))
    was, now, left = (jnp.max(weights * jnp.abs(residual)) for residual in (state.at.r, r, gap))
    learnt = jnp.any((state.pressed[0] == 0) & (pressed[0] != 0))
    learnt |= jnp.any((state.pressed[1] == 0) & (pressed[1] != 0))
    promising = (now <= _NEAR) | jnp.where(first, left <= now / 2, (now <= was / 2) | learnt)
    promising &= may_move & jnp.isfinite(largest(onward)) & (state.steps + 1 < _MOST_STEPS)

    finite = jnp.all(jnp.isfinite(Q.mask_free(y)) & jnp.isfinite(r))
    accurate = finite & (jnp.all(r == 0) | passes(0.0, 0.0))
    gaining = promising & (first | (now < was / _NEAR))  # Then step, and measure no noise.
    doubtful = state.undecided & finite & ~accurate & ~gaining
    noise = when(doubtful, measure, (jnp.zeros_like(r), jnp.zeros_like(length)))
    accurate |= doubtful & passes(*noise)
    if not problem.is_affine:
        accurate &= ~is_pole(C, x, [divide(move, length)], probe, r, rounding, accurate)
    accurate &= ~(gaining & first & (length > _WORTH_TAKING))
    g = slopes.pull(problem.weigh(problem.weigh(r)))
    return Examination(
        at=Iterate(x=x, y=y, r=r, p=problem.merit(r), g=g, size=state.at.size),
        allowed=ROUNDINGS * rounding + NOISES * noise[0],
        x=onward,
        pressed=pressed,
        steps=state.steps + 1,
        accurate=accurate,
        undecided=~accurate & promising,
    )
