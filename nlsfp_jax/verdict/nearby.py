"""Whether a feasible point nearby beats one that meets the KKT conditions.

Those also hold at saddles and inflections. Only values can tell, so the objective is followed
outwards from the point, along the directions in which it curves least. A walk ends once the values
have clearly risen, so a true minimum is not left for a lower one beyond a ridge.

Along an asymptote the fall is lost in rounding. So a point far out is also beaten by one that is
much nearer and no higher.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, over_lanes, select, when
from nlsfp_jax.linalg.dense import damped_least_squares
from nlsfp_jax.linalg.krylov import solve_gram
from nlsfp_jax.linalg.numerics import divide, identity, jitter, largest, norm
from nlsfp_jax.problems.kkt import KKTSystem, LinearisedSet
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.verdict.probes import Sight, Survey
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
_RETURNED = 0.01  # A way is blocked if they leave only this share of a stride, as at a vertex.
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


class _Way(NamedTuple):
    """A direction, which is walked along and then against."""

    move: Array
    first: Array  # the length of the first stride
    matters: Array
    is_last: Array


class Walk(NamedTuple):
    going: Array
    point: Array  # the next to probe
    ways: Array  # how many have been chosen; none until x itself has been probed
    way: _Way
    length: Array
    corrections: Array  # that have moved the point back towards the constraints
    value: Array  # at x,
    noise: Array  # and its rounding error
    blur: Array  # that of the change at this stride
    trend: Trend
    lowest: Array  # x, until it is beaten
    beaten: Array


@dataclasses.dataclass(frozen=True)
class Neighbourhood:
    """Of x, where `system` holds the KKT conditions.

    Attributes:
        balance: What is left of the Lagrangian's gradient.
        allowed: The violation of each output that counts as none.
    """

    nlp: NLP
    system: KKTSystem
    x: Array
    slope: Array
    multipliers: Array
    balance: Array
    allowed: Array

    def survey(self, needed: Array) -> Survey:
        """Of the outputs and then the objective. It seeks a feasible point that is lower than x."""
        x, zero, no = self.x, jnp.zeros((), self.x.dtype), jnp.bool_(False)
        start = Walk(
            going=needed & (self._is_far() | (not self.nlp.is_convex)),
            point=x,
            ways=count(0),
            way=_Way(0 * x, zero, no, no),
            length=zero,
            corrections=count(0),
            value=zero,
            noise=zero,
            blur=zero,
            trend=Trend(zero, count(0), zero),
            lowest=x,
            beaten=no,
        )
        return Survey(start, lambda walk: (walk.point, walk.point - x), self._learn)

    def _learn(self, walk: Walk, sight: Sight) -> Walk:
        point, y = sight.point, sight.value[:-1]
        there, feasible, noise = self._value(point, y, sight.value[-1])
        at_x, corrected = walk.ways == 0, walk.corrections > 0
        blur = walk.noise + noise + 2 * jnp.abs(self.balance) @ jnp.abs(point - self.x)
        walk = walk._replace(
            value=jnp.where(at_x, there, walk.value),
            noise=jnp.where(at_x, noise, walk.noise),
            blur=jnp.where(corrected, walk.blur, blur),
        )
        # A point that looks lower, but is not feasible, is moved back onto the constraints.
        tempting = corrected | (there < walk.value - blur) | self._is_nearer(point)
        tempting &= ~at_x & ~feasible & jnp.isfinite(there) & (walk.corrections < _CORRECTIONS)
        left, whole = (v / self.system.units for v in (point - self.x, walk.length * walk.way.move))
        blocked = corrected & (left @ left < _RETURNED**2 * (whole @ whole)) & ~walk.beaten
        tempting &= ~blocked
        if self.nlp.problem.Q.is_whole:
            tempting = blocked = jnp.bool_(False)
        walk = select(tempting, walk, self._stride(walk, there, feasible, blocked, ~tempting))

        ahead = self.x + walk.length * walk.way.move
        if not self.nlp.problem.Q.is_whole:
            ahead = when(tempting, lambda _: point - self._correction(y), ahead)
        corrections = jnp.where(tempting, walk.corrections + 1, 0)
        return walk._replace(point=self._in_c(ahead), corrections=corrections)

    def _stride(
        self, walk: Walk, there: Array, feasible: Array, blocked: Array, needed: Array
    ) -> Walk:
        """Judge the point, and go further, or back the other way, or along a new direction."""
        value, size = walk.value, jnp.abs(self.x / self.system.units)
        most_noise = self.nlp.problem.eps * size @ self.system.derivatives.abs_hvp(size)
        most_noise = ROUNDINGS * (walk.noise + most_noise)
        trend = walk.trend.after(jnp.where(feasible | (there > value), there - value, 0), walk.blur)
        lower = jnp.where(walk.beaten, trend.last < walk.trend.last, trend.falls(most_noise))
        lower |= (
            ~walk.beaten & self._is_nearer(walk.point) & feasible & (there <= value + walk.blur)
        )
        beaten, length = walk.beaten | lower, _STRIDE * walk.length
        onward = jnp.where(beaten, lower, ~trend.rises() & ~blocked)
        onward &= (jnp.abs(length) <= 1) & (walk.ways > 0)

        turns = ~onward & ~beaten & (length > 0)
        anew = ~onward & ~beaten & ~turns & ~walk.way.is_last & walk.going & needed
        # A direction costs many probes, so the lanes of a batch wait, and choose theirs together.
        waits = anew & over_lanes(walk.going & needed & (onward | turns))
        way = when(anew & ~waits, lambda _: self._way(walk.ways, walk.noise), walk.way)
        new = walk._replace(
            going=onward | turns | (anew & way.matters),
            ways=walk.ways + count(anew),
            way=way,
            length=jnp.where(onward, length, jnp.where(turns, -way.first, way.first)),
            trend=select(onward, trend, jax.tree.map(jnp.zeros_like, trend)),
            lowest=jnp.where(lower, walk.point, walk.lowest),
            beaten=beaten,
        )
        return select(waits, walk, new)

    def _way(self, k: Array, noise: Array) -> _Way:
        nlp, x, system, eps = self.nlp, self.x, self.system, self.nlp.problem.eps
        most = _ITERATED_DIRECTIONS if nlp.algebra == "matrix-free" else _DIRECTIONS
        lower, upper = nlp.problem.C.bounds(x)
        # A bound with no multiplier allows only one sign, so some directions stay on some of them.
        held = (k % 2 == 1) & ((x == lower) | (x == upper)) & (jitter(most + k, x) > 0)
        s, curvature = system.softest(nlp, held, jitter(k, x))
        s = jnp.where(system.on_x.on_bound | held, 0, s)
        s = divide(s, largest(system.units * s / jnp.maximum(jnp.abs(x), 1)))
        return _Way(
            move=jnp.where(jnp.isfinite(s), system.units * s, 0),
            first=jnp.fmin(
                jnp.maximum(jnp.sqrt(divide(noise, s @ s)), eps**_NEAREST), eps**_FURTHEST
            ),
            # An exact model that does not curve down needs no values.
            matters=(curvature < 0) | self._is_far() | (not nlp.is_quadratic),
            is_last=(curvature > eps**_FIRM) | (k + 1 >= most),
        )

    def _is_far(self) -> Array | bool:
        return self.nlp.far is not None and largest(self.x) > self.nlp.far

    def _is_nearer(self, point: Array) -> Array:
        return self._is_far() & (norm(point) < _NEARER * norm(self.x))

    def _in_c(self, point: Array) -> Array:
        """On the constraints of C that have a multiplier, and reflected in the others."""
        C, on_x = self.nlp.problem.C, self.system.on_x
        point = jnp.where(on_x.active, _pressed(C, on_x, point), 2 * C.project(point) - point)
        return self.nlp.problem.representable(C.project(point))

    def _gap(self, y: Array) -> Array:
        """From the constraints of Q that have a multiplier, and from those that are violated."""
        Q = self.nlp.problem.Q
        return Q.mask_free(y - Q.project(_pressed(Q, self.system.on_y, Q.mask_free(y))))

    def _value(self, point: Array, y: Array, value: Array) -> tuple[Array, Array, Array]:
        """The Lagrangian, whether the point is feasible, and the rounding error of the first."""
        problem, system = self.nlp.problem, self.system
        gap, eps = self._gap(y), ROUNDINGS * problem.eps
        moved = largest((point - self.x) / system.units) / system.on_y.scale
        rounding = eps * (problem.Q.block_max(jnp.abs(problem.Q.mask_free(y))) + moved)
        noise = eps * (jnp.abs(value) + jnp.abs(self.slope) @ jnp.abs(point))
        noise += jnp.abs(self.multipliers) @ rounding
        allowed = self.allowed + rounding
        feasible = jnp.all(jnp.abs(problem.Q.residual(y)) <= allowed) & jnp.isfinite(value)
        feasible &= jnp.abs(self.multipliers @ gap) <= jnp.abs(self.multipliers) @ allowed
        return value + self.multipliers @ gap, feasible, noise

    def _correction(self, y: Array) -> Array:
        """The Gauss-Newton step that would carry F from the constraints to y."""
        problem, system, k = self.nlp.problem, self.system, self.system.derivatives
        gap = system.on_y.scale * self._gap(y)
        violated = (problem.Q.block_max(jnp.abs(gap)) > 0) & ~system.on_y.active

        def across(v: Array) -> Array:
            return jnp.where(violated, v, v - system.on_y.tangent(v))

        def pull(u: Array) -> Array:
            return system.on_x.tangent(k.pull(across(u)))

        def push(s: Array) -> Array:
            return across(k.push(system.on_x.tangent(s)))

        if self.nlp.algebra == "dense" and problem.is_small:
            damping = jnp.asarray(problem.eps**0.5 if problem.has_boxes else _ROUGH**2, gap.dtype)
            At = jax.vmap(push)(identity(self.x))
            return system.units * damped_least_squares(At, gap, damping, problem.in_lanes)[0]
        enough = 0.0 if problem.has_boxes else _ROUGH * largest(gap)
        return system.units * pull(solve_gram(push, pull, gap, enough))


def _pressed(S: Projector, constraint: LinearisedSet, point: Array) -> Array:
    """`point`, pushed so far through the active constraints that it projects onto them."""
    side = divide(constraint.pair.side, S.block_max(jnp.abs(constraint.pair.side)))
    pressed = point + 2 * S.block_max(jnp.abs(point - constraint.pair.point)) * side
    if not S.blocks:
        return pressed
    # Where the normal has turned, a long push would also slide the point along the boundary.
    return point + 2 * S.block_max(jnp.abs(point - S.project(pressed))) * side
