"""Algorithm 3.2: the ratio test and the radius, around the step of Algorithm 3.1."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.checks import (
    check_choice,
    check_count,
    check_flag,
    make_positive,
    suggests_keywords,
)
from nlsfp_jax.core.control import when
from nlsfp_jax.core.numerics import divide, norm
from nlsfp_jax.methods import arc
from nlsfp_jax.methods.base import Method, Proposal, Temper, Verdict
from nlsfp_jax.methods.improve import improve
from nlsfp_jax.methods.models.base import Model
from nlsfp_jax.methods.models.choice import MODELS, choose
from nlsfp_jax.methods.models.gauss_newton import GaussNewton, HastyGaussNewton
from nlsfp_jax.methods.problem import Iterate, Problem

_UNSCALED_RANGE = 10.0  # Columns of J within this factor of the largest are not scaled.


@suggests_keywords
@dataclasses.dataclass(frozen=True)
class TrustRegion(Method):
    """The projected-gradient trust-region method of Gibali, Küfer and Süss.

    Each step searches the arc P_C(x − t∇m) for sufficient decrease of a model m of p,
    improves that point within the radius, and adapts the radius to how well m predicted p.

    Args:
        model: "auto", "gauss_newton", "newton", "lbfgs", "linear" or "exact".
        mu1, mu2, mu3, nu1, nu2, nu3, nu4, nu5: The constants of Algorithm 3.1.
        eta1, eta2, gamma1, gamma2, gamma3: The constants of Algorithm 3.2.
        initial_radius: Δ₀. By default it follows the size of x0 and of the residual.
        passes: The most Newton passes that improve the Cauchy point; 0 keeps that point.
        scaling: Whether to stretch the trust region along variables with little effect.
        nonmonotone: Accept a step that beats the largest of this many recent values of p.
            0 or 1 gives the paper's test.
        escape: Whether to probe around a stationary point, in case it is a saddle.
        retry: Whether to run again from x0, boldly and then timidly, after a failure.
        matrix_free: Whether Gauss-Newton uses products with J alone. By default, when J is large.
        preconditioner: `fn(x, v, *args)`, which approximates (JᵀJ)⁻¹v for matrix-free steps.

    Example:
        >>> paper = TrustRegion("linear", scaling=False, nonmonotone=0, escape=False)
    """

    model: str = "auto"
    _: dataclasses.KW_ONLY
    mu1: float = 0.01
    mu2: float = 0.9
    mu3: float = 1.0
    nu1: float = 1.0
    nu2: float = 0.01
    nu3: float = 0.1
    nu4: float = math.inf
    nu5: float = 1.1
    eta1: float = 1e-4
    eta2: float = 0.75
    gamma1: float = 1e-4
    gamma2: float = 0.5
    gamma3: float = 10.0
    initial_radius: float | None = None
    passes: int | None = None
    scaling: bool = True
    nonmonotone: int = 5
    escape: bool = True
    retry: bool = True
    matrix_free: bool | None = None
    preconditioner: Callable | None = None

    def __post_init__(self) -> None:
        check_choice(self.model, "model", MODELS)
        constants = [name for name in vars(self) if name[-1].isdigit() and name != "nu4"]
        make_positive(self, *constants, "initial_radius")
        make_positive(self, "nu4", finite=False)
        rules = {
            "0 < mu1 < mu2 < 1": self.mu1 < self.mu2 < 1,
            "0 < mu3 <= 1": self.mu3 <= 1,
            "0 < nu2 <= 1": self.nu2 <= 1,
            "0 < nu3 < nu1 <= nu5": self.nu3 < self.nu1 <= self.nu5,
            "0 < eta1 < eta2 < 1": self.eta1 < self.eta2 < 1,
            "0 < gamma1 <= gamma2 < 1 <= gamma3": self.gamma1 <= self.gamma2 < 1 <= self.gamma3,
        }
        for rule, holds in rules.items():
            if not holds:
                values = [
                    f"{word} = {vars(self)[word]}"
                    for word in rule.split()
                    if word.isalnum() and not word.isdigit()
                ]
                raise ValueError(f"TrustRegion needs {rule}, but has {', '.join(values)}.")
        check_count(
            int(self.nonmonotone) if self.nonmonotone is False else self.nonmonotone, "nonmonotone"
        )
        if self.passes is not None:
            check_count(self.passes, "passes")
        for name in ("scaling", "escape", "retry"):
            check_flag(vars(self)[name], name)
        if self.matrix_free is not None:
            check_flag(self.matrix_free, "matrix_free")

    def _bind(self, problem: Problem) -> "_Stepper":
        return _Stepper(self, problem, choose(self.model, problem, self.matrix_free, self.scaling))

    def _bind_hasty(self, problem: Problem) -> "_Stepper":
        stepper = self._bind(problem)
        if type(stepper.model) is not GaussNewton:
            return stepper
        return _Stepper(self, problem, HastyGaussNewton(problem))


class _Memory(NamedTuple):
    radius: Array
    data: Any  # the model's
    norms: Array  # the largest norm that each column of J has had in this run
    recent: Array  # p at the last accepted points, newest first
    t: Array  # where the next arc search starts
    damping: Array  # where the next search for a Levenberg-Marquardt parameter starts
    length: Array  # of the step on trial, as the radius limits it
    decrease: Array  # p − m for the step on trial


class _Step(NamedTuple):
    trial: Array
    model_decrease: Array
    cauchy_decrease: Array
    t_a: Array
    t_b: Array
    t_next: Array
    damping: Array
    length: Array
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class _Stepper:
    k: TrustRegion
    problem: Problem
    model: Model

    @property
    def escapes(self) -> bool:
        return self.k.escape

    @property
    def retries(self) -> bool:
        return self.k.retry and self.model.worth_retrying

    @property
    def is_quick(self) -> bool:
        return self.k.model in ("auto", "gauss_newton", "newton")

    def init(self, x: Array) -> _Memory:
        zero = jnp.zeros((), x.dtype)
        recent = jnp.zeros(max(self.k.nonmonotone, 1), x.dtype)
        return _Memory(zero, self.model.init(x), jnp.zeros_like(x), recent, zero, zero, zero, zero)

    def evaluate(self, x: Array) -> tuple[Iterate, Any]:
        return self.model.evaluate(x)

    def judge(
        self, memory: _Memory, at: Iterate, trial: Iterate, extra: Any, fresh: Array, temper: Array
    ) -> Verdict:
        ratio = self._ratio(memory, at, trial)
        # Uphill steps are for crossing curved valleys, not for the last digits of a minimum.
        lenient = (temper == Temper.NORMAL) & (memory.decrease >= 0.01 * at.p)
        credit = jnp.where(lenient, jnp.max(memory.recent) - at.p, 0) / memory.decrease
        accepted = fresh | (ratio + credit > self.k.eta1)
        accepted |= (temper == Temper.BOLD) & trial.is_smooth

        data = self.model.update(memory.data, extra, at, trial, accepted, fresh)
        norms = self.model.column_norms(data) if self.k.scaling else None
        if norms is None:
            norms = memory.norms
        norms = jnp.maximum(norms * (temper != Temper.TIMID), jnp.where(fresh, 0, memory.norms))
        shifted = jnp.append(trial.p, memory.recent[:-1])
        first_radius = self._first_radius(trial, self._scale(norms), temper)
        memory = memory._replace(
            radius=jnp.where(fresh, first_radius, self._radius(memory, ratio, accepted, temper)),
            data=data,
            norms=norms,
            recent=jnp.where(fresh, trial.p, jnp.where(accepted, shifted, memory.recent)),
            t=jnp.where(fresh, 0, memory.t),
            damping=jnp.where(fresh, 0, memory.damping),
            decrease=jnp.where(fresh, jnp.inf, memory.decrease),
        )
        return Verdict(accepted, memory, ratio)

    def _ratio(self, memory: _Memory, at: Iterate, trial: Iterate) -> Array:
        """(3.10). It is 1 if both changes are lost in rounding, and −∞ where F fails."""
        noise = self.problem.noise(at)
        unseen = (memory.decrease <= noise) & (trial.p <= at.p + noise)
        ratio = jnp.where(unseen, 1, (at.p - trial.p) / memory.decrease)
        return jnp.where(trial.is_smooth, ratio, -jnp.inf)

    def _radius(self, memory: _Memory, ratio: Array, accepted: Array, temper: Array) -> Array:
        """(3.11). Within each interval, follow the length of the step that was tried."""
        k, radius, length = self.k, memory.radius, memory.length
        growth = jnp.where((jnp.abs(ratio - 1) < 0.01) & (temper != Temper.TIMID), 10, 2)
        grown = jnp.clip(growth * length, radius, k.gamma3 * radius)
        poor = (ratio < 0.25) & (temper != Temper.BOLD)
        kept = jnp.where(poor, jnp.clip(length / 2, k.gamma2 * radius, radius), radius)
        cut = jnp.clip(length / 4, k.gamma1 * radius, k.gamma2 * radius)
        return jnp.where(accepted, jnp.where(ratio >= k.eta2, grown, kept), cut)

    def _first_radius(self, at: Iterate, scale: Array, temper: Array) -> Array:
        """The distance at which the tangent of √p reaches zero, kept to 1 to 10 times ‖x‖."""
        size = norm(scale * at.x)
        distance = divide(2 * at.p, norm(at.g / scale))
        # A region much smaller than that distance would leave p unchanged to rounding.
        size = jnp.maximum(jnp.where(size > 0, size, 1), 1e3 * self.problem.eps * distance)
        radius = jnp.clip(distance, size, 10 * size)
        if self.k.initial_radius is not None:
            radius = jnp.full_like(radius, self.k.initial_radius)
        radius = jnp.where(temper == Temper.TIMID, 0.03 * size, radius)
        return jnp.where(temper == Temper.BOLD, 1e3 * size, radius)

    def _scale(self, norms: Array) -> Array:
        """The diagonal D. It is constant on each block of C, so it commutes with P_C."""
        norms = self.problem.C.pool(norms)
        relative = divide(_UNSCALED_RANGE * norms, jnp.max(norms))
        return jnp.where(relative > 0, jnp.clip(relative, 1e-15, 1), 1)

    def propose(self, memory: _Memory, at: Iterate, active: Array) -> Proposal:
        scale, zero = self._scale(memory.norms), jnp.zeros_like(at.p)
        step = _Step(at.x, zero, zero, zero, zero, zero, zero, zero, jnp.int32(0))
        for chosen, model, data in self.model.phases(memory.data):

            def find(_: _Step, model: Model = model, data: Any = data) -> _Step:
                return self._find(model, data, memory, at, scale, active)

            step = find(step) if chosen is True else when(chosen & active, find, step)

        # Below the rounding error of p, go on only while the model shows steady
        # convergence, or a region that is still growing.
        decrease = step.model_decrease
        converging = decrease <= 0.7 * memory.decrease
        widening = (decrease >= 1.5 * memory.decrease) | jnp.isinf(memory.decrease)
        promising = jnp.where(step.length > memory.radius / 2, widening, converging)
        spent = (decrease <= self.problem.noise(at)) & ~promising
        spent |= ~(decrease > self.problem.eps ** (4 / 3) * at.p)
        notes = step._asdict() | {"scale": scale, "radius": memory.radius}
        memory = memory._replace(
            t=step.t_next, damping=step.damping, length=step.length, decrease=decrease
        )
        return Proposal(step.trial, spent, decrease, step.evaluations, memory, notes)

    def _find(
        self, model: Model, data: Any, memory: _Memory, at: Iterate, scale: Array, active: Array
    ) -> _Step:
        """Algorithm 3.1."""
        k, problem, local = self.k, self.problem, model.around(at, data, scale)
        passes = 0 if local.minimise is None else model.passes if k.passes is None else k.passes
        # Projections onto boxes are exact, but other sets round the model as they round p.
        blur = problem.noise(at) if passes and (problem.C.blocks or problem.Q.blocks) else None
        found = arc.search(
            problem.C,
            at,
            local.change,
            scale,
            memory.radius,
            memory.t,
            k,
            active,
            model.hasty,
            blur,
        )
        x, change, damping = found.cauchy.z, found.cauchy.change, memory.damping
        length = found.t_a * norm(at.g / scale)
        if passes:
            bound = k.nu5 * memory.radius
            x, change, damping = improve(
                problem,
                at,
                local,
                found.cauchy,
                scale,
                bound,
                damping,
                passes,
                active,
                model.hasty,
                blur,
            )
            length = norm(scale * (x - at.x))
        evaluations = found.tries * model.evaluates_f
        return _Step(
            x,
            -change,
            -found.cauchy.change,
            found.t_a,
            found.t_b,
            found.t_next,
            damping,
            length,
            evaluations,
        )
