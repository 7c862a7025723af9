"""Projected gradient methods: x ← P_C(x − t∇p), with a fixed or a self-adaptive t."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.checks import make_positive
from nlsfp_jax.control.loops import when
from nlsfp_jax.engine.stepper import Acceptance, Method, Proposal, Traits, Trial
from nlsfp_jax.linalg.krylov import squared_norm
from nlsfp_jax.linalg.numerics import divide, norm
from nlsfp_jax.problems.problem import Iterate, Problem

# The self-adaptive step aims a little under its limit, and changes by bounded factors.
_AIM = 0.9
_MOST_GROWTH, _LEAST_CUT, _MOST_CUT = 10, 0.7, 100


@dataclasses.dataclass(frozen=True)
class CQ(Method):
    """Byrne's CQ algorithm, x ← P_C(x − step·∇p); with several sets, that of Censor et al.

    For a linear F it converges for any step below 2/‖A‖².

    Args:
        step: The step size. The default is 1/‖J(x0)‖², by power iteration, and is halved
            whenever it raises p, which only a nonlinear F can cause.
    """

    step: float | None = None
    _default_steps = 10_000

    def __post_init__(self) -> None:
        make_positive(self, "step")

    def _bind(self, problem: Problem) -> "_Fixed":
        return _Fixed(problem, self.step)


@dataclasses.dataclass(frozen=True)
class SelfAdaptive(Method):
    """Projected gradient with a step that needs no Lipschitz constant, after Li, Han and Zhang.

    A step t from x to z is accepted if t‖∇p(z) − ∇p(x)‖ <= delta·‖z − x‖. The same ratio of
    successive gradients then sets the next t, whether the step was accepted or not.

    Args:
        delta: The bound of that test, in (0, 1).
    """

    delta: float = 0.95
    _default_steps = 10_000

    def __post_init__(self) -> None:
        make_positive(self, "delta")
        if self.delta >= 1:
            raise ValueError(f"delta must lie in (0, 1), but is {self.delta}.")

    def _bind(self, problem: Problem) -> "_Adaptive":
        return _Adaptive(problem, self.delta)


@dataclasses.dataclass(frozen=True)
class FirstOrder:
    """What the steppers without a model share."""

    problem: Problem
    traits = Traits()

    def evaluate(self, x: Array) -> tuple[Iterate, Any]:
        return self.problem.evaluate(x), None

    def stands_still(self, at: Iterate, x: Array) -> Array:
        return ~(norm(x - at.x) > self.problem.eps * norm(at.x))


@dataclasses.dataclass(frozen=True)
class _Gradient(FirstOrder):
    """Its memory is the step size t."""

    def init(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def propose(self, t: Array, at: Iterate, active: Array) -> Proposal:
        x = self.problem.C.project(at.x - t * at.g)
        decrease = at.g @ (at.x - x)
        exhausted = self.stands_still(at, x) | (
            jnp.sum((x - at.x) ** 2) <= t * self.problem.eps ** (4 / 3) * at.p
        )
        return Proposal(
            x=x, exhausted=exhausted, decrease=decrease, evaluations=0, memory=t, notes={"t_a": t}
        )

    def is_downhill(self, at: Iterate, trial: Iterate) -> Array:
        return trial.is_smooth & (trial.p <= at.p + self.problem.noise(at))


@dataclasses.dataclass(frozen=True)
class _Fixed(_Gradient):
    step: float | None

    def judge(self, t: Array, step: Trial) -> Acceptance:
        at, trial, fresh = step.at, step.new, step.fresh
        problem = self.problem
        if self.step is None:
            accepted = fresh | self.is_downhill(at, trial)

            def estimate(_: Array) -> Array:
                return divide(
                    1,
                    squared_norm(
                        lambda x: problem.weigh(problem.Q.mask_free(problem.F(x))),
                        trial.x,
                        problem.reverse,
                    ),
                )

            t = when(fresh, estimate, t)
        else:
            accepted = fresh | trial.is_smooth
            t = jnp.where(fresh, self.step, t)
        return Acceptance(accepted, jnp.where(accepted, t, t / 2))


@dataclasses.dataclass(frozen=True)
class _Adaptive(_Gradient):
    delta: float

    def judge(self, t: Array, step: Trial) -> Acceptance:
        at, trial, fresh = step.at, step.new, step.fresh
        allowed = self.delta * norm(trial.x - at.x) / norm(trial.g - at.g)
        accepted = (t <= allowed) & self.is_downhill(at, trial)
        following = jnp.where(
            accepted,
            jnp.minimum(_AIM * allowed, _MOST_GROWTH * t),
            jnp.clip(_AIM * allowed, t / _MOST_CUT, _LEAST_CUT * t),
        )
        following = jnp.where(jnp.isnan(following), t / 4, following)
        extent = jnp.maximum(norm(trial.x), 1)
        first = jnp.minimum(divide(2 * trial.p, trial.g @ trial.g), divide(extent, norm(trial.g)))
        return Acceptance(fresh | accepted, jnp.where(fresh, first, following))
