"""A sparse Jacobian inside a compiled program, with the host's services for it.

Each service also tells whether it succeeded, and each caller has a way to do without it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlsfp_jax.host import gauss_newton, pseudoinverse
from nlsfp_jax.host.call import on_host
from nlsfp_jax.host.workspace import in_workspace
from nlsfp_jax.linalg.numerics import epsilon, jitter
from nlsfp_jax.sparsity.pattern import agrees
from nlsfp_jax.sparsity.structure import Structure

Map = Callable[[Array], Array]
_AGREES = 1e3  # roundings, within which a product with the rebuilt matrix must match the true one


class Jacobian(NamedTuple):
    """Below, A is J between the diagonal matrices `sides`, whose entries have precision `eps`."""

    structure: Structure
    products: Array

    @classmethod
    def of(cls, structure: Structure, push: Map, like: Array) -> "Jacobian":
        return cls(structure, lax.stop_gradient(structure.jacobian.compress(push, like)))

    def call(
        self, fn: Callable[..., Any], size: int, needed: Any, *arrays: Array
    ) -> tuple[Array, Array]:
        """`fn(workspace, products, *arrays)` on the host."""
        return in_workspace(self.structure, fn, size, needed, self.products, *arrays)

    def step(self, needed: Array, *model: Array) -> tuple[Array, Array, Array]:
        """The step for the other fields of a `BoundedModel`, its image, and if it was found."""
        m, n = self.structure.jacobian.shape
        both, found = self.call(gauss_newton.step, n + m, needed, *model)
        return both[:n], both[n:], found

    def precondition(self, needed: Any, rows: Array, columns: Array, v: Array) -> Array:
        z, found = self.call(gauss_newton.precondition, v.size, needed, rows, columns, v)
        return jnp.where(found, z, v)

    def correction(
        self, operator: Map, sides: tuple[Array, Array], eps: Array, b: Array
    ) -> tuple[Array, Array]:
        """A⁺b. It fails unless A is the `operator`."""
        exact = self.reproduces(operator, *sides)
        return self.call(pseudoinverse.correction, sides[1].size, exact, *sides, eps, b)

    def least_norm(
        self, exact: Array, sides: tuple[Array, Array], eps: Array, b: Array
    ) -> tuple[Array, Array]:
        """Solves [I Aᵀ; A 0], if A has been found to be `exact`."""
        return self.call(pseudoinverse.least_norm, b.size, exact, *sides, eps, b)

    def reproduces(self, operator: Map, rows: Array, columns: Array) -> Array:
        """Whether `operator` is A."""
        pattern, slack = self.structure.jacobian, _AGREES * epsilon(columns)
        v = jitter(1, columns) * jnp.ones_like(columns)

        def compare(products: np.ndarray, *probe: np.ndarray) -> bool:
            return agrees(pattern.expand(products), slack, *probe)

        return on_host(compare, 1, True, self.products, rows, columns * v, operator(v))[0][0] > 0
