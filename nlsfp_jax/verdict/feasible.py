"""Whether a point is feasible.

A stated `tol` is absolute. Without one, the point must be right to rounding, which is the only
measure of accuracy that has no units and no origin. It takes a Newton step, and at its end

1. each output must be within a few roundings of Q,
2. the next Newton step must remove nearly all of that, so that it hides no gap, and
3. that step must be negligible, since a small residual can mean a large error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.engine.problem import Iterate, Problem
from nlsfp_jax.linalg.numerics import divide, jitter, largest
from nlsfp_jax.verdict import rounding as errors
from nlsfp_jax.verdict.linearisation import Slopes, correction
from nlsfp_jax.verdict.rounding import GAP, NEGLIGIBLE, NOISES, ROUNDINGS

_ULPS = 4  # No tolerance asks for more than this many roundings of y can give.
_MOST_STEPS = 10  # Newton steps from one candidate
_NEAR = 1e3  # roundings. Within them, a step that gains nothing may have been unlucky.


def tolerance(problem: Problem, y: Array) -> Array:
    """The violation that a stated `tol` allows in each output; with none, the least there is."""
    y = problem.Q.tame(y)
    ulps = _ULPS * problem.y_eps * jnp.where(jnp.isfinite(y), jnp.abs(y), 0)
    return ulps if problem.tol is None else jnp.maximum(problem.tol, ulps)


def within(problem: Problem, at: Iterate, allowed: Array) -> Array:
    return jnp.all((jnp.abs(at.r) <= allowed) & jnp.isfinite(problem.Q.tame(at.y)))


class Examination(NamedTuple):
    """The state of the test of one candidate. `step` advances it while it is `undecided`."""

    at: Iterate
    allowed: Array  # the violation of each output that is rounding there
    pressed: tuple[Array, Array]  # the directions in which earlier steps left C and Q
    steps: Array
    accurate: Array
    undecided: Array

    @classmethod
    def begin(cls, at: Iterate, needed: Array) -> "Examination":
        pressed, no = (jnp.zeros_like(at.x), jnp.zeros_like(at.r)), jnp.bool_(False)
        return cls(at, jnp.zeros_like(at.r), pressed, jnp.int32(0), no, needed)


def step(problem: Problem, state: Examination, may_move: Array) -> Examination:
    """Take a Newton step if the budget allows, and judge the point that it leads to."""
    C, Q, x, eps = problem.C, problem.Q, state.at.x, problem.eps
    F = problem.native if problem.forward else problem.F
    slopes = Slopes.at(problem, x)
    r, touched = Q.residual(slopes.y), C.pool(jnp.abs(state.pressed[0])) > 0
    before = slopes.rounding(problem, x, slopes.y, touched)
    pressed = (state.pressed[0], jnp.where(Q.pool(jnp.abs(r)) > 0, r, state.pressed[1]))
    newton = correction(problem, x, slopes, before, pressed)

    v = newton.solve(r)
    aim = errors.cancelled(x, newton.move(v), eps**0.5 * largest(v) * newton.units)
    aim = jnp.where(may_move & jnp.any(r != 0), aim, x)
    new = problem.representable(jnp.where(jnp.all(aim == x), x, C.project(aim)))
    y, onward = jax.jvp(F, (new,), (new - x,))
    left, image = Q.residual(y), slopes.push(new - x)
    rounding = slopes.rounding(problem, new, y, touched)

    v_next = newton.solve(left)
    gap = Q.residual(y + slopes.push(newton.move(v_next)))

    def passes(noise: Array, scatter: Array) -> Array:
        allowed = ROUNDINGS * rounding + NOISES * noise
        return (
            jnp.all(jnp.abs(left) <= allowed)
            & jnp.all(jnp.abs(gap) <= GAP * rounding + NOISES * noise)
            & (largest(v_next) <= NEGLIGIBLE + NOISES * scatter)
            # The slopes and the units come from the start of the step, and must hold at its end.
            & errors.slopes_hold(image, Q.tame(onward), allowed)
            & jnp.all(jnp.abs(left) * (before > allowed).astype(x.dtype) == 0)
        )

    def measure(_: tuple[Array, Array]) -> tuple[Array, Array]:
        """The noise of the outputs, and the Newton step that it causes."""
        distance = jnp.maximum(jnp.max(divide(jnp.abs(left), before)), largest(v_next))
        reach = distance * newton.units + _ULPS * problem.x_eps * jnp.abs(new)
        own = Q.pool(Q.tame(errors.noise(F, C.project, new, reach, rounding, problem.is_smooth)))
        scatter = newton.solve(own * jitter(state.steps, own))
        return jnp.maximum(own, jnp.abs(slopes.push(newton.move(scatter)))), largest(scatter)

    finite = jnp.all(jnp.isfinite(Q.tame(y)) & jnp.isfinite(left))
    silence = (jnp.zeros_like(r), jnp.zeros((), x.dtype))
    accurate = finite & (jnp.all(left == 0) | passes(*silence))
    # While the steps still gain much, the next one is cheaper than measuring the noise.
    weights = divide(1, jnp.maximum(before, eps * jnp.abs(r)))
    was, now = jnp.max(weights * jnp.abs(r)), jnp.max(weights * jnp.abs(left))
    idle = state.undecided & finite & ~accurate & ((now > was / _NEAR) | (state.steps > 0))
    noise = when(idle, measure, silence)
    accurate |= idle & passes(*noise)

    clipped = aim - C.project(aim)
    pressed = (
        jnp.where(C.pool(jnp.abs(clipped)) > 0, clipped, pressed[0]),
        jnp.where(Q.pool(jnp.abs(left)) > 0, left, pressed[1]),
    )
    learnt = jnp.any((pressed[0] != 0) != (state.pressed[0] != 0))
    learnt |= jnp.any((left != 0) & (r == 0) & (state.pressed[1] == 0))
    promising = (now <= jnp.maximum(was / 2, _NEAR)) | learnt
    promising &= finite & may_move & (jnp.any(new != x) | learnt) & (state.steps + 1 < _MOST_STEPS)
    g = slopes.pull(problem.weigh(problem.weigh(left)))
    return Examination(
        at=Iterate(new, y, left, problem.merit(left), g, state.at.size),
        allowed=ROUNDINGS * rounding + NOISES * noise[0],
        pressed=pressed,
        steps=state.steps + 1,
        accurate=accurate,
        undecided=~accurate & promising,
    )
