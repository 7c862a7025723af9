"""Whether a feasible point nearby beats one that meets the KKT conditions.

Those also hold at saddles and inflections. Only values can tell, so the objective is followed
outwards from the point, along the directions in which it curves least. A walk ends once the values
have clearly risen, so a true minimum is not left for a lower one beyond a ridge.

Along an asymptote the fall is lost in rounding. So a point far out is also beaten by one that is
much nearer and no higher.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.linalg.krylov import solve_gram
from nlsfp_jax.linalg.numerics import divide, jitter, largest, norm
from nlsfp_jax.problems.kkt import KKTSystem, LinearisedSet
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.verdict.rounding import NOISES, ROUNDINGS

_STRIDE = 4  # Each point of a walk is this many times as far out as the last.
_TREND = 3  # Changes of one sign that double so many times in a row are not noise.
# A walk starts where curvature would show, but between eps to these powers times max(|x|, 1).
_NEAREST, _FURTHEST = 0.6, 0.3
_FIRM = 0.3  # Curvature above eps to this power leaves no flat direction to look for.
# Otherwise so many directions are tried, each both ways. Without a matrix each takes an iteration.
_DIRECTIONS, _ITERATED_DIRECTIONS = 8, 2
_NEARER = 0.8  # of the length of x
_CORRECTIONS = 12  # Gauss-Newton steps back onto the constraints
_ROUGH = 0.05  # of the gap, which each may leave. The rest would lead far along a curved boundary.


class Trend(NamedTuple):
    """The changes of the objective along a walk, each measured from the point itself."""

    last: Array
    streak: Array  # how many in a row were significant, and at least twice the one before
    scatter: Array  # the largest change that began a streak. It may have been noise.

    def after(self, change: Array, noise: Array) -> "Trend":
        goes_on = (self.streak > 0) & (change * jnp.sign(self.last) >= 2 * jnp.abs(self.last))
        streak = jnp.where(goes_on, self.streak + 1, 1)
        scatter = jnp.where(goes_on, self.scatter, jnp.fmax(self.scatter, jnp.abs(change)))
        return Trend(change, jnp.where(jnp.abs(change) > noise, streak, 0), scatter)

    def rises(self) -> Array:
        return (self.last > 0) & (self.streak >= _TREND)

    def falls(self, most_noise: Array) -> Array:
        """One doubling suffices if the change is beyond what the rounding of x could give."""
        enough = jnp.where(-self.last > most_noise, 2, _TREND)
        return (-self.last > NOISES * self.scatter) & (self.streak >= enough)


class _Walk(NamedTuple):
    length: Array
    trend: Trend
    lowest: Array  # the point itself, until it is beaten
    beaten: Array
    running: Array


@dataclasses.dataclass(frozen=True)
class Neighbourhood:
    """Of x, where F is y and `system` holds the KKT conditions.

    Attributes:
        balance: What is left of the Lagrangian's gradient.
        allowed: The violation of each output that counts as none.
    """

    nlp: NLP
    system: KKTSystem
    x: Array
    y: Array
    slope: Array
    multipliers: Array
    balance: Array
    allowed: Array

    def lower_point(self, needed: Array) -> Array:
        """A feasible point that is seen to be lower, or else x."""
        nlp, x, system = self.nlp, self.x, self.system
        if nlp.is_convex and nlp.far is None:
            return x
        needed &= self._is_far() | (not nlp.is_convex)
        most = _ITERATED_DIRECTIONS if nlp.algebra == "matrix-free" else _DIRECTIONS
        lower, upper = nlp.problem.C.bounds(x)

        def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, _, _ = carry
            # A bound with no force allows only one sign, so some directions stay on some of them.
            held = (k % 2 == 1) & ((x == lower) | (x == upper)) & (jitter(most + k, x) > 0)
            s, curvature = system.softest(nlp, held, jitter(k, x))
            s = jnp.where(system.on_x.on_bound | held, 0, s)
            # An exact model that does not curve down needs no values.
            matters = needed & ((curvature < 0) | self._is_far() | (not nlp.is_quadratic))
            point = self._lowest_along(s, matters)
            doubt = matters & ~(curvature > nlp.problem.eps**_FIRM) & (k + 1 < most)
            return k + 1, point, doubt & jnp.all(point == x)

        return while_loop(lambda carry: carry[2], look, (jnp.int32(0), x, needed))[1]

    def _is_far(self) -> Array | bool:
        return self.nlp.far is not None and largest(self.x) > self.nlp.far

    def _is_nearer(self, point: Array) -> Array:
        return self._is_far() & (norm(point) < _NEARER * norm(self.x))

    def _lowest_along(self, s: Array, needed: Array) -> Array:
        """Walks along s, and then against it. It is in the units of `system`."""
        x, eps, k = self.x, self.nlp.problem.eps, self.system.derivatives
        s = divide(s, largest(s))
        s = divide(s, largest(self.system.units * s / jnp.maximum(jnp.abs(x), 1)))
        value, _, noise = self._value(x)
        size = jnp.abs(x / self.system.units)
        most_noise = ROUNDINGS * (noise + eps * size @ k.hessian_reach(size))
        first = jnp.clip(jnp.sqrt(divide(noise, s @ s)), eps**_NEAREST, eps**_FURTHEST)
        start = _Walk(
            length=first,
            trend=Trend(0 * value, jnp.int32(0), 0 * value),
            lowest=x,
            beaten=jnp.bool_(False),
            running=needed & jnp.isfinite(largest(s)),
        )

        def stride(walk: _Walk) -> _Walk:
            point = self._in_c(x + walk.length * self.system.units * s)
            there, feasible, more_noise = self._value(point)
            blur = noise + more_noise + 2 * jnp.abs(self.balance) @ jnp.abs(point - x)
            if not self.nlp.problem.Q.is_whole:
                tempting = (there < value - blur) | self._is_nearer(point)
                tempting &= walk.running & ~feasible
                point, there, feasible = when(tempting, self._restored, (point, there, feasible))
            trend = walk.trend.after(jnp.where(feasible | (there > value), there - value, 0), blur)
            lower = jnp.where(walk.beaten, trend.last < walk.trend.last, trend.falls(most_noise))
            lower |= ~walk.beaten & self._is_nearer(point) & feasible & (there <= value + blur)
            beaten, length = walk.beaten | lower, _STRIDE * walk.length
            onward = jnp.where(beaten, lower, ~trend.rises()) & (jnp.abs(length) <= 1)
            new = _Walk(length, trend, jnp.where(lower, point, walk.lowest), beaten, onward)
            return select(~onward & ~beaten & (length > 0), start._replace(length=-first), new)

        return while_loop(lambda walk: walk.running, stride, start).lowest

    def _in_c(self, point: Array) -> Array:
        """On the constraints of C that have a force, and reflected in the others."""
        C, on_x = self.nlp.problem.C, self.system.on_x
        point = jnp.where(on_x.active, _pressed(C, on_x, point), 2 * C.project(point) - point)
        return self.nlp.problem.representable(C.project(point))

    def _gap(self, y: Array) -> Array:
        """From the constraints of Q that have a multiplier, and from those that are violated."""
        Q = self.nlp.problem.Q
        return Q.mask_free(y - Q.project(_pressed(Q, self.system.on_y, Q.mask_free(y))))

    def _value(self, point: Array) -> tuple[Array, Array, Array]:
        """The Lagrangian, whether the point is feasible, and the rounding error of the first."""
        problem, system = self.nlp.problem, self.system
        value, y = self.nlp.objective(point), problem.F(point)
        gap, eps = self._gap(y), ROUNDINGS * problem.eps
        moved = largest((point - self.x) / system.units) / system.on_y.scale
        rounding = eps * (problem.Q.block_max(jnp.abs(problem.Q.mask_free(y))) + moved)
        noise = eps * (jnp.abs(value) + jnp.abs(self.slope) @ jnp.abs(point))
        noise += jnp.abs(self.multipliers) @ rounding
        allowed = self.allowed + rounding
        feasible = jnp.all(jnp.abs(problem.Q.residual(y)) <= allowed) & jnp.isfinite(value)
        feasible &= jnp.abs(self.multipliers @ gap) <= jnp.abs(self.multipliers) @ allowed
        return value + self.multipliers @ gap, feasible, noise

    def _restored(self, given: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The point after it is moved back onto the constraints, with its value and feasibility."""
        problem, system, k = self.nlp.problem, self.system, self.system.derivatives

        def correct(carry: tuple[Array, tuple]) -> tuple[Array, tuple]:
            point = carry[1][0]
            gap = system.on_y.scale * self._gap(problem.F(point))
            violated = (problem.Q.block_max(jnp.abs(gap)) > 0) & ~system.on_y.active

            def across(v: Array) -> Array:
                return jnp.where(violated, v, v - system.on_y.tangent(v))

            def pull(u: Array) -> Array:
                return system.on_x.tangent(k.pull(across(u)))

            enough = 0.0 if problem.has_boxes else _ROUGH * largest(gap)
            dual = solve_gram(lambda s: across(k.push(system.on_x.tangent(s))), pull, gap, enough)
            point = self._in_c(point - system.units * pull(dual))
            return carry[0] + 1, (point, *self._value(point)[:2])

        def unfinished(carry: tuple[Array, tuple]) -> Array:
            steps, (_, value, feasible) = carry
            return ~feasible & jnp.isfinite(value) & (steps < _CORRECTIONS)

        return while_loop(unfinished, correct, (count(False), given))[1]


def _pressed(S: Projector, constraint: LinearisedSet, point: Array) -> Array:
    """`point`, pushed so far through the active constraints that it projects onto them."""
    side = divide(constraint.pair.side, S.block_max(jnp.abs(constraint.pair.side)))
    pressed = point + 2 * S.block_max(jnp.abs(point - constraint.pair.point)) * side
    if not S.blocks:
        return pressed
    # Where the normal has turned, a long push would also slide the point along the boundary.
    return point + 2 * S.block_max(jnp.abs(point - S.project(pressed))) * side
