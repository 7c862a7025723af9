"""Algorithm 4.1, for split variational inequalities with a linear F."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.checks import make_positive
from nlsfp_jax.control.loops import when
from nlsfp_jax.engine.stepper import Acceptance, Method, Proposal, Traits, Trial
from nlsfp_jax.linalg.krylov import squared_norm
from nlsfp_jax.linalg.numerics import divide
from nlsfp_jax.methods.projected_gradient import FirstOrder
from nlsfp_jax.problems.problem import Iterate, Problem, Split


@dataclasses.dataclass(frozen=True)
class CensorGibaliReich(Method):
    """x ← U(x + γAᵀ(T − I)Ax), with U = P_C(I − λf) and T = P_Q(I − λg): equation (4.5).

    It converges if a solution exists, f and g are α-inverse strongly monotone, γ < 1/‖A‖²
    and λ <= 2α.

    Args:
        gamma: γ. The default is 0.9/‖A‖², by power iteration.
        lam: λ. The default starts at 1 over the larger Jacobian norm of f and g at x0, and
            falls to the smallest α that successive iterates show.
    """

    gamma: float | None = None
    lam: float | None = None
    _default_steps = 10_000

    def __post_init__(self) -> None:
        make_positive(self, "gamma", "lam")

    def _bind(self, problem: Problem) -> "_Stepper":
        if problem.split is None:
            raise ValueError(
                "method=CensorGibaliReich() is for solve_split_vi. Use CQ() for split feasibility."
            )
        return _Stepper(problem, self, problem.split)


class _Memory(NamedTuple):
    gamma: Array
    lam: Array


@dataclasses.dataclass(frozen=True)
class _Stepper(FirstOrder):
    settings: CensorGibaliReich
    split: Split
    traits = Traits(escapes=False)

    def init(self, x: Array) -> _Memory:
        try:
            jax.eval_shape(lambda x: jax.linear_transpose(self.split.A, x)(self.split.A(x)), x)
        except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
            raise ValueError(
                "method=CensorGibaliReich() needs a linear F. Leave method unset for a nonlinear F."
            ) from error
        return _Memory(*jnp.zeros(2, x.dtype))

    def judge(self, memory: _Memory, step: Trial) -> Acceptance:
        at, trial, fresh = step.at, step.new, step.fresh
        accepted = fresh | trial.is_smooth
        if self.settings.lam is None:
            lam = memory.lam
            for (operator, new), (_, old) in zip(
                *map(self._operators, (trial.x, at.x)), strict=True
            ):
                change = operator(new) - operator(old)
                alpha = (change @ (new - old)) / (change @ change)
                clear = jnp.abs(new - old).max() > self.problem.eps**0.5 * jnp.abs(old).max()
                lam = jnp.where(
                    clear & (alpha > 0) & (alpha < lam), jnp.maximum(alpha, lam / 2), lam
                )
            memory = memory._replace(lam=lam)
        memory = _Memory(*(jnp.where(accepted, value, value / 2) for value in memory))
        return Acceptance(accepted, when(fresh, lambda _: self._defaults(trial.x), memory))

    def _operators(self, x: Array) -> list[tuple[Any, Array]]:
        A, _, f, g = self.split
        return [(operator, point) for operator, point in ((f, x), (g, A(x))) if operator]

    def _defaults(self, x: Array) -> _Memory:
        def inverse(size: Array) -> Array:
            return jnp.where(size > 0, divide(1, size), 1)

        sizes = [squared_norm(operator, point) for operator, point in self._operators(x)]
        lam = self.settings.lam or inverse(jnp.sqrt(jnp.max(jnp.array([0, *sizes], x.dtype))))
        gamma = self.settings.gamma or 0.9 * inverse(squared_norm(self.split.A, x))
        return _Memory(jnp.asarray(gamma, x.dtype), jnp.asarray(lam, x.dtype))

    def propose(self, memory: _Memory, at: Iterate, active: Array) -> Proposal:
        (A, Q, f, g), (gamma, lam) = self.split, memory
        y, pull = jax.vjp(A, at.x)
        x = at.x + gamma * pull(Q.project(y - lam * g(y) if g else y) - y)[0]
        x = self.problem.C.project(x - lam * f(x) if f else x)
        return Proposal(
            x=x,
            exhausted=self.stands_still(at, x),
            decrease=at.p,
            evaluations=0,
            memory=memory,
            notes={"t_a": gamma},
        )
