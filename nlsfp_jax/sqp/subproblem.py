"""The step: minimise a quadratic with x + s in C and y + Js in Q, for any convex C and Q.

Each set enters through an augmented Lagrangian, which semismooth Newton steps minimise. So
dependent rows are harmless, and a linearisation that cannot be met has a least-squares answer.
Full steps usually find the active constraints in a few factorisations. If they do not, the
penalty is softened and raised again by stages, with a line search, which always converges.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.linalg.line import line_minimum
from nlsfp_jax.linalg.numerics import divide, epsilon, jitter, largest
from nlsfp_jax.problems.nlp import Curvature, Penalty
from nlsfp_jax.sets.base import Map, Projector

_BOLD_TRIPS = 12
# Along a chain of nearly dependent rows each trip settles about one, at every stage. So a small
# problem gets as many trips as this many operations pay for, within these limits.
_MOST_WORK, _TRIPS = 3e10, (200, 3000)
_SOFTEST = 10.0  # the penalty of the first stage, relative to the curvature
_STAGE = 10.0  # the factor between stages
_AS_PREDICTED = 1e-3  # Forces this near to their linear forecast show the right active set.
# A ridge that is too small to make K definite grows fast while it is slight, and then slowly.
_SLIGHT_RIDGE, _FAST, _SLOW = 1e-3, 100.0, 2.0
# An active set that is met on the way may need far more of it than the last one does, and the step
# would crawl. So once the step is found, the ridge is lowered by this for as long as K allows.
_EASING = 4.0


class Wall(NamedTuple):
    """A set, seen from a point, in the units of the step."""

    S: Projector
    point: Array
    units: Array | float = 1.0

    def residual(self, move: Array) -> Array:
        if self.S.is_box:  # Shifted bounds keep a move that is far smaller than the point.
            lower, upper = ((b - self.point) / self.units for b in self.S.bounds(self.point))
            return move - jnp.clip(move, lower, upper)
        return self.S.residual(self.point + self.units * move) / self.units

    def normal(self, move: Array) -> Map:
        """The Jacobian of `residual`."""
        if self.S.is_box:
            lower, upper = self.S.bounds(self.point)
            active = (self.residual(move) != 0) | (lower == upper)
            return lambda w: jnp.where(active, w, 0)
        tangent = self.S.derivative(self.point + self.units * move)
        return lambda w: w - tangent(w)


class Quadratic(NamedTuple):
    """g·s + ½ sᵀ(H + ridge·I)s + ½ Σ penalty·dist²((s, Js) + forces/penalty, walls).

    `penalty` and `forces` hold the entries for C, then those for Q.
    """

    curvature: Curvature
    g: Array
    ridge: Array
    walls: tuple[Wall, Wall]
    penalty: Array
    forces: Array
    stiffness: Array  # the penalty relative to `unit`
    unit: Array  # the typical curvature

    def image(self, s: Array) -> Array:
        return jnp.concatenate([s, self.curvature.push(s)])

    def residual(self, move: Array) -> Array:
        parts = zip(self.walls, jnp.split(move, [self.g.size]), strict=True)
        return jnp.concatenate([wall.residual(part) for wall, part in parts])

    def hessians(self, move: Array, penalty: Array) -> Penalty:
        def one(wall: Wall, move: Array, penalty: Array) -> Map:
            normal = wall.normal(move)
            return lambda w: penalty * normal(w)

        cut = [self.g.size]
        return Penalty(*map(one, self.walls, jnp.split(move, cut), jnp.split(penalty, cut)))


class Answer(NamedTuple):
    s: Array
    forces: Array
    extra: Array  # the ridge that had to be added for convexity


class _Trip(NamedTuple):
    answer: Answer
    shift: Array  # the forces of the last stage
    softness: Array  # the share of the penalty in use
    bold: Array  # full steps left
    trips: Array
    running: Array
    found: Answer  # the last that was complete, if the ridge is being lowered
    easing: Array


def solve(q: Quadratic, needed: Array, probing: Array) -> Answer:
    """If only `probing`, the step is of no use, and `extra` tells whether this is a saddle."""
    n, eps, curvature = q.g.size, epsilon(q.g), q.curvature
    rows = jnp.concatenate([jnp.ones_like(q.g), curvature.rows])

    def advance(trip: _Trip) -> _Trip:
        s, _, extra = trip.answer
        penalty, ridge = trip.softness * q.penalty, q.ridge + extra
        move = q.image(s) + divide(trip.shift, penalty)
        forces, hessians = penalty * q.residual(move), q.hessians(move, penalty)
        smooth = q.g + curvature.bend(s) + ridge * s
        slope = smooth + forces[:n] + curvature.pull(forces[n:])
        if curvature.H is None:  # An iteration sees only the directions that its right side has.
            slope = jnp.where(probing, jitter(0, slope), slope)
        d, convex = curvature.factorise(hessians, ridge)(-slope)

        onward = q.image(d)
        forecast = forces + jnp.concatenate([hessians.on_x(d), hessians.on_y(onward[n:])])
        surprise = rows * jnp.abs(penalty * q.residual(move + onward) - forecast)
        rounding = 16 * eps * largest(jnp.abs(s) + jnp.abs(d)) * penalty * rows**2
        settled = jnp.all(surprise <= _AS_PREDICTED * largest(rows * forecast) + rounding)

        def search(_: Array) -> Array:
            bend = d @ (curvature.bend(d) + ridge * d)
            return line_minimum(
                lambda t: (
                    d @ smooth + t * bend + (penalty * q.residual(move + t * onward)) @ onward
                ),
                jnp.abs(slope @ d) / 10,
            )

        length = when(convex & ~settled & (trip.bold < 0), search, jnp.ones_like(extra))
        retreat = ~settled & (trip.bold == 0)
        done = settled & (trip.softness == 1)
        ease = done & (extra > _SLIGHT_RIDGE * q.unit) & ~probing
        shift = jnp.where(settled, forecast, trip.shift)
        answer = Answer(jnp.where(retreat, 0, s + length * d), shift, extra)
        softness = jnp.where(settled, _STAGE * trip.softness, trip.softness)
        moved = _Trip(
            answer._replace(extra=jnp.where(ease, extra / _EASING, extra)),
            shift,
            softness=jnp.minimum(jnp.where(retreat, _SOFTEST / q.stiffness, softness), 1),
            bold=trip.bold - 1,
            trips=trip.trips + 1,
            running=(~done | ease) & ~probing & jnp.isfinite(largest(d)),
            found=select(done, answer, trip.found),
            easing=trip.easing | ease,
        )
        grown = extra * jnp.where(
            extra < _SLIGHT_RIDGE * q.unit / _SLOW, _FAST, jnp.full_like(extra, _SLOW)
        )
        grown = jnp.maximum(grown, jnp.minimum(100 * eps * q.stiffness, _SLIGHT_RIDGE) * q.unit)
        again = trip._replace(
            answer=trip.answer._replace(extra=grown), trips=trip.trips + 1, running=~trip.easing
        )
        return select(convex, moved, again)

    zero = jnp.zeros_like(q.ridge)
    none, bold = Answer(0 * q.g, q.forces, zero), jnp.int32(_BOLD_TRIPS)
    start = _Trip(none, q.forces, zero + 1, bold, count(False), needed, none, jnp.bool_(False))
    most = int(np.clip(0 if curvature.H is None else _MOST_WORK / (rows.size * n**2), *_TRIPS))
    end = while_loop(lambda trip: trip.running & (trip.trips < most), advance, start)
    return select(end.easing, end.found, end.answer)
