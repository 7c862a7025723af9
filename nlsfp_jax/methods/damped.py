"""Algorithm 3.2 for boxes and a dense Jacobian, with a damping in place of a radius.

The ratio (3.10) steers the radius through the damping, as in Levenberg and Marquardt's method, so
no iteration fits one to the other. The damping is ‖r‖²/Δ², which vanishes at a root (Fan and Yuan)
and keeps the step within Δ/2. Each point has weights in which ‖r‖ is 1, so p is never out of range.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select
from nlsfp_jax.engine import scaling
from nlsfp_jax.engine.stepper import Acceptance, Proposal, StepMode, Traits, Trial
from nlsfp_jax.linalg.dense import damping_floor
from nlsfp_jax.linalg.numerics import divide, norm, safe_norm
from nlsfp_jax.methods import chord, halley, valley
from nlsfp_jax.methods.damped_step import determine
from nlsfp_jax.models.base import Region
from nlsfp_jax.problems.problem import Iterate, Problem

_ENOUGH, _POOR, _GOOD = 1e-4, 0.25, 0.75  # ratios: η₁, one that shrinks the radius, and η₂
_GROWTH, _SHRINK = 3**0.5, 0.5**0.5  # of Δ. The damping falls threefold, or doubles (Marquardt).
_EXACT, _LEAP = 0.01, 10.0  # A ratio this near 1 shows F to be linear, and Δ grows by this factor.
# The first Δ, as a multiple of ‖x‖ or of ‖r‖/‖J‖. An easy problem should get
# Newton's own steps. A random start is far from any root, and does better with damped ones.
_FIRST, _FIRST_HASTY, _FIRST_UNDAMPED = 32.0, 1.0, 1e6
_FIRST_FIT = 1.0  # A long first step can throw a parameter onto a bound, and out of its basin.
_FADING = 0.7  # of a fit's scales at each step, since a parameter may cross many decades
_SHORT = 0.03  # of ‖x‖: the first step of a short run
_UPHILL = 10.0  # While p falls fast, a step may raise it by this factor, to cross a curved valley,
_AMBITIOUS = 0.01  # if it promised this share of p.
# A run ends at a step that promises less than this share of p, unless it is to finish a fit.
_LEAST_GAIN, _LEAST_GAIN_HASTY = 1e-7, 0.1
_ROUNDINGS = 8  # of each output, which may hide a change of p
# Below that, a fit goes on while the ratio is this near 1, so that its error at least halves,
_CONVERGING = 0.5
_RESOLVED = 1 / 64  # and each step changes r by more than this share of that error.
# The least damping keeps rounding from moving x along a null space. Where a slope that is more than
# rounding presses on it, it gives way by this factor, so an ill-conditioned fit loses no digits.
_EASING = 0.01
_MOST_PASSES = 30  # Each changes the face, and small problems have few.
# Equations get this many until F is seen to be linear. More would only refine a model that is
# wrong, while all lanes of a pool wait. The kinks of inequalities do need more.
_ROUGH_PASSES = 2
_PLATEAU = 1e-3  # A step ends on one if the slope there accounts for less of its gain than this.
_SWAMPED = 0.01  # Terms below this share of what a step may add to them say nothing of their units.
_NEAR = 0.01  # A step that leaves less than this share of p has come near a root.


class _Point(NamedTuple):
    """What is kept of the last accepted point."""

    Jt: Array
    weights: Array
    noise: Array  # the share of p that rounding hides; not finite if the point is singular
    columns: Array  # the sum of each column of |J|, in those weights
    peaks: Array  # the largest that each has been, beside the others; in a short run, each |x|
    allowance: Array  # how many times larger p may become
    near: Array  # whether chord steps are likely to converge
    curvature: Array | None  # half the second derivative of a single equation


class _Memory(NamedTuple):
    point: _Point
    mode: Array
    radius: Array  # Δ, or zero at the start of a run
    gain: Array  # the share of p that the step on trial should remove
    span: Array  # the Δ whose damping would halve that step
    ratio: Array  # of the step before; 1 at the start of a run
    easing: Array  # of the least damping
    correction: valley.Correction | None


@dataclasses.dataclass(frozen=True)
class Damped:
    """C must be a box, and Q must treat its entries one by one."""

    problem: Problem
    traits: Traits

    def init(self, x: Array) -> _Memory:
        zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.bool_(False)
        point = _Point(
            Jt=jnp.zeros((self.problem.n, self.problem.m), x.dtype),
            weights=jnp.zeros(self.problem.m, x.dtype),
            noise=zero,
            columns=zeros,
            peaks=zeros,
            allowance=zero,
            near=no,
            curvature=zeros if halley.applies(self.problem) else None,
        )
        return _Memory(
            point=point,
            mode=jnp.int32(0),
            radius=zero,
            gain=zero,
            span=zero,
            ratio=zero,
            easing=zero,
            correction=valley.Correction(no, point.weights)
            if valley.applies(self.problem)
            else None,
        )

    def evaluate(self, x: Array) -> tuple[Iterate, Array]:
        return self.problem.linearise(x)

    def propose(self, memory: _Memory, at: Iterate, active: Array) -> Proposal:
        """Step (i)."""
        point, mode, hasty = memory.point, memory.mode, StepMode.HASTY.holds(memory.mode)
        correction = memory.correction
        seen = at if correction is None else valley.shifted(self.problem, correction, at)
        region, radius, floor = self._region(memory, seen, active)
        problem, scale, damping = region.problem, region.scale, (1 / radius) ** 2 + floor
        # A slope that is only the rounding of F must not keep an ill-conditioned fit on a bound.
        finishing, g = StepMode.MONOTONE.holds(mode), region.at.g
        faint = finishing & (jnp.abs(g) <= point.noise * point.columns / problem.m**0.5)
        pressure = jnp.where(faint, 0, -g)
        step, notes = determine(region, point.Jt, damping, pressure, self._most_passes(memory))
        x, gain, slope = step.z, -2 * step.change, g @ (at.x - step.z)
        span = jnp.fmin(norm(scale * (x - at.x)) / jnp.sqrt(slope), radius)

        evaluations, final = jnp.int32(0), jnp.bool_(False)
        if step.factors is not None:
            near = region.active & step.whole & point.near & (memory.ratio >= _POOR)
            x, evaluations, final = chord.continued(problem, at.x, x, scale, step.factors, near)
        if point.curvature is not None:
            x = problem.C.project(
                at.x + (x - at.x) * halley.factor(at.r, point.Jt[0], point.curvature)
            )

        # A small gain says nothing while it is the damping that holds a good step back.
        floored = damping <= 2 * floor
        held = damping * step.radius**2 > slope / 2
        blur = problem.eps / 2 * point.columns / problem.m**0.5  # the rounding error of ∇p
        sloping = slope > blur @ jnp.abs(x - at.x)
        eases = finishing & sloping & held & floored & (memory.easing > problem.eps**0.25)
        widening = (memory.ratio > _GOOD) & ~hasty & held & (~floored | eases)
        converging = sloping & (jnp.abs(memory.ratio - 1) <= _CONVERGING)
        converging &= (gain > (_RESOLVED * point.noise) ** 2) & (not self.traits.fits)
        least = jnp.where(finishing, 0, jnp.where(hasty, _LEAST_GAIN_HASTY, _LEAST_GAIN))
        idle = (gain <= jnp.maximum(least, point.noise)) & ~widening & ~(finishing & converging)
        exhausted = idle | ~(gain > 0) | jnp.all(x == at.x)
        if correction is not None:  # A corrected step answers for the one that it replaces.
            gain, span = select(correction.active, (memory.gain, memory.span), (gain, span))
            exhausted &= ~correction.active
            correction = correction._replace(
                y=jnp.where(correction.active, correction.y, at.y + step.image)
            )
        notes |= {"radius": step.radius, "scale": scale, "model_decrease": gain * at.p}
        if "cauchy_decrease" in notes:
            notes["cauchy_decrease"] *= 2 * at.p
        easing = jnp.where(eases, _EASING * memory.easing, memory.easing)
        return Proposal(
            x=x,
            exhausted=exhausted,
            decrease=jnp.where(widening, jnp.inf, gain * at.p),
            evaluations=evaluations,
            memory=memory._replace(
                radius=radius, gain=gain, span=span, easing=easing, correction=correction
            ),
            notes=notes,
            final=final,
        )

    def judge(self, memory: _Memory, trial: Trial) -> Acceptance:
        """Steps (ii) to (iv)."""
        last, gain, at, new, fresh = memory.point, memory.gain, trial.at, trial.new, trial.fresh
        left = jnp.where(fresh, 1, jnp.sum((last.weights * new.r) ** 2))
        point = self._measured(last, trial, left)
        smooth = jnp.isfinite(point.noise)
        # Where rounding hides the fall of p, the slopes at both ends of the step still show it.
        monotone, short, undamped = (
            mode.holds(trial.mode)
            for mode in (StepMode.MONOTONE, StepMode.SHORT, StepMode.UNDAMPED)
        )
        unseen = monotone & (gain <= last.noise) & (left <= 1 + last.noise)
        fall = jnp.where(unseen, (at.g + new.g) @ (at.x - new.x) / (2 * at.p), 1 - left)
        # No slope would lead back from a plateau, so only a finishing run may step onto one.
        stranded = (left > 0) & (point.columns @ jnp.abs(new.x - at.x) < _PLATEAU * fall)
        usable = smooth & ((monotone & (not self.traits.fits)) | ~stranded)
        ratio = jnp.where(usable & ~jnp.isnan(fall), fall / gain, -jnp.inf)

        allowed = ~monotone & ~short & (gain >= _AMBITIOUS) & (left < last.allowance)
        accepted = fresh | (ratio > _ENOUGH) | (usable & (undamped | allowed))
        linear = (jnp.abs(ratio - 1) < _EXACT) & (memory.ratio > _GOOD)
        growth = jnp.where(linear & ~short, _LEAP, _GROWTH)
        radius = jnp.where(ratio > _GOOD, growth * memory.radius, memory.radius)
        shrunk = jnp.minimum(_SHRINK * radius, memory.span)
        radius = jnp.where((ratio < _POOR) & ~undamped, shrunk, radius)
        steering = (
            jnp.where(fresh, 0, jnp.where(accepted, radius, memory.span / 2)),
            jnp.where(fresh, 1, ratio),
        )
        if (correction := memory.correction) is not None:
            short_of_good = monotone & smooth & ~fresh & ~unseen & (ratio <= _GOOD)
            weighed = dataclasses.replace(self.problem, weights=last.weights)
            shortfall = jnp.where(short_of_good, gain - fall, 0)
            correction = valley.after(weighed, correction, at, new, shortfall, last.columns)
            accepted &= ~correction.active
            steering = select(correction.active, (memory.radius, memory.ratio), steering)
        memory = memory._replace(
            point=select(accepted, point, last),
            mode=jnp.asarray(trial.mode, jnp.int32),
            radius=steering[0],
            ratio=steering[1],
            easing=jnp.where(fresh, 1, memory.easing),
            correction=correction,
        )
        return Acceptance(accepted, memory, ratio, smooth=smooth)

    def _most_passes(self, memory: _Memory) -> Array:
        problem = self.problem
        exact = (memory.radius > 0) & (jnp.abs(memory.ratio - 1) < _EXACT)
        exact |= problem.is_affine or not problem.Q.is_point
        passes = jnp.where(exact, min(problem.n + 3, _MOST_PASSES), _ROUGH_PASSES)
        return jnp.where(StepMode.HASTY.holds(memory.mode), 1, passes)

    def _measured(self, last: _Point, trial: Trial, left: Array) -> _Point:
        problem, at, Jt, fresh = self.problem, trial.new, trial.extra, trial.fresh
        short, weights = StepMode.SHORT.holds(trial.mode), problem.weigh(jnp.ones_like(at.y))
        if problem.m > 1 and not self.traits.fits:  # A fit keeps the user's weights.
            sizes = weights * self._sizes(last, trial)
            balanced = ~short & ~StepMode.MONOTONE.holds(trial.mode)
            weights *= scaling.of_outputs(problem.Q, sizes, allowed=balanced)[0]
        weights *= divide(1, safe_norm(weights * at.r))
        errors = weights * (at.size + jnp.abs(problem.Q.mask_free(at.y)))

        columns, peaks = jnp.abs(Jt) @ weights, last.peaks
        if problem.n > 1:
            norms, kept = columns, last.peaks
            if self.traits.fits:
                norms, kept = scaling.of_parameters(columns, at.x), _FADING * last.peaks
            peaks = norms * divide(1, jnp.max(norms))
            if self.traits.retries:
                peaks = jnp.where(short, scaling.typical_sizes(at.x, fresh), peaks)
            peaks = jnp.maximum(peaks, jnp.where(fresh, 0, kept))
        return _Point(
            Jt=Jt,
            weights=weights,
            noise=_ROUNDINGS * problem.eps * (1 + jnp.abs(weights * at.r) @ errors),
            columns=columns,
            peaks=peaks,
            allowance=jnp.where(
                fresh, _UPHILL, jnp.minimum((last.allowance / left + 1) / 2, _UPHILL)
            ),
            near=left < _NEAR if chord.pay(problem) else last.near,
            curvature=None
            if last.curvature is None
            else halley.curvature(trial, Jt[0], last.Jt[0]),
        )

    def _sizes(self, last: _Point, trial: Trial) -> Array:
        """Of the terms of each output. If they are all zero, it is measured by its slope.

        So is one whose terms the next step could swamp, or balancing would chase them to zero.
        """
        at, slopes, eps = trial.new, jnp.abs(trial.extra), self.problem.eps
        scale = scaling.of_variables(self.problem.C, last.peaks)
        rates, sizes = (1 / scale) @ slopes, jnp.abs(at.r) + at.size
        gaps = jnp.where(jnp.abs(at.r) > _ROUNDINGS * eps * at.size, jnp.abs(at.r), 0)
        lost = ~trial.fresh & (sizes < _SWAMPED * jnp.max(divide(gaps, rates)) * rates)
        sizes = jnp.where(lost, jnp.max(scale * jnp.abs(at.x)) * rates, sizes)
        return jnp.where(sizes > 0, sizes, jnp.sum(slopes, axis=0))

    def _region(self, memory: _Memory, at: Iterate, active: Array) -> tuple[Region, Array, Array]:
        """The problem in the weights of the point, Δ, and the least damping."""
        point, C, short = memory.point, self.problem.C, StepMode.SHORT.holds(memory.mode)
        scale = jnp.ones_like(at.x)
        if self.problem.n > 1:
            scale = scaling.of_variables(C, point.peaks, self.traits.fits)
            if self.traits.retries:
                scale = jnp.where(short, scaling.relative(C, point.peaks), scale)
        problem = dataclasses.replace(self.problem, weights=point.weights)
        half, g = jnp.full_like(at.p, 0.5), point.Jt @ problem.weigh(problem.weigh(at.r))

        size, steepest = norm(scale * at.x), jnp.max(point.columns / scale)
        extent = jnp.maximum(size, divide(1, steepest))
        first = _first(memory.mode, size, steepest, extent)
        first = _FIRST_FIT * extent if self.traits.fits else first
        radius = jnp.where(memory.radius > 0, memory.radius, first)
        floor = damping_floor(steepest, memory.easing, extent, 0.75)
        active &= jnp.isfinite(floor) & (radius > 0)
        return (
            Region(problem, at._replace(p=half, g=g), scale, radius / 2, active, half),
            radius,
            floor,
        )


def _first(mode: Array, size: Array, steepest: Array, extent: Array) -> Array:
    """The first Δ of a run."""
    factor = jnp.where(StepMode.UNDAMPED.holds(mode), _FIRST_UNDAMPED, _FIRST)
    factor = jnp.where(StepMode.HASTY.holds(mode), _FIRST_HASTY, factor)
    short = jnp.sqrt(_SHORT * jnp.where(size > 0, size, 1) / steepest)
    return jnp.where(StepMode.SHORT.holds(mode), short, factor * extent)
