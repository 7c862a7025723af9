"""Whether a point and its multipliers meet the KKT conditions to rounding. They do if

1. each output is within a few roundings of Q, or within a stated `tol`, and one that has a
   multiplier is that near to the bound that the multiplier belongs to,
2. each entry of the Lagrangian's gradient is within a few roundings of its own terms,
3. the Newton step, with no damping in it, is negligible, has stopped shrinking, or meets no
   curvature beyond rounding, and
4. the slopes that make all this look like rounding are not those of a pole.

Such a point is a minimum unless a lower one is seen nearby (`nearby.py`).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, fori_loop, if_any, when
from nlsfp_jax.linalg.numerics import divide, jitter, largest
from nlsfp_jax.linalg.refinement import PLAIN_STEPS, Refined, refine
from nlsfp_jax.problems.derivatives import Derivatives
from nlsfp_jax.problems.hessian import KeptHessian
from nlsfp_jax.problems.kkt import KKTSystem
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.verdict import crossing, poles
from nlsfp_jax.verdict import noise as noises
from nlsfp_jax.verdict import rounding as errors
from nlsfp_jax.verdict.feasible import on_its_own, tolerance
from nlsfp_jax.verdict.nearby import Neighbourhood
from nlsfp_jax.verdict.probes import Sight, Survey, conduct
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
    """A candidate. A constraint whose multiplier is zero is slack."""

    x: Array
    held: Array  # the multiplier of C
    multipliers: Array


class Previous(NamedTuple):
    """What is known from the point that was examined before."""

    step: Array  # the Newton step in x that led from it, or infinity
    error: Array  # infinite if there was no such point
    hessian: KeptHessian | None  # if it is costly to form
    noise: Array  # of the Lagrangian's gradient and the outputs, if this is the same point again

    @classmethod
    def none(cls, x: Array, m: int, keeps_hessian: bool, settled: Array | bool) -> "Previous":
        """At a `settled` point the steps have already stopped shrinking."""
        hessian = KeptHessian.none(x) if keeps_hessian else None
        never = jnp.full((), jnp.inf, x.dtype)
        step = jnp.where(settled, 0, never) * jnp.ones_like(x)
        return cls(step, never, hessian, jnp.zeros(x.size + m, x.dtype))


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
    noise: Array  # zero, unless there is so much that the point must be examined again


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
        terms += jnp.minimum(k.abs_pull(pulls), largest(terms) / eps**0.5)
        outputs = problem.Q.block_max(k.abs_push(felt) + jnp.abs(rows * problem.Q.mask_free(at.y)))
        # The multiplier of a bound takes up all the error of its variable's entry.
        held = jnp.where(system.on_x.on_bound, terms, 0)
        terms, outputs = _floored(k, (terms - held, outputs), system.on_y.active, eps)
        return cls(eps * size, eps * k.abs_hvp(size), terms + eps * held, outputs)


def examine(nlp: NLP, point: KKTPoint, before: Previous, damp: Array) -> KKTCheck:
    """The four conditions at a point, and the Newton step from it.

    If `damp` is positive, a point that fails condition 1 or 2 gets a step with at least that
    damping. No other step is damped.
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

    first, noise = before.error == jnp.inf, before.noise
    met, allowed = holds(noise)

    # The Newton step may leave the errors that no change of x can remove.
    in_gradient = GAP * rounding.terms + problem.eps**0.25 * rounding.bent + noise[:n] + lenient
    on_c = in_gradient * jnp.where(system.on_x.on_bound, system.compliance, 1)
    on_c += GAP * (rounding.x + system.on_x.turning(C))
    on_q = GAP * (rounding.outputs + system.on_y.turning(Q)) + noise[n:]
    on_q += 0 if problem.tol is None else rows * problem.tol
    aim = jnp.concatenate([in_gradient, on_c, on_q])
    left = aim * jnp.where(met, NOISES, jnp.ones_like(error))
    shift = jnp.where(damp > 0, _DAMPING * divide(error, largest(x / units) + error), 0)
    damping = jnp.where(met, 0, jnp.maximum(shift, damp))
    left = jnp.maximum(left, jnp.where(damping > 0, _ROUGH * error, 0))
    # Along a curved set that is more than conditions 1 and 2 allow across it.
    stuck = ~met & jnp.all(jnp.abs(system.weigh(residual)) <= left) & (not problem.has_boxes)
    came = largest(before.step / units)  # A long step leaves the rounding errors of its own length.
    inexact = first | ((came < jnp.inf) & (ROUNDINGS * came > largest(x / units)))
    forced = stuck | (inexact & (problem.tol is None))
    limits = (jnp.where(met, aim, left), left)
    newton = _newton(nlp, system, residual, limits, forced, (damping, jnp.maximum(shift, damping)))

    length, active = jnp.abs(newton.z[:n]), jnp.where(multipliers != 0, rounding.outputs, 0)
    blur = rounding.x + rounding.terms + rounding.bent + system.derivatives.abs_pull(active)
    across = jnp.where(system.on_y.on_bound, jnp.abs(system.derivatives.push(newton.z[:n])), 0)
    across -= problem.eps * largest(newton.z)  # Where all terms are zero, its own error would show.
    blur = jnp.where(first, jnp.maximum(rounding.x, _USUAL * blur), blur)
    negligible = jnp.all(length <= GAP * blur)
    if not nlp.is_linear_projection:
        flat = functools.partial(_is_flat, system, newton.z[:n], problem.eps)
        negligible = if_any(met & ~negligible, flat, negligible)
    negligible &= jnp.all(across <= GAP * on_q)
    negligible |= jnp.max(length) >= _STOPPED * came
    plausible = met & newton.solved & negligible

    # What the values nearby show. Of a point that fails, that is their noise.
    doubtful = (error >= before.error / _GAINING) & ~met & ~jnp.any(noise > 0)
    # Entries of J may be differences that cancel. Huge multipliers would excuse any error.
    most = 0 if problem.is_affine else rows * largest(units * slope) / problem.eps**_NOISY_PULL
    pulls = jnp.where(doubtful, jnp.clip(multipliers, -most, most), multipliers)
    values = jnp.concatenate([slope + plain.pull(pulls), y])
    surveys = {"noise": _noise(problem, system, x, values, error + rounding.x, doubtful)}
    if problem.tol is None:
        plausible &= _is_each_feasible(problem, system, at, rounding, noise[n:])
        if not problem.is_affine:  # Else its slopes are its values.
            surveys["crossing"] = _crossing(problem, system, at, rounding, noise[n:], plausible)
    if not nlp.is_quadratic:
        surveys["pole"] = _pole(nlp, system, x, blocked, values, rounding, plausible)
    if not nlp.is_convex or nlp.far is not None:
        around = Neighbourhood(nlp, system, x, slope, multipliers, blocked - descent, allowed)
        surveys["nearby"] = around.survey(plausible).of_part(slice(n, None))
    ends = conduct(functools.partial(_conditions, nlp, pulls), x, *surveys.values())
    seen = dict(zip(surveys, ends, strict=True))

    accurate = plausible & ("crossing" not in seen or seen["crossing"].is_enough)
    accurate &= "pole" not in seen or ~seen["pole"].is_pole
    scale = jnp.concatenate([units, rows])
    known = jnp.concatenate([rounding.terms + rounding.bent, rounding.outputs])
    found = scale * seen["noise"].noise(known / scale, problem.has_rules)
    found = jnp.concatenate([found[:n], Q.block_max(found[n:])])
    return KKTCheck(
        accurate=accurate,
        lower=seen["nearby"].lowest if "nearby" in seen else x,
        at=at,
        blocked=blocked,
        balance=blocked - descent,
        allowed=allowed,
        error=error,
        system=system,
        newton=newton,
        damped=damping > 0,
        noise=jnp.where(holds(found)[0] | jnp.any(found > GAP * known), found, 0),
    )


def _is_flat(system: KKTSystem, s: Array, eps: float) -> Array:
    """Whether the curvature along s cancels to rounding, as along a symmetry.

    Then the Hessian is singular, and the length of the step is that of one error over another.
    """
    k = system.derivatives
    plain = ~jnp.any(system.on_x.active & ~system.on_x.on_bound)
    plain &= ~jnp.any(system.on_y.active & ~system.on_y.on_bound)
    return plain & (jnp.abs(s @ k.hvp(s)) < ROUNDINGS * eps * jnp.abs(s) @ k.abs_hvp(jnp.abs(s)))


def _is_each_feasible(
    problem: Problem, system: KKTSystem, at: Iterate, known: _Errors, noise: Array
) -> Array | bool:
    """Whether no entry of a set that couples them hides behind the rounding of another."""
    if problem.has_boxes:
        return True
    y, rows, sizes = problem.Q.mask_free(at.y), system.on_y.scale, jnp.abs(at.x)
    shared = errors.spread(problem.C, system.on_x.outside, sizes)
    sizes = jnp.where(system.on_x.active, shared, sizes)
    own = problem.eps * (system.derivatives.abs_push(sizes / system.units) / rows + jnp.abs(y))
    own = on_its_own(problem.Q, y, at.r, ROUNDINGS * own + NOISES * noise / rows)
    return jnp.all(jnp.abs(at.r) <= jnp.maximum(own, problem.eps**0.5 * known.outputs / rows))


def _crossing(
    problem: Problem, system: KKTSystem, at: Iterate, known: _Errors, noise: Array, needed: Array
) -> Survey:
    """Whether F's values bear out what condition 1 has allowed."""
    k, units, rows = system.derivatives, system.units, system.on_y.scale
    size, way = largest(jnp.maximum(jnp.abs(rows * at.r), noise)), k.pull(rows * at.r)
    unit = jnp.maximum(problem.eps * jnp.abs(at.x), size * units)
    claim = crossing.Claim(at.x, at.y, at.r, rounding=known.outputs / rows, noise=noise / rows)
    moves = (unit * jnp.sign(way), unit)
    survey = crossing.survey(problem, claim, lambda v: k.push(v / units) / rows, moves, needed)
    return survey.of_part(slice(problem.n, -1))


def _newton(
    nlp: NLP,
    system: KKTSystem,
    residual: Array,
    limits: tuple[Array, Array],
    forced: Array,
    shifts: tuple[Array, Array],
) -> Refined:
    """The step that brings the residual within the second limit. Unless `forced`, it may be none.

    Distances are brought within the first if that is cheap, so that a good point is not spoilt.
    `shifts` are as in `KKTSystem.equations`.
    """
    aim, left = limits

    def bounds(z: Array, step: Array, _: Array) -> tuple[Array, Array]:
        own = ROUNDINGS * nlp.problem.eps * system.sizes(z, largest(z))  # of the step itself
        allowed = jnp.where(system.is_distance & (step < PLAIN_STEPS), aim, left + own)
        allowed = jnp.where(
            forced & (step < _FORCED_STEPS), jnp.minimum(allowed, _USUAL * aim + own), allowed
        )
        return allowed, jnp.where(forced, 0, left / NOISES) + jnp.where(system.is_distance, 0, own)

    def solve(_: Refined) -> Refined:
        return refine(system.equations(nlp, shifts=shifts), -residual, bounds, count(forced))

    needless = jnp.all(jnp.abs(system.weigh(residual)) <= left) & ~forced
    zeros = jnp.zeros_like(residual)
    return when(~needless, solve, Refined(zeros, needless, zeros))


def _conditions(nlp: NLP, multipliers: Array, x: Array) -> Array:
    """The gradient of the Lagrangian, the outputs and the objective."""
    problem, inside = nlp.problem, nlp.problem.inside(x)
    (y, pull), (value, slope) = (
        jax.vjp(problem.F, inside),
        jax.value_and_grad(nlp.objective)(inside),
    )
    if problem.has_guards:
        y, value = problem.F(x), nlp.objective(x)
    return jnp.concatenate([slope + pull(multipliers)[0], problem.Q.mask_free(y), value[None]])


def _noise(
    problem: Problem, system: KKTSystem, x: Array, values: Array, extent: Array, needed: Array
) -> Survey:
    """Of the Lagrangian's gradient and the outputs, which have these `values` at x."""
    k, units = system.derivatives, system.units

    def push(move: Array) -> Array:
        return jnp.concatenate(
            [k.hvp(move / units) / units, k.push(move / units) / system.on_y.scale]
        )

    return noises.survey(problem.C.project, x, values, push, units * extent, needed).of_part(
        slice(-1)
    )


def _pole(
    nlp: NLP,
    system: KKTSystem,
    x: Array,
    held: Array,
    values: Array,
    rounding: _Errors,
    needed: Array,
) -> Survey:
    """Of the same. A curved C may hold back all of a pole's gradient, so that counts too."""
    C, k, units = nlp.problem.C, system.derivatives, system.units

    def residuals(values: Array) -> list[Array]:
        gradient, y = jnp.split(values, [x.size])
        off = [units * (gradient + held), system.on_y.scale * (y - system.on_y.pair.point)]
        return [*off, jnp.where(C.in_blocks(x.size), units * gradient, 0)]

    def read(sight: Sight) -> tuple[Array, Array]:
        s = sight.move / units
        bend = k.hvp(s)
        # The gradient of a concave function, such as √x, may well fade beside a minimum.
        predicted = [bend, k.push(s), jnp.where(bend @ s > 0, bend, 0)]
        return jnp.concatenate(residuals(sight.value[:-1])), jnp.concatenate(predicted)

    r, of_gradient = residuals(values), rounding.terms + rounding.bent
    ways = [r[0], *([] if nlp.problem.is_affine else [k.pull(r[1])]), *([r[2]] if C.blocks else [])]
    ways = [-units * largest(rounding.x) * divide(way, largest(way)) for way in ways]
    known = jnp.concatenate([of_gradient, rounding.outputs, of_gradient])
    return poles.survey(C, x, ways, read, jnp.concatenate(r), known, needed)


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
