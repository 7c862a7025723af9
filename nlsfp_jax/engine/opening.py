"""Projected Newton steps, which solve easy problems before Algorithm 3.2 is needed.

A step costs one F, one J and one factorisation, and holds no inner loop. It has no guarantee: a
run that does not converge quickly hands its best point to the trust-region method.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select
from nlsfp_jax.engine import scaling
from nlsfp_jax.engine.problem import Iterate, Problem
from nlsfp_jax.engine.stepper import Proposal, Traits, Trial, Verdict
from nlsfp_jax.linalg.dense import damping_floor, quick_least_squares
from nlsfp_jax.linalg.numerics import divide, norm

import os
_E=lambda k,v: float(os.environ.get(k,v))
# The damping is caution·‖r‖²/Δ², so it vanishes at a root. A caution of 1/4 alone keeps the
# step within Δ. It starts low, so that an easy problem gets Newton's own steps.
_FIRST_CAUTION = _E("FC",1e-3)
_MOST_CAUTION = _E("MC",1.0)
_RELAX = _E("RX",0.25)
_SHRINK = 0.25  # of a step that was rejected
_GOOD_RATIO = 0.75
_EXACT = 0.01  # A ratio this near 1 shows F to be linear over the step,
_LEAP = 100.0  # so the radius and the caution change by this factor.
_LEAST_GAIN = _E("LG",1e-2)  # of p, for a full step to be worth taking


class _Memory(NamedTuple):
    step: Array
    length: Array  # of the step, in the scaled norm
    radius: Array
    caution: Array
    weights: Array  # of the outputs, at the point that the step leaves
    merit: Array  # twice p there, in those weights
    gain: Array  # the share of it that the step should remove
    norms: Array  # the largest that each column of J has been, relative to the others
    held: Array  # the variables that the last step pushed into a bound


@dataclasses.dataclass(frozen=True)
class ProjectedNewton:
    """The stepper. C must be a box, and Q must treat its entries one by one."""

    problem: Problem
    traits = Traits(quick=True, sizes=True)

    def init(self, x: Array) -> _Memory:
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        weights = jnp.zeros(self.problem.m, x.dtype)
        return _Memory(zeros, zero, zero, zero, weights, zero, zero, zeros, zeros > 0)

    def evaluate(self, x: Array) -> tuple[Iterate, Array]:
        return self.problem.linearise(x)

    def judge(self, memory: _Memory, trial: Trial) -> Verdict:
        """The next step is found here, while the Jacobian is at hand, so that it need not be kept."""
        left = jnp.sum((memory.weights * trial.new.r) ** 2) / memory.merit
        ratio = (1 - left) / memory.gain
        exact, good = jnp.abs(ratio - 1) < _EXACT, ratio > _GOOD_RATIO
        radius = jnp.maximum(memory.radius, jnp.where(exact, _LEAP, 2) * memory.length)
        caution = memory.caution * jnp.where(exact, 1 / _LEAP, _RELAX)
        guess = memory._replace(
            radius=jnp.where(good, radius, jnp.where(ratio < 0.25, memory.length, memory.radius)),
            caution=jnp.where(good, caution, _MOST_CAUTION),
        )
        onward = self._newton(guess, trial.new, trial.extra, trial.fresh)
        accepted = trial.fresh | ((left < 1) & jnp.isfinite(onward.gain))
        back = memory._replace(
            step=_SHRINK * memory.step,
            length=_SHRINK * memory.length,
            radius=_SHRINK * memory.length,
            caution=jnp.full_like(ratio, _MOST_CAUTION),
            gain=_SHRINK * memory.gain,
        )
        # A short step on which F was linear is not a sign of trouble.
        left = jnp.where(exact & (memory.length > memory.radius / 4), 0, left)
        return Verdict(accepted, select(accepted, onward, back), ratio, left)

    def _newton(self, memory: _Memory, at: Iterate, Jt: Array, fresh: Array) -> _Memory:
        problem = self.problem
        sizes = jnp.abs(at.r) + at.size
        sizes = jnp.where(sizes > 0, sizes, jnp.sum(jnp.abs(Jt), axis=0))
        weights = problem.weigh(scaling.of_outputs(problem.Q, problem.weigh(sizes))[0])
        r = weights * at.r
        binding = jnp.ones_like(r) - problem.Q.derivative(at.y)(jnp.ones_like(r))
        At = Jt * (weights * binding)[None]
        slope, merit = jnp.sum(At * r[None], axis=1), jnp.sum(r * r)

        norms = jnp.sqrt(jnp.sum((Jt * weights[None]) ** 2, axis=1))
        norms = jnp.maximum(divide(norms, jnp.max(norms)), jnp.where(fresh, 0, memory.norms))
        scale = scaling.of_variables(problem.C, norms)
        first = 2 * jnp.maximum(norm(scale * at.x), divide(merit, norm(slope / scale)))
        radius = jnp.where(fresh, _E("R0",1)*first, memory.radius)
        caution = jnp.where(fresh, _FIRST_CAUTION, memory.caution)

        fixed = problem.C.holds_back(at.x, -slope) | (memory.held & ~fresh)
        Bt = At * jnp.where(fixed, 0, 1 / scale)[:, None]
        damping = caution * merit / radius**2 + damping_floor(norm(Bt), jnp.sqrt(merit), radius)
        v = quick_least_squares(Bt, -r, damping)
        aim = at.x + v * jnp.minimum(1, divide(radius, norm(v))) / scale
        step = problem.C.project(aim) - at.x
        image = jnp.sum(At * step[:, None], axis=0)
        gain = -jnp.sum(image * (2 * r + image)) / merit
        held = problem.C.holds_back(at.x + step, aim - at.x) & (_E("HELD",1) > 0)
        return _Memory(step, norm(scale * step), radius, caution, weights, merit, gain, norms, held)

    def propose(self, memory: _Memory, at: Iterate, active: Array) -> Proposal:
        x = self.problem.C.project(at.x + memory.step)
        idle = (memory.gain < _LEAST_GAIN) & (memory.length < memory.radius / 4)
        spent = idle | ~jnp.isfinite(memory.gain) | jnp.all(x == at.x)
        decrease = memory.gain * at.p
        notes = {"radius": memory.radius, "model_decrease": decrease}
        return Proposal(x, spent, decrease, 0, memory, notes)
