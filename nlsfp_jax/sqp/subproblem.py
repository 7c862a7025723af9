"""The step: minimise a quadratic with x + s in C and y + Js in Q, for any convex C and Q.

Each set enters through an augmented Lagrangian, which semismooth Newton steps minimise. So
dependent rows are harmless, and a linearisation that cannot be met has a least-squares solution.
Full steps usually find the active constraints in a few factorisations. If they do not, the
penalty is softened and raised again by stages, with a line search, which always converges.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import count, resumed_loop, select, when
from nlsfp_jax.linalg.line import line_minimum
from nlsfp_jax.linalg.numerics import divide, epsilon, jitter, largest
from nlsfp_jax.problems.derivatives import Derivatives, Penalty
from nlsfp_jax.sets.base import Map, Projector

_FULL_STEPS = 12
_IN_A_TRIP = 6  # iterations, for which the lanes of a pool wait. Most steps need fewer.
# Along a chain of nearly dependent rows, each iteration settles about one row at every stage. So a
# small problem with boxes gets as many iterations as this many operations pay for, within limits.
_MOST_WORK, _ITERATIONS = 3e10, (200, 3000)
_SOFTEST = 10.0  # the penalty of the first stage, relative to the curvature
_STAGE = 10.0  # the factor between stages
_AS_PREDICTED = 1e-3  # Multipliers this near to their linear forecast show the right active set.
# A damping that is too small to make K definite grows fast while it is slight, and then slowly.
# It begins near that of the last step, as in IPOPT.
_SLIGHT_DAMPING, _FAST, _SLOW = 1e-3, 100.0, 2.0
# An active set that is met on the way may need far more of it than the last one does, and the step
# would crawl. So once the step is found, the damping is lowered by this for as long as K allows.
# If the last step needed next to none in the end, that is tried first.
_EASING = 4.0
# After a step of this share of x, the verdict's own Newton steps can finish. Clarabel finds a
# minimiser no more closely.
_SHORT = 1e-4


class ShiftedSet(NamedTuple):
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
        tangent = self.S.fixed_derivative(self.point + self.units * move)
        return lambda w: w - tangent(w)


class QP(NamedTuple):
    """g·s + ½ sᵀ(H + damping·I)s + ½ Σ penalty·dist²((s, Js) + duals/penalty, sets).

    `penalty` and `duals` hold the entries for C, then those for Q.
    """

    derivatives: Derivatives
    g: Array
    damping: Array
    sets: tuple[ShiftedSet, ShiftedSet]
    penalty: Array
    duals: Array
    penalty_ratio: Array  # the penalty relative to `typical`
    typical: Array  # the typical curvature
    extent: Array  # the size of x
    expected: Array  # the damping that convexity is likely to need: at the end, and at most

    def is_last(self, solution: "QPSolution") -> Array:
        """Whether the step is short, and not because of the damping."""
        length, terms = (
            largest(solution.s),
            largest(self.g) + largest(self.derivatives.hvp(solution.s)),
        )
        return (length <= _SHORT * self.extent) & (
            (self.damping + solution.extra) * length <= _SHORT * terms
        )

    def image(self, s: Array) -> Array:
        return jnp.concatenate([s, self.derivatives.push(s)])

    def residual(self, move: Array) -> Array:
        parts = zip(self.sets, jnp.split(move, [self.g.size]), strict=True)
        return jnp.concatenate([shifted.residual(part) for shifted, part in parts])

    def hessians(self, move: Array, penalty: Array) -> Penalty:
        def one(shifted: ShiftedSet, move: Array, penalty: Array) -> Map:
            normal = shifted.normal(move)
            return lambda w: penalty * normal(w)

        cut = [self.g.size]
        return Penalty(*map(one, self.sets, jnp.split(move, cut), jnp.split(penalty, cut)))


class QPSolution(NamedTuple):
    s: Array
    duals: Array
    extra: Array  # the damping that had to be added for convexity

    @classmethod
    def none(cls, qp: QP) -> "QPSolution":
        return cls(jnp.zeros_like(qp.g), qp.duals, jnp.zeros_like(qp.damping))


class Iteration(NamedTuple):
    solution: QPSolution
    shift: Array  # the duals of the last stage
    softness: Array  # the share of the penalty in use
    full_steps: Array  # how many more may be taken with no line search
    iterations: Array
    running: Array
    found: QPSolution  # the last that was complete, if the damping is being lowered
    easing: Array
    refused: Array  # the damping that was too small for the present active set
    peak: Array  # the largest so far

    @classmethod
    def of(cls, solution: QPSolution, running: Array) -> "Iteration":
        return cls(
            solution=solution,
            shift=solution.duals,
            softness=solution.extra + 1,
            full_steps=count(_FULL_STEPS),
            iterations=count(False),
            running=running,
            found=solution,
            easing=jnp.bool_(False),
            refused=solution.extra,
            peak=solution.extra,
        )

    @property
    def result(self) -> QPSolution:
        return select(self.easing, self.found, self.solution)


def solve(qp: QP, needed: Array, probing: Array, pending: Iteration | None) -> Iteration:
    """If only `probing`, the step is of no use, and `extra` tells whether this is a saddle.

    `pending` is as in `resumed_loop`.
    """
    n, eps, derivatives = qp.g.size, epsilon(qp.g), qp.derivatives
    rows = jnp.concatenate([jnp.ones_like(qp.g), derivatives.rows])
    least = jnp.minimum(100 * eps * qp.penalty_ratio, _SLIGHT_DAMPING) * qp.typical  # of `extra`
    cheap = derivatives.H is not None and all(shifted.S.is_box for shifted in qp.sets)
    most = int(np.clip(_MOST_WORK / (rows.size * n**2) if cheap else 0, *_ITERATIONS))

    def advance(state: Iteration) -> Iteration:
        s, _, extra = state.solution
        penalty, damping = state.softness * qp.penalty, qp.damping + extra
        move = qp.image(s) + divide(state.shift, penalty)
        duals, hessians = penalty * qp.residual(move), qp.hessians(move, penalty)
        smooth = qp.g + derivatives.hvp(s) + damping * s
        own, pulls = smooth + duals[:n], duals[n:]
        if derivatives.Jt is None:  # An iteration sees only the directions that its right side has.
            own, pulls = select(probing, (jitter(0, own), 0 * pulls), (own, pulls))
        d, convex = derivatives.factorise(hessians, damping)(-own, pulls)

        onward = qp.image(d)
        forecast = duals + jnp.concatenate([hessians.on_x(d), hessians.on_y(onward[n:])])
        surprise = rows * jnp.abs(penalty * qp.residual(move + onward) - forecast)
        # The error of a long d could hide a multiplier's wrong sign, and another step removes it.
        rounding = 16 * eps * largest(s + d) * penalty * rows**2
        settled = jnp.all(surprise <= _AS_PREDICTED * largest(rows * forecast) + rounding)

        def search(_: Array) -> Array:
            bend = d @ (derivatives.hvp(d) + damping * d)
            return line_minimum(
                lambda t: (
                    d @ smooth + t * bend + (penalty * qp.residual(move + t * onward)) @ onward
                ),
                jnp.abs(own @ d + pulls @ onward[n:]) / 10,
            )

        length = when(convex & ~settled & (state.full_steps < 0), search, jnp.ones_like(extra))
        retreat = ~settled & (state.full_steps == 0)
        done = settled & (state.softness == 1)
        ease = done & (extra > jnp.maximum(least, _EASING * state.refused)) & ~probing
        shift = jnp.where(settled, forecast, state.shift)
        solution = QPSolution(jnp.where(retreat, 0, s + length * d), shift, extra)
        softness = jnp.where(settled, _STAGE * state.softness, state.softness)
        hopeful = ~state.easing & (qp.expected[0] <= least * _EASING)
        eased = jnp.where(hopeful, jnp.minimum(least, extra / _EASING), extra / _EASING)
        moved = Iteration(
            solution=solution._replace(extra=jnp.where(ease, eased, extra)),
            shift=shift,
            softness=jnp.minimum(jnp.where(retreat, _SOFTEST / qp.penalty_ratio, softness), 1),
            full_steps=state.full_steps - 1,
            iterations=state.iterations + 1,
            running=(~done | ease) & ~probing & jnp.isfinite(largest(d)),
            found=select(done, solution, state.found),
            easing=state.easing | ease,
            refused=0 * extra,
            peak=jnp.maximum(state.peak, extra),
        )
        grown = extra * jnp.where(
            extra < _SLIGHT_DAMPING * qp.typical / _SLOW, _FAST, jnp.full_like(extra, _SLOW)
        )
        grown = jnp.where((extra == 0) & ~probing, qp.expected[1] / _SLOW, grown)
        gentler = state.found._replace(extra=state.found.extra / _EASING)
        again = state._replace(
            solution=select(
                state.easing, gentler, state.solution._replace(extra=jnp.maximum(grown, least))
            ),
            shift=jnp.where(state.easing, gentler.duals, state.shift),
            iterations=state.iterations + 1,
            running=~state.easing | (extra < gentler.extra),
            refused=extra,
        )
        new = select(convex, moved, again)
        return new._replace(running=new.running & (new.iterations < most))

    return resumed_loop(_IN_A_TRIP, advance, Iteration.of(QPSolution.none(qp), needed), pending)
