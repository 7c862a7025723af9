"""Projected Newton steps, which solve easy problems before Algorithm 3.2 is needed.

A step costs one F, one J and one factorisation, which chord steps may reuse. With no guarantee, a
run that does not converge quickly hands its best point to the trust-region method, or gives up.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select
from nlsfp_jax.engine import scaling
from nlsfp_jax.engine.stepper import Acceptance, Method, Proposal, StepMode, Traits, Trial
from nlsfp_jax.linalg.dense import damping_floor, quick_least_squares
from nlsfp_jax.linalg.numerics import divide, norm
from nlsfp_jax.methods import chord, halley
from nlsfp_jax.problems.problem import Iterate, Problem

# The damping is caution·‖r‖²/Δ², so it vanishes at a root; a caution of 1/4 keeps the step within
# Δ. It starts low, so that an easy problem gets Newton's own steps. A random start, which is far
# from any root, does better with a high one. On three robot arms these constants, with the uphill
# steps, take a third to a half of the evaluations that plain damped Newton needs for a success.
_FIRST_CAUTION, _RANDOM_CAUTION, _USUAL_CAUTION = 1e-3, 4.0, 1.0
_RELAX = 0.5  # the caution's fall after a good step
_UPHILL = 10.0  # A step may raise p by this factor.
_SHRINK = 0.25  # of a step that raised it more
_GOOD_RATIO, _POOR_RATIO = 0.75, 0.25
_EXACT = 0.01  # A ratio this near 1 shows F to be linear over the step,
_LEAP = 100.0  # so the radius and the caution change by this factor.
_NEAR = 0.01  # A step that leaves less than this share of p has come near a root.
_LEAST_GAIN = 0.05  # A short step that promises less than this share of p is near a minimum.


@dataclasses.dataclass(frozen=True)
class ProjectedNewton(Method):
    """Projected Newton steps alone: quick to compile, and quick to give up.

    Success means what it does for the default. A run that stops halving p ends as STALLED, which
    says nothing about the problem. C and Q must be boxes, and the Jacobian is dense.

    Examples:
        >>> sol = solve(lambda x: x**2 - 2, 1.0, method=ProjectedNewton())
        >>> round(float(sol.x), 4)
        1.4142
    """

    _opens_only = True

    def _bind(self, problem: Problem) -> "NewtonStepper":
        for name, S in {"C": problem.C, "Q": problem.Q}.items():
            if not S.is_box:
                raise ValueError(
                    f"method=ProjectedNewton() needs boxes, but {name} holds another set. "
                    "Leave method unset."
                )
        return NewtonStepper(problem)

    def _opening(self, problem: Problem) -> "NewtonStepper":
        return self._bind(problem)

    def _algebra(self, problem: Problem) -> str:
        return "dense"


class _Memory(NamedTuple):
    step: Array
    length: Array  # of the step, in the scaled norm
    radius: Array
    caution: Array
    weights: Array  # of the outputs, at the point that the step leaves
    merit: Array  # twice p there, in those weights
    gain: Array  # the share of it that the step should remove
    norms: Array  # the largest that each column of J has been, relative to the others
    final: Array  # whether the step should end at a root to rounding
    slope: Array | None  # of a single equation, at the point that the step leaves
    evaluations: Array  # of F, by its chord steps


@dataclasses.dataclass(frozen=True)
class NewtonStepper:
    """The stepper. C must be a box, and Q must treat its entries one by one."""

    problem: Problem
    traits = Traits(quick=True, sizes=True)

    def init(self, x: Array) -> _Memory:
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        weights = jnp.zeros(self.problem.m, x.dtype)
        return _Memory(
            step=zeros,
            length=zero,
            radius=zero,
            caution=zero,
            weights=weights,
            merit=zero,
            gain=zero,
            norms=zeros,
            slope=zeros if halley.applies(self.problem) else None,
            final=jnp.bool_(False),
            evaluations=jnp.int32(0),
        )

    def evaluate(self, x: Array) -> tuple[Iterate, Array]:
        return self.problem.linearise(x, lenient=False)

    def judge(self, memory: _Memory, trial: Trial) -> Acceptance:
        """The next step is found here, while the Jacobian is at hand, so J need not be kept."""
        left = jnp.sum((memory.weights * trial.new.r) ** 2) / memory.merit
        ratio = (1 - left) / memory.gain
        exact, good = jnp.abs(ratio - 1) < _EXACT, ratio > _GOOD_RATIO
        radius = jnp.maximum(memory.radius, jnp.where(exact, _LEAP, 2) * memory.length)
        caution = memory.caution * jnp.where(exact, 1 / _LEAP, _RELAX)
        cut = jnp.maximum(memory.radius / 2, memory.length)
        first = _RANDOM_CAUTION if StepMode.MONOTONE.holds(trial.mode) else _FIRST_CAUTION
        guess = memory._replace(
            radius=jnp.where(good, radius, jnp.where(ratio < _POOR_RATIO, cut, memory.radius)),
            caution=jnp.where(trial.fresh, first, jnp.where(good, caution, _USUAL_CAUTION)),
        )
        onward = self._newton(guess, trial, left)
        accepted = trial.fresh | ((left < _UPHILL) & jnp.isfinite(onward.gain))
        back = memory._replace(
            step=_SHRINK * memory.step,
            length=_SHRINK * memory.length,
            radius=memory.radius / 2,
            caution=jnp.full_like(ratio, _USUAL_CAUTION),
            gain=_SHRINK * memory.gain,
            final=jnp.bool_(False),
            evaluations=jnp.int32(0),
        )
        # A short step on which F was linear is not a sign of trouble.
        left = jnp.where(exact & (memory.length > memory.radius / 4), 0, left)
        return Acceptance(
            accepted=accepted, memory=select(accepted, onward, back), ratio=ratio, left=left
        )

    def _newton(self, memory: _Memory, trial: Trial, left: Array) -> _Memory:
        """The step from the trial point, at which the share `left` of p remains."""
        problem, at, Jt, fresh = self.problem, trial.new, trial.extra, trial.fresh
        weights = _output_weights(problem, at, Jt)
        r, binding = weights * at.r, weights - problem.Q.derivative(at.y)(weights)
        slope, merit, lengths = Jt @ (binding * r), r @ r, jnp.sqrt(Jt**2 @ weights**2)

        norms, scale = memory.norms, jnp.ones_like(at.x)
        if problem.n > 1:
            norms = jnp.maximum(divide(lengths, jnp.max(lengths)), jnp.where(fresh, 0, norms))
            scale = scaling.of_variables(problem.C, norms)
        first = 2 * jnp.maximum(norm(scale * at.x), divide(merit, norm(slope / scale)))
        radius, caution = jnp.where(fresh, first, memory.radius), memory.caution

        stretch = jnp.where(problem.C.holds_back(at.x, -slope), 0, 1 / scale)
        floor = damping_floor(norm(stretch * lengths), jnp.sqrt(merit), radius)
        At, damping = Jt * binding[None] * stretch[:, None], caution * merit / radius**2 + floor
        needed = (~trial.feasible | (problem.tol is None)) & (fresh | (left < _UPHILL))
        v, factors = quick_least_squares(At, -r, damping, radius, needed, chord.pay(problem))

        def move(v: Array) -> Array:
            step = stretch * v * jnp.minimum(1, divide(radius, norm(v)))
            return step if problem.C.is_whole else problem.C.project(at.x + step) - at.x

        step, final, evaluations = move(v), jnp.bool_(False), jnp.int32(0)
        image = binding * (step @ Jt)
        gain = -image @ (2 * r + image) / merit
        if chord.pay(problem):
            assert factors is not None
            rounding = problem.eps * norm(scale * at.x) / problem.n**0.5
            near = (left < _NEAR) & ~fresh & ~trial.feasible
            correct = chord.corrector(problem, at.x, move, weights, factors)
            chords = chord.after(v, correct, rounding, near)
            step, evaluations = move(chords.step), chords.taken
            final = (chords.error <= rounding) & (norm(chords.step) <= radius)
        if memory.slope is not None:
            step = move(v * halley.factor(trial, Jt[0], memory.slope))
        return _Memory(
            step=step,
            length=norm(scale * step),
            radius=radius,
            caution=caution,
            weights=weights,
            merit=merit,
            gain=gain,
            norms=norms,
            final=final,
            slope=Jt[0] if halley.applies(problem) else None,
            evaluations=evaluations,
        )

    def propose(self, memory: _Memory, at: Iterate, active: Array) -> Proposal:
        x = self.problem.C.project(at.x + memory.step)
        idle = (memory.gain < _LEAST_GAIN) & (memory.length < memory.radius / 4)
        exhausted = idle | ~jnp.isfinite(memory.gain) | jnp.all(x == at.x)
        decrease = memory.gain * at.p
        notes = {"radius": memory.radius, "model_decrease": decrease}
        return Proposal(
            x=x,
            exhausted=exhausted,
            decrease=decrease,
            evaluations=memory.evaluations,
            memory=memory,
            notes=notes,
            final=memory.final,
        )


def _output_weights(problem: Problem, at: Iterate, Jt: Array) -> Array:
    """They balance the outputs by their sizes, or where those are zero by their slopes."""
    sizes = jnp.abs(at.r) + at.size
    if problem.m > 1:
        sizes = jnp.where(sizes > 0, sizes, jnp.ones_like(at.x) @ jnp.abs(Jt))
    return problem.weigh(scaling.of_outputs(problem.Q, problem.weigh(sizes))[0])
