"""A problem as a pytree, which can cross `jit`, `vmap` and derivative rules."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from nlsfp_jax.core.function import Function
from nlsfp_jax.methods.problem import Problem
from nlsfp_jax.sets.base import ConvexSet


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spec:
    """Everything that defines "minimise p over C".

    Attributes:
        F, C, Q, tol: The problem that the engine solves.
        preconditioner: The method's, traced on the pair (x, v).
        weights: Of the parts of F, as a prefix of its tree.
        image: The user's own F, if `F` is a reduction built from it.
        split: The split variational inequality, if that is what was reduced.
    """

    F: Function
    C: ConvexSet
    Q: ConvexSet
    tol: Any
    preconditioner: Function | None = None
    weights: Any = None
    image: Function | None = None
    split: Any = None

    def problem(self) -> Problem:
        F, inverse = self.F, self.preconditioner
        return Problem(
            F=F,
            C=self.C._bind(F.input),
            Q=self.Q._bind(F.output),
            n=F.input.size,
            m=F.output.size,
            tol=jnp.asarray(self.tol, F.input.dtype),
            eps=precision(F),
            weights=None if self.weights is None else F.output.spread(self.weights, "weights"),
            forward=F.program.forward,
            reverse=F.program.reverse,
            as_written=F.as_written,
            preconditioner=None
            if inverse is None
            else lambda x, v: inverse(jnp.concatenate([x, v])),
            split=self.split and self.split.flat(),
        )


def precision(F: Function) -> float:
    """The relative rounding error of the coarsest float that goes into or comes out of F."""
    return max(float(jnp.finfo(layout.coarsest).eps) for layout in (F.input, F.output))
