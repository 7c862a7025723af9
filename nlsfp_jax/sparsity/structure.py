"""The patterns of a sparse problem."""

import dataclasses
import functools

import jax

from nlsfp_jax.sparsity import cost
from nlsfp_jax.sparsity.pattern import Pattern


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """Those of the Jacobian and, for a minimisation, of the Hessian of the Lagrangian."""

    jacobian: Pattern
    hessian: Pattern | None = None

    @functools.cached_property
    def cost(self) -> cost.Cost:
        return cost.estimate(self.jacobian.csr, self.hessian and self.hessian.csr)
