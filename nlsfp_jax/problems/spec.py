"""A problem as a pytree, which can cross `jit`, `vmap` and derivative rules."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from nlsfp_jax.linalg.forming import Forming
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import ConvexSet
from nlsfp_jax.tracing.degree import Degree
from nlsfp_jax.tracing.function import Composite, Function, Style, functions, has_guards, restyled
from nlsfp_jax.tracing.guards import Guard


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spec:
    """Everything that defines "minimise p over C".

    Attributes:
        F, C, Q: The problem that the engine solves.
        tol: A prefix of F's tree, or None for the default rule.
        preconditioner: The method's, traced on the pair (x, v).
        weights: Of the parts of F, as a prefix of its tree.
        image: The user's own F, if `F` is a reduction built from it.
        split: The split variational inequality, if that is what was reduced.
        objective: What `minimize` minimises.
        sparsity: The pattern of the Jacobian, if it is worth factorising.
        forming: When a large Jacobian is formed after all, if it may be.
        iterative: Whether to form no Jacobian, unless it is tiny.
        in_lanes: Whether it is one of a batch that is solved side by side.
    """

    F: Function | Composite
    C: ConvexSet
    Q: ConvexSet
    tol: Any
    preconditioner: Function | None = None
    weights: Any = None
    image: Function | None = None
    split: Any = None
    objective: Any = None
    sparsity: Any = None
    forming: Forming | None = dataclasses.field(default=None, metadata={"static": True})
    iterative: bool = dataclasses.field(default=False, metadata={"static": True})
    in_lanes: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def original(self) -> Function:
        """The F that the user gave."""
        return self.image or functions(self.F)[0]

    def problem(self) -> Problem:
        F, inverse, parts = self.F, self.preconditioner, functions(self.F)
        forward, reverse = all(f.forward for f in parts), all(f.reverse for f in parts)
        native = restyled(F, Style.NATIVE) if forward or reverse else F
        mixed = len(set(F.input.dtypes)) > 1
        return Problem(
            F=F,
            native=native,
            raw=restyled(F, Style.RAW),
            C=self.C._bind(F.input),
            Q=self.Q._bind(F.output),
            n=F.input.size,
            m=F.output.size,
            tol=None if self.tol is None else F.output.spread(self.tol, "tol"),
            x_eps=F.input.precisions(),
            y_eps=F.output.precisions(),
            weights=None if self.weights is None else F.output.spread(self.weights, "weights"),
            forward=forward,
            reverse=reverse or not forward,
            preconditioner=None if inverse is None else lambda x, v: inverse(jnp.append(x, v)),
            split=self.split and self.split.flat(),
            sparsity=self.sparsity,
            forming=self.forming,
            has_rules=any(f.program.has_rules for f in functions((F, self.objective))),
            has_guards=has_guards((F, self.objective)),
            is_affine=isinstance(F, Function) and F.program.degree <= Degree.AFFINE,
            iterative=self.iterative,
            in_lanes=self.in_lanes,
            representable=lambda x: F.input.ravel(F.input.unravel(x)) if mixed else x,
        )

    def unguarded(self) -> "Spec":
        """As the verdict and the derivatives see it: no guard makes a slope steep."""
        return restyled(self, Style.COMPLETE, Guard.FLAT)
