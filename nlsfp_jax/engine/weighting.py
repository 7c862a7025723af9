"""How a run weighs the outputs, on top of the user's weights. `Damped` does that for itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select
from nlsfp_jax.engine import scaling
from nlsfp_jax.engine.stepper import Traits
from nlsfp_jax.linalg.numerics import largest, tiny
from nlsfp_jax.problems.congruence import Congruence, sizes_at
from nlsfp_jax.problems.problem import Iterate, Problem


def out_of_range(p: Array) -> Array:
    """Whether p has overflowed or underflowed, or soon may."""
    widest = float(jnp.finfo(p.dtype).max) ** 0.4
    return (p >= widest) | (p <= 1 / widest)


class Weighting(NamedTuple):
    factor: Array  # on all outputs, which keeps p within range
    balance: Array  # the weights that replace it in a balanced run,
    units: Congruence | None  # and the units of its semidefinite matrices
    balanced: Array
    tried: Array  # whether a run has been repeated with a balance

    @classmethod
    def first(cls, problem: Problem, traits: Traits, x: Array) -> "Weighting | None":
        """Iterations cannot solve equations of unlike size, so a large system begins balanced."""
        if not traits.rescales:
            return None
        no = jnp.bool_(False)
        balance, balanced = jnp.ones(problem.m, x.dtype), no
        iterates = not traits.sizes and problem.preconditioner is None
        if iterates and problem.Q.is_point and problem.reverse:
            balance, balanced = scaling.of_equations(problem, x)
        # A stated tolerance is in the user's units.
        units = Congruence.none(problem, x) if problem.Q.matrices and problem.tol is None else None
        return cls(jnp.ones((), x.dtype), balance, units, balanced, no)

    def applied(self, problem: Problem) -> Problem:
        problem = problem.reweighted(jnp.where(self.balanced, self.balance, self.factor))
        return problem if self.units is None else self.units.problem(problem)

    def undone(self, problem: Problem, at: Iterate) -> Iterate:
        """`at` as the user's `problem` measures it. In a balanced run g is only roughly so."""
        if self.units is not None:
            y = self.units.y * at.y
            at = at._replace(y=y, r=problem.Q.residual(y))
        return at._replace(p=problem.merit(at.r), g=at.g / self.factor / self.factor)

    def plain(self) -> "Weighting":
        units = self.units and self.units._replace(y=jnp.ones_like(self.units.y))
        return self._replace(units=units, balanced=jnp.bool_(False))

    def rescaled(self, problem: Problem, best: Iterate) -> tuple["Weighting", Array]:
        """With a factor that brings p at `best` to about 1, and whether p needs that."""
        top = largest(problem.weigh(best.r))
        wanted = out_of_range(problem.merit(self.factor * best.r)) & (self.factor != 1 / top)
        return self.plain()._replace(factor=1 / top), wanted & (top > tiny(top)) & (top < jnp.inf)

    def rebalanced(
        self, problem: Problem, best: Iterate, scales: Array
    ) -> tuple["Weighting", Array]:
        """Balanced at `best`, where |J||x| is `scales`, and whether that is worth a run."""
        sizes = problem.weigh(jnp.abs(best.r) + scales)
        balance, apart = scaling.of_outputs(problem.Q, sizes, stuck=True)
        units = self.units and Congruence.of_outputs(problem, sizes_at(problem, best.x))
        yes = jnp.bool_(True)
        new = self._replace(balance=balance, units=units, balanced=yes, tried=yes)
        return new, (
            apart if units is None else apart | units.matters
        ) & ~self.tried & ~self.balanced

    def kept_if(self, flag: Array) -> "Weighting":
        return select(flag, self, self.plain())
