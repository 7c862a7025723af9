"""Whether a point and its multipliers meet the KKT conditions to rounding. They do if

1. each output is within a few roundings of Q, or within a stated `tol`, and one that has a
   multiplier is that near to the bound that the multiplier belongs to,
2. each entry of the Lagrangian's gradient is within a few roundings of its own terms,
3. the Newton step, with no ridge in it, is negligible, or has stopped shrinking, and
4. the slopes that make all this look like rounding are not those of a pole.

Such a point is a minimum unless a lower one is seen nearby (`nearby.py`).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, fori_loop, when
from nlsfp_jax.linalg.numerics import divide, jitter, largest
from nlsfp_jax.linalg.refinement import PLAIN_STEPS, Refined, refine
from nlsfp_jax.problems.derivatives import Derivatives
from nlsfp_jax.problems.hessian import KeptHessian
from nlsfp_jax.problems.kkt import KKTSystem
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.verdict import rounding as errors
from nlsfp_jax.verdict.crossing import Claim, is_borne_out
from nlsfp_jax.verdict.feasible import on_its_own, tolerance
from nlsfp_jax.verdict.nearby import Neighbourhood
from nlsfp_jax.verdict.poles import is_pole
from nlsfp_jax.verdict.rounding import GAP, NOISES, ROUNDINGS

_STOPPED = 0.9  # Newton's steps shrink faster than this even at a minimum as flat as x⁸.
# Rounding usually moves x by far less than it could. A candidate may still hold an error of the
# search, so until a Newton step has been taken only this share of the worst case is allowed.
_USUAL = 1 / 8
_GAINING = 1e3  # While steps cut the error by this factor, no noise is measured.
_DAMPING = 10.0  # times the relative error, after Levenberg and Marquardt
_FORCED_STEPS = 10  # of refinement, which a step that is forced may spend on faint curvature
_ROUGH = 1e-2  # A damped step may leave this share of the residual.
_NOISY_PULL = 0.25  # Multipliers add noise only up to 1/eps to this power times the gradient.
_HOPS, _LOST = 3, 4  # how far rounding errors are followed through J, and the ulps that they hide


class KKTPoint(NamedTuple):
    """A candidate. A constraint whose force is zero is slack."""

    x: Array
    held: Array  # the force of C
    multipliers: Array


class Previous(NamedTuple):
    """What is known from the point that was examined before."""

    step: Array  # the Newton step in x that led from it, or infinity
    error: Array  # infinite if there was no such point
    hessian: KeptHessian | None  # if it is costly to form

    @classmethod
    def none(cls, x: Array, keeps_hessian: bool, settled: Array | bool) -> "Previous":
        """At a `settled` point the steps have already stopped shrinking."""
        hessian = KeptHessian.none(x) if keeps_hessian else None
        never = jnp.full((), jnp.inf, x.dtype)
        return cls(jnp.where(settled, 0, never) * jnp.ones_like(x), never, hessian)


class KKTCheck(NamedTuple):
    accurate: Array
    lower: Array  # a feasible point that beats an accurate one, or else the point itself
    at: Iterate
    blocked: Array  # the part of the Lagrangian's descent that C holds back
    balance: Array  # the rest of its gradient
    allowed: Array  # the violation of each output
    error: Array  # the largest residual, in the equilibrated units
    system: KKTSystem
    newton: Refined  # its step, as the unknowns of `system`
    damped: Array  # whether that is not Newton's own


class _Errors(NamedTuple):
    """What rounding does to the KKT conditions, in the equilibrated units."""

    x: Array  # the rounding of x itself
    bent: Array  # its effect on the gradient
    terms: Array  # the rounding of the gradient's own terms
    outputs: Array

    @classmethod
    def of(
        cls, problem: Problem, system: KKTSystem, at: Iterate, slope: Array, pulls: Array
    ) -> "_Errors":
        k, rows, eps = system.derivatives, system.on_y.scale, problem.eps
        size, terms = jnp.abs(at.x / system.units), jnp.abs(system.units * slope)
        felt = jnp.where(system.on_x.active, problem.C.shared(size), size)
        size = jnp.where(system.on_x.active, problem.C.block_max(size), size)
        # Huge multipliers that cancel would make any error look like rounding, so they are capped.
        pulls = problem.Q.block_max(jnp.abs(pulls / rows))
        terms += jnp.minimum(k.reach_back(pulls), largest(terms) / eps**0.5)
        outputs = problem.Q.block_max(k.reach(felt) + jnp.abs(rows * problem.Q.mask_free(at.y)))
        # The force of a bound takes up all the error of its variable's entry.
        held = jnp.where(system.on_x.on_bound, terms, 0)
        terms, outputs = _floored(k, (terms - held, outputs), system.on_y.active, eps)
        return cls(eps * size, eps * k.hessian_reach(size), terms + eps * held, outputs)


def examine(nlp: NLP, point: KKTPoint, before: Previous, damp: Array) -> KKTCheck:
    """The four conditions at a point, and the Newton step from it.

    If `damp`, a point that fails condition 1 or 2 gets a damped step. No other does.
    """
    problem, (x, held, multipliers) = nlp.problem, point
    C, Q, n, inside = problem.C, problem.Q, problem.n, problem.inside(point.x)
    kept = before.hessian and before.hessian._replace(free=held == 0)
    at, plain = nlp.linearise(inside, multipliers, kept)
    if problem.has_guards:  # The derivatives are those of a point just inside C, but not y.
        y = problem.F(x)
        at = at._replace(x=x, y=y, r=Q.residual(y), p=problem.merit(Q.residual(y)))
    (value, slope), y = jax.value_and_grad(nlp.objective)(inside), Q.mask_free(at.y)
    descent = -slope - plain.pull(multipliers)
    blocked = jnp.where(C.bounded(x), jnp.where(C.holds_back(x, descent), descent, 0), held)
    held = jnp.where(blocked != 0, blocked, held)

    system = KKTSystem.at(nlp, at, plain, (held, multipliers), slope)
    units, rows = system.units, system.on_y.scale
    off_x, off_y = system.on_x.residual(x, held), system.on_y.residual(y, multipliers)
    residual = jnp.concatenate([units * (held - descent), off_x, off_y])
    error, rounding = (
        largest(system.weigh(residual)),
        _Errors.of(problem, system, at, slope, multipliers),
    )
    # For `nearest` the gradient is a distance, and `tol` applies to it too.
    lenient = 0 if problem.tol is None or nlp.target is None else units * jnp.min(problem.tol)

    def holds(noise: Array) -> tuple[Array, Array]:
        """Conditions 1 and 2, and the violation that they allow."""
        allowed = (ROUNDINGS * rounding.outputs + NOISES * noise[n:]) / rows
        allowed = allowed if problem.tol is None else tolerance(problem, y)
        balanced = ROUNDINGS * (rounding.terms + rounding.bent) + NOISES * noise[:n] + lenient
        met = jnp.all(jnp.abs(at.r) <= allowed) & system.on_y.touches(Q, y, multipliers, allowed)
        met &= jnp.all(jnp.abs(units * (blocked - descent)) <= balanced)
        if not C.is_box:
            met &= system.on_x.touches(C, x, blocked, ROUNDINGS * units * rounding.x)
        return met & jnp.isfinite(value + largest(at.g)), allowed

    silence = jnp.zeros(n + problem.m, x.dtype)
    first = before.error == jnp.inf
    doubtful = (error >= before.error / _GAINING) & ~holds(silence)[0]
    noise = when(doubtful, lambda _: _noise(nlp, system, point, slope, rounding, error), silence)
    met, allowed = holds(noise)

    # The Newton step may leave the errors that no change of x can remove.
    in_gradient = GAP * rounding.terms + problem.eps**0.25 * rounding.bent + noise[:n] + lenient
    on_c = in_gradient * jnp.where(system.on_x.on_bound, system.compliance, 1)
    on_c += GAP * (rounding.x + system.on_x.turning(C))
    on_q = GAP * (rounding.outputs + system.on_y.turning(Q)) + noise[n:]
    on_q += 0 if problem.tol is None else rows * problem.tol
    aim = jnp.concatenate([in_gradient, on_c, on_q])
    left = aim * jnp.where(met, NOISES, jnp.ones_like(error))
    damping = jnp.where(damp & ~met, _DAMPING * divide(error, largest(x / units) + error), 0)
    left = jnp.maximum(left, jnp.where(damping > 0, _ROUGH * error, 0))
    # Along a curved set that is more than conditions 1 and 2 allow across it.
    stuck = ~met & jnp.all(jnp.abs(system.weigh(residual)) <= left) & (not problem.has_boxes)
    came = largest(before.step / units)  # A long step leaves the rounding errors of its own length.
    inexact = first | ((came < jnp.inf) & (ROUNDINGS * came > largest(x / units)))
    forced = stuck | (inexact & (problem.tol is None))
    damped = None if problem.has_boxes else damping
    newton = _newton(nlp, system, residual, (jnp.where(met, aim, left), left), forced, damped)

    length, active = jnp.abs(newton.z[:n]), jnp.where(multipliers != 0, rounding.outputs, 0)
    blur = rounding.x + rounding.terms + rounding.bent + system.derivatives.reach_back(active)
    across = jnp.where(system.on_y.on_bound, jnp.abs(system.derivatives.push(newton.z[:n])), 0)
    blur = jnp.where(first, jnp.maximum(rounding.x, _USUAL * blur), blur)
    negligible = jnp.all(length <= GAP * blur) & jnp.all(across <= GAP * on_q)
    negligible |= jnp.max(length) >= _STOPPED * came
    accurate = met & newton.solved & negligible
    if problem.tol is None:
        accurate = _is_seen_feasible(problem, system, at, rounding, noise[n:], accurate)
    if not nlp.is_quadratic:
        here = point._replace(held=blocked)
        accurate &= ~_is_pole(nlp, system, here, (-descent, y), rounding, accurate)
    around = Neighbourhood(nlp, system, x, y, slope, multipliers, blocked - descent, allowed)
    return KKTCheck(
        accurate=accurate,
        lower=around.lower_point(accurate),
        at=at,
        blocked=blocked,
        balance=blocked - descent,
        allowed=allowed,
        error=error,
        system=system,
        newton=newton,
        damped=damping > 0,
    )


def _is_seen_feasible(
    problem: Problem, system: KKTSystem, at: Iterate, known: _Errors, noise: Array, needed: Array
) -> Array:
    """Whether F's values bear out what condition 1 has allowed, for each entry on its own."""
    k, units, rows = system.derivatives, system.units, system.on_y.scale
    y, rounding = problem.Q.mask_free(at.y), known.outputs / rows
    if not problem.has_boxes:
        sizes = jnp.where(
            system.on_x.active,
            errors.spread(problem.C, system.on_x.outside, jnp.abs(at.x)),
            jnp.abs(at.x),
        )
        own = problem.eps * (k.reach(sizes / units) / rows + jnp.abs(y))
        own = on_its_own(problem.Q, y, at.r, ROUNDINGS * own + NOISES * noise / rows)
        needed &= jnp.all(jnp.abs(at.r) <= jnp.maximum(own, problem.eps**0.5 * rounding))
    size, way = largest(jnp.maximum(jnp.abs(rows * at.r), noise)), k.pull(rows * at.r)
    unit = jnp.maximum(problem.eps * jnp.abs(at.x), size * units)
    claim = Claim(x=at.x, y=at.y, r=at.r, rounding=rounding, noise=noise / rows)
    return is_borne_out(
        problem, claim, lambda v: k.push(v / units) / rows, (unit * jnp.sign(way), unit), needed
    )


def _newton(
    nlp: NLP,
    system: KKTSystem,
    residual: Array,
    limits: tuple[Array, Array],
    forced: Array,
    damping: Array | None,
) -> Refined:
    """The step that brings the residual within the second limit. Unless `forced`, it may be none.

    Distances are brought within the first if that is cheap, so that a good point is not spoilt.
    """
    aim, left = limits

    def bounds(z: Array, step: Array) -> tuple[Array, Array]:
        own = ROUNDINGS * nlp.problem.eps * system.sizes(z, largest(z))  # of the step itself
        allowed = jnp.where(system.is_distance & (step < PLAIN_STEPS), aim, left + own)
        allowed = jnp.where(
            forced & (step < _FORCED_STEPS), jnp.minimum(allowed, _USUAL * aim + own), allowed
        )
        return allowed, jnp.where(forced, 0, left / NOISES) + jnp.where(system.is_distance, 0, own)

    def solve(_: Refined) -> Refined:
        return refine(system.equations(nlp, damping=damping), -residual, bounds, count(forced))

    needless = jnp.all(jnp.abs(system.weigh(residual)) <= left) & ~forced
    zeros = jnp.zeros_like(residual)
    return when(~needless, solve, Refined(zeros, needless, zeros))


def _noise(
    nlp: NLP, system: KKTSystem, point: KKTPoint, slope: Array, rounding: _Errors, error: Array
) -> Array:
    """That of the Lagrangian's gradient, and then that of the outputs."""
    problem, scale = nlp.problem, jnp.concatenate([system.units, system.on_y.scale])
    # Entries of J may be differences that cancel. Huge multipliers would excuse any error.
    most = system.on_y.scale * largest(system.units * slope) / problem.eps**_NOISY_PULL
    x, pulls = point.x, jnp.clip(point.multipliers, -most, most)

    values = functools.partial(_conditions, nlp, None if problem.is_affine else pulls)
    reach = system.units * (error + rounding.x)
    known = jnp.concatenate([rounding.terms + rounding.bent, rounding.outputs]) / scale
    found = scale * errors.noise(values, problem.C.project, x, reach, known, problem.has_rules)
    return jnp.concatenate([found[: x.size], problem.Q.block_max(found[x.size :])])


def _conditions(nlp: NLP, multipliers: Array | None, x: Array) -> Array:
    """The gradient of the Lagrangian, or with no multipliers of the objective, and the outputs."""
    problem = nlp.problem
    gradient = nlp.slope(problem.inside(x))
    if multipliers is not None:
        gradient += nlp.pull(problem.inside(x), multipliers)
    return jnp.concatenate([gradient, problem.Q.mask_free(problem.F(x))])


def _is_pole(
    nlp: NLP,
    system: KKTSystem,
    point: KKTPoint,
    values: tuple[Array, Array],
    rounding: _Errors,
    needed: Array,
) -> Array:
    """Of the Lagrangian's gradient or of the outputs, which have these `values` at the point.

    A curved C may hold back all of a pole's gradient, so that counts as a third residual.
    """
    C, k, units, x = nlp.problem.C, system.derivatives, system.units, point.x

    def residuals(gradient: Array, y: Array) -> list[Array]:
        off = [units * (gradient + point.held), system.on_y.scale * (y - system.on_y.pair.point)]
        return [*off, jnp.where(C.in_blocks(x.size), units * gradient, 0)]

    def probe(beyond: Array) -> tuple[Array, Array]:
        new, s = _conditions(nlp, point.multipliers, beyond), (beyond - x) / units
        bend = k.hvp(s)
        # The gradient of a concave function, such as √x, may well fade beside a minimum.
        predicted = [bend, k.push(s), jnp.where(bend @ s > 0, bend, 0)]
        return jnp.concatenate(residuals(*jnp.split(new, [x.size]))), jnp.concatenate(predicted)

    r, of_gradient = residuals(*values), rounding.terms + rounding.bent
    ways = [r[0], *([] if nlp.problem.is_affine else [k.pull(r[1])]), *([r[2]] if C.blocks else [])]
    ways = [-units * largest(rounding.x) * divide(way, largest(way)) for way in ways]
    known = jnp.concatenate([of_gradient, rounding.outputs, of_gradient])
    return is_pole(C, x, ways, probe, jnp.concatenate(r), known, needed)


def _floored(
    k: Derivatives, terms: tuple[Array, Array], active: Array, eps: float
) -> tuple[Array, Array]:
    """The rounding errors of the gradient and of the outputs, which are sums of these `terms`.

    A sum of zeros has no rounding error of its own. But where constraints are dependent, it
    inherits the errors of the sums that share variables with it, and so it is allowed those.
    """

    def hop(step: Array, tops: tuple[Array, Array]) -> tuple[Array, Array]:
        on_x, on_y = (top * jitter(step, top) for top in tops)
        on_x, on_y = (
            k.pull(jnp.where(active, k.push(on_x), 0)),
            k.push(k.pull(jnp.where(active, on_y, 0))),
        )
        return jnp.maximum(tops[0], jnp.abs(on_x)), jnp.maximum(tops[1], jnp.abs(on_y))

    def error(own: Array, top: Array) -> Array:
        return eps * (jnp.where(own <= _LOST * eps * top, top, own) + eps * largest(own))

    tops = fori_loop(_HOPS, hop, terms)
    return error(terms[0], tops[0]), error(terms[1], tops[1])
