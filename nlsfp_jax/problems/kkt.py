"""The linearised KKT conditions, equilibrated. The verdict and the derivatives solve with them.

The multipliers are ν for C and λ for Q. Each lies in the normal cone of its set.
The unknowns are the changes of x, of ν and of λ, and the equations

    H dx + dν + Jᵀdλ = a,    dν − ρN(dx + dν/ρ) = b,    dλ − ρN(J dx + dλ/ρ) = c.

N is the Jacobian of a set's residual, just outside it. Any penalty ρ gives the same solution, and
a large one makes H + ρN + JᵀρNJ a good approximate inverse, even if constraints are dependent.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import fori_loop, stored
from nlsfp_jax.linalg.equilibration import equilibrate_symmetric, inverse
from nlsfp_jax.linalg.numerics import divide, epsilon, jitter, largest, norm, tiny
from nlsfp_jax.linalg.refinement import LinearSystem
from nlsfp_jax.problems import sparse_kkt
from nlsfp_jax.problems.derivatives import Derivatives, Inverse, Penalty, Scaled
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sets.base import Map, Projector

# The penalty is 1/eps to this power. It trades the rate of the corrections against their rounding,
# and conjugate gradients and curved sets bear less of it.
_PENALTY = {"dense": 0.45, "sparse": 0.45, "matrix-free": 0.3, "curved": 0.3}
# The curvature of a set is blurred by the penalty times the rounding of the point. For a derivative
# that may be eps to this power, unless the penalty would then fall below the least.
_BLUR, _LEAST_PENALTY = 0.5, 4.0
_ULPS = 16  # A point must be this far outside a curved set for N to show its shape.
_BLOCK_ERROR = 100  # The Jacobian of a projection that couples its entries rounds this much more.
_SHARPEST = 0.25  # The curvature of a set is kept below 1/eps to this power, or N would lose it.
_TIP = 256  # ulps of x. A shorter chord is the rounding error at the tip of a cone.
_SWEEPS = 3
_FAINT = 0.5  # The least curvature that counts is eps to this power times the objective's slope,
_FAINTEST = 1e-4  # or for a variable with no slope, this share of the least one.


class PrimalDualPair(NamedTuple):
    """A point of a set, and a multiplier in the normal cone there."""

    point: Array
    multiplier: Array
    side: Array  # points out of the set at each constraint that counts as active

    @classmethod
    def of(cls, S: Projector, point: Array, multiplier: Array, scale: Array) -> "PrimalDualPair":
        """The pair nearest to the given one, where a point is multiplied by `scale`.

        A bound is active if it has a multiplier, or if the point lies beyond it.
        """
        (lower, upper), bounded = S.bounds(point), S.bounded(point)
        bound = jnp.where(multiplier > 0, upper, lower)
        leans = (multiplier != 0) & jnp.isfinite(bound)
        pressed = (
            point
            if S.is_box
            else point + jnp.where(bounded, 0, S.mask_free(multiplier) / scale / scale)
        )
        pressed = stored(pressed)  # The penalty would magnify any difference between two roundings.
        on = stored(S.project(pressed))
        side = pressed - on
        if S.blocks:  # `on` is off the boundary by the rounding error of a large multiplier.
            far = S.block_max(jnp.abs(side))
            share = jnp.minimum(divide(S.block_max(jnp.abs(on)), far), 1)
            on = stored(S.project(on + share * side))
        normal = jnp.where(leans, multiplier, jnp.where(bounded, 0, side * scale * scale))
        return cls(jnp.where(leans, bound, on), normal, jnp.where(leans, multiplier, side))


def _outside(S: Projector, point: Array, side: Array, distance: Array | float, eps: float) -> Array:
    """A point that far beyond each active constraint, or at least a few ulps."""
    least = _ULPS * eps * S.block_max(jnp.abs(point)) + tiny(point) ** 0.5
    return point + jnp.maximum(distance, least) * divide(side, S.block_max(jnp.abs(side)))


def _active(S: Projector, point: Array, multiplier: Array, eps: float) -> Array:
    """The entries that have a multiplier, that lie outside S, or that an equation fixes."""
    side = S.residual(point) + S.mask_free(multiplier)
    if S.is_box:
        return (side != 0) | jnp.equal(*S.bounds(point))
    probe = jitter(0, point)
    across = probe - S.fixed_derivative(_outside(S, point, side, 0, eps))(probe)
    return S.block_max(jnp.abs(across) + jnp.abs(side)) > 0


class LinearisedSet(NamedTuple):
    """A set in the equilibrated variables, linearised at a point and its multiplier."""

    pair: PrimalDualPair
    active: Array
    on_bound: Array  # the active entries of boxes, whose equations hold no multiplier
    scale: Array
    penalty: Array
    outside: Array
    tangent: Map  # I − N

    @classmethod
    def of(
        cls, S: Projector, pair: PrimalDualPair, active: Array, scale: Array, nlp: NLP, sharp: bool
    ) -> "LinearisedSet":
        eps, size = nlp.problem.eps, S.block_max(jnp.abs(pair.multiplier / scale))
        penalty = jnp.full_like(size, eps ** -_PENALTY[nlp.algebra])
        if not S.is_box:
            # The distance multiplier/ρ must span many ulps, or the curvature would be lost in them.
            ulps = divide(size, eps * (S.block_max(jnp.abs(scale * pair.point)) + size))
            ulps = jnp.where(size > 0, ulps, 1 / eps)
            curved = jnp.maximum(jnp.minimum(ulps ** _PENALTY["curved"], ulps / _ULPS), 1)
            if sharp:
                curved = jnp.minimum(curved, jnp.maximum(eps**_BLUR * ulps, _LEAST_PENALTY))
            penalty = jnp.where(S.bounded(size), penalty, curved)
        penalty = jnp.where(active, penalty, 1)  # Elsewhere it would only magnify rounding.
        outside = _outside(S, pair.point, pair.side, size / penalty / scale, eps)
        tangent = jnp.zeros_like if S.is_box else S.fixed_derivative(outside)
        return cls(
            pair=pair,
            active=active,
            on_bound=active & S.bounded(size),
            scale=scale,
            penalty=penalty,
            outside=outside,
            tangent=lambda v: jnp.where(active, tangent(v), v),
        )

    def penalised(self, v: Array) -> Array:
        return self.penalty * (v - self.tangent(v))

    def upper_penalised(self, v: Array) -> Array:
        """`penalised` shows a curvature κ of the set as κ − κ²/ρ, and this as about κ + κ²/ρ.

        The first makes the matrix indefinite at a minimum that is not isolated.
        """
        normal = v - self.tangent(v)
        return self.penalty * (normal + 2 * self.tangent(normal - self.tangent(normal)))

    def resolvent(self, S: Projector, h: Array | float) -> Map:
        """Nearly (h + ρN)⁻¹, for an h that is equal within each active block.

        It comes from the Jacobian of the projection, at the distance multiplier/h.
        """
        tangent = self.tangent
        if S.blocks:
            distance = S.block_max(jnp.abs(self.pair.multiplier / self.scale)) / self.scale / h
            tangent = S.fixed_derivative(
                _outside(S, self.pair.point, self.pair.side, distance, epsilon(distance))
            )

        def solve(v: Array) -> Array:
            along = jnp.where(self.active, tangent(v), v)
            return along / h + (v - along) / (h + self.penalty)

        return solve

    def equation(self, move: Array, multiplier: Array) -> Array:
        return self.tangent(multiplier) - self.penalised(move)

    def weigh(self, r: Array) -> Array:
        """The residual of `equation` as a gradient along the set, and a distance across it."""
        along = self.tangent(r)
        return along + (r - along) / self.penalty

    def residual(self, point: Array, multiplier: Array) -> Array:
        """Of `equation`, for a point and a multiplier in the user's units."""
        move, change = stored(point - self.pair.point), multiplier - self.pair.multiplier
        return self.equation(self.scale * move, change / self.scale)

    def turning(self, S: Projector) -> Array:
        """How far the rounding error of the multiplier moves the point along a curved boundary."""
        multiplier = self.pair.multiplier / self.scale
        return jnp.where(
            S.bounded(multiplier), 0, epsilon(multiplier) * S.block_max(jnp.abs(multiplier))
        )

    def touches(self, S: Projector, point: Array, multiplier: Array, allowed: Array) -> Array:
        """Complementarity: whether the point is within `allowed` of where that is a normal."""
        allowed += _ULPS * self.turning(S) / self.scale
        whole = (
            jnp.where(S.bounded(point), self.pair.multiplier, S.mask_free(multiplier)) == multiplier
        )
        return jnp.all(whole & (jnp.abs(point - self.pair.point) <= allowed))


@dataclasses.dataclass(frozen=True)
class KKTSystem:
    """x moves by `units` times its unknown, and row i of J is multiplied by `on_y.scale[i]`.

    The units come from the curvature. So if the objective is nearly linear, multipliers are far
    larger than distances, and must not set their errors. `compliance` is their ratio, or at most 1.
    """

    units: Array
    derivatives: Scaled
    on_x: LinearisedSet
    on_y: LinearisedSet
    compliance: Array
    sharp: bool

    @classmethod
    def at(
        cls,
        nlp: NLP,
        at: Iterate,
        plain: Derivatives,
        duals: tuple[Array, Array],
        slope: Array,
        sharp: bool = False,
    ) -> "KKTSystem":
        """`plain` is in the user's units. `duals` is ν and λ, which are zero where slack.

        If `sharp`, the curvature of the sets is as accurate as a derivative needs.
        """
        problem, (held, multipliers) = nlp.problem, duals
        C, Q, y = problem.C, problem.Q, problem.Q.mask_free(at.y)
        active = _active(C, at.x, held, problem.eps), _active(Q, y, multipliers, problem.eps)
        most = _largest_units(at.x, slope, problem.eps)
        units, rows = scales(problem, plain, active, jnp.ones_like(at.x), most=most)
        if C.blocks or Q.blocks:  # A curved set is measured with the multiplier as a distance.
            size = largest(at.x / units)
            if sharp:
                size = _bent_within(Q, y, rows, _bent_within(C, at.x, 1 / units, size))
            ratio = divide(size, largest(units * slope))
            wanted = (ratio > 0) & ((plain.size == 0) | (ratio < 1))
            ratio = jnp.where(wanted, ratio, 1)
            for S, distance in ((C, held * units**2), (Q, multipliers / rows**2)):
                if S.depth is not None:
                    ratio *= jnp.min(S.allowed_share(ratio * distance))
            units, rows = units * ratio**0.5, rows * ratio**-0.5
        on_x, on_y = (
            LinearisedSet.of(
                S, PrimalDualPair.of(S, point, multiplier, scale), flags, scale, nlp, sharp
            )
            for S, point, multiplier, scale, flags in zip(
                (C, Q), (at.x, y), duals, (1 / units, rows), active, strict=True
            )
        )
        compliance = largest(at.x / units) / largest(units * slope)
        return cls(
            units=units,
            derivatives=plain.scaled(units, rows),
            on_x=on_x,
            on_y=on_y,
            compliance=jnp.fmin(compliance + problem.eps**2, 1),
            sharp=sharp,
        )

    @property
    def is_distance(self) -> Array:
        """For each equation. The others balance gradients."""
        never = jnp.zeros(self.units.size, bool)
        return jnp.concatenate([never, self.on_x.on_bound, self.on_y.on_bound])

    def sizes(self, z: Array, multiplier: Array) -> Array:
        """For each equation, the size of its kind of term at z, given that of a multiplier."""
        distance = largest(self.parts(z)[0]) + self.compliance * multiplier
        return jnp.where(self.is_distance, distance, multiplier)

    def parts(self, z: Array) -> list[Array]:
        return jnp.split(z, [self.units.size, 2 * self.units.size])

    def product(self, z: Array) -> Array:
        (s, held, pulls), k = self.parts(z), self.derivatives
        balance = k.hvp(s) + held + k.pull(pulls)
        return jnp.concatenate(
            [balance, self.on_x.equation(s, held), self.on_y.equation(k.push(s), pulls)]
        )

    def weigh(self, r: Array) -> Array:
        a, b, c = self.parts(r)
        return jnp.concatenate([a, self.on_x.weigh(b), self.on_y.weigh(c)])

    def equations(
        self, nlp: NLP, product: Map | None = None, shifts: tuple[Array, Array] | None = None
    ) -> LinearSystem:
        """`shifts` are added to the Hessian: the first in products, the second in the factors."""
        inverse, n = self._inverse(nlp, shifts[1] if shifts else 0.0), self.units.size

        def damped(z: Array) -> Array:
            return self.product(z).at[:n].add(shifts[0] * z[:n]) if shifts else self.product(z)

        def correct(r: Array) -> Array:
            a, b, c = self.parts(r)
            s, pulls = inverse(a - b, c)
            return jnp.concatenate([s, b + self.on_x.penalised(s), pulls])

        problem = nlp.problem
        coupled = [
            np.zeros(problem.n, bool),
            problem.C.in_blocks(problem.n),
            problem.Q.in_blocks(problem.m),
        ]
        return LinearSystem(product or damped, correct, self.weigh, ~np.concatenate(coupled))

    def transposed(self, nlp: NLP, product: Map) -> LinearSystem:
        inverse, on_y = self._inverse(nlp), self.on_y

        def correct(r: Array) -> Array:
            a, b, c = self.parts(r)
            t, pulls = inverse(a + self.on_x.penalised(b), -on_y.penalised(c))
            image = jnp.where(on_y.active, self.derivatives.push(t), 0)
            last = on_y.tangent(c - image) - pulls / on_y.penalty
            return jnp.concatenate([t, b - t, last])

        return LinearSystem(product, correct)

    def _inverse(self, nlp: NLP, damping: Array | float = 0.0) -> Inverse:
        """A dense one is NaN unless the Hessian is positive along the active constraints."""
        problem, k = nlp.problem, self.derivatives
        if nlp.algebra == "matrix-free" and nlp.is_linear_projection and problem.Q.is_box:
            return k.range_space_inverse(
                self.on_x.resolvent(problem.C, self.units**2 + damping), self.on_y.penalised
            )
        penalty, regularisation = self._penalties(nlp)
        if nlp.algebra == "sparse":
            return sparse_kkt.inverse(problem, k, penalty, regularisation + damping)
        # It would slow the refinement of a derivative, whose penalty is low, and cost a cone much.
        if nlp.algebra == "dense" and not self.sharp and not problem.has_matrices:
            on_x = self.on_x.upper_penalised if problem.C.blocks else penalty.on_x
            on_y = self.on_y.upper_penalised if problem.Q.blocks else penalty.on_y
            penalty = Penalty(on_x, on_y)
        return k.inverse(penalty, regularisation + damping)

    def softest(self, nlp: NLP, held: Array, b: Array) -> tuple[Array, Array]:
        """A direction of least curvature along the active constraints, and that curvature.

        It is drawn by b, and leaves the variables that are `held` where they are.
        """
        k, (penalty, regularisation) = self.derivatives, self._penalties(nlp)
        regularisation += jnp.where(
            held, nlp.problem.eps ** -_PENALTY[nlp.algebra] + 0 * regularisation, 0
        )
        b = jnp.where(held, 0, self.on_x.tangent(b))
        if nlp.algebra == "sparse":
            s = sparse_kkt.softest(nlp.problem, k, penalty, regularisation, b)
        else:
            s = k.softest(penalty, regularisation, b)
        s = divide(s, largest(s))
        return s, jnp.where(s @ s == 0, jnp.inf, divide(s @ k.penalised(penalty, s), s @ s))

    def _penalties(self, nlp: NLP) -> tuple[Penalty, Array]:
        """The penalties, and a regularisation that covers the rounding of each diagonal entry."""
        problem = nlp.problem
        iterates = problem.C.blocks and nlp.algebra != "dense"
        soften = self.on_x.resolvent(problem.C, 1.0) if iterates else None
        load = self.derivatives.norms().columns(
            jnp.sqrt(jnp.where(self.on_y.active, self.on_y.penalty, 0))
        )
        if problem.C.blocks:
            load += jnp.sqrt(jnp.where(problem.C.bounded(load), 0, self.on_x.penalty))
        regularisation = 8 * (1 + load**2 * (1 if problem.has_boxes else _BLOCK_ERROR))
        eps = 2.0**-52 if nlp.algebra == "sparse" else problem.eps  # The host works in float64.
        return Penalty(self.on_x.penalised, self.on_y.penalised, soften), eps * regularisation


def _bent_within(S: Projector, point: Array, scale: Array, size: Array) -> Array:
    """`size`, or less if the set is far smaller than that, as a ball far from the origin is."""
    if not S.blocks:
        return size
    eps, away = epsilon(point), S.block_max(jnp.abs(point)) * jitter(0, point)
    chord = largest(jnp.where(S.bounded(point), 0, scale * (S.project(point + away) - point)))
    at_tip = chord <= _TIP * eps * size
    return jnp.where(at_tip, size, jnp.minimum(size, chord * eps**-_SHARPEST))


def _largest_units(x: Array, slope: Array, eps: float) -> Array:
    """Those of the least curvature that counts. A fainter one may be only rounding."""
    sizes = jnp.maximum(jnp.abs(x), 1)
    work = jnp.abs(slope) * sizes
    least = jnp.min(jnp.where(work > 0, work, jnp.inf))
    work = jnp.where(work > 0, eps**_FAINT * work, _FAINTEST * least)
    return jnp.where(least < jnp.inf, sizes * work**-0.5, jnp.inf)


def scales(
    problem: Problem,
    k: Derivatives,
    active: tuple[Array, Array],
    units: Array,
    least: Array | float = 0.0,
    most: Array | float = jnp.inf,
) -> tuple[Array, Array]:
    """Units of x that make the Hessian 1 in size, and factors that do the same for J's rows.

    Only the active rows and the free variables count, so a variable on a bound distorts nothing.
    `units` is a first guess, and each variable counts as having at least the curvature `least`.
    One that is in an active row gets no larger units than `most` from its curvature.
    """
    C, Q, norms, (touching, pressing) = problem.C, problem.Q, k.norms(), active
    held = touching & C.bounded(units)
    found = equilibrate_symmetric(
        lambda d: k.hessian_norms(d) + least * d, jnp.where(held, 0, units)
    )
    curved, capped = found > 0, jnp.minimum(found, most)

    def sweep(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Variables with no curvature take their units from the rows that they share."""
        rows = inverse(Q.block_max(norms.rows(carry[0])))
        columns = norms.columns(jnp.where(pressing, rows, 0))
        lengths = carry[0] * columns
        typical = divide(norm(lengths), jnp.sqrt(jnp.sum(lengths > 0, dtype=lengths.dtype)))
        wanted = typical * inverse(columns)
        new = jnp.where(wanted > 0, jnp.where(curved, jnp.minimum(capped, wanted), wanted), found)
        new = jnp.where(held, 0, jnp.where(new > 0, new, units))
        if C.blocks:
            new = jnp.where(touching, inverse(C.block_max(inverse(new))), new)
        return new, rows, columns

    free, _, columns = fori_loop(_SWEEPS, sweep, (capped, jnp.zeros_like(k.rows), found))
    coupling = jnp.maximum(k.hessian_norms(free), columns)
    own = jnp.sqrt(k.hessian_norms(jnp.where(held, jnp.minimum(inverse(coupling), 1), 0)))
    whole = jnp.where(held, inverse(jnp.maximum(coupling, own)), free)
    whole = jnp.where(whole > 0, whole, units)
    rows = inverse(Q.block_max(norms.rows(whole)))
    return whole, jnp.where(rows > 0, rows, 1)
