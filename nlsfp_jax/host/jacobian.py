"""A sparse Jacobian inside a compiled program, with the host's services for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlsfp_jax.host.call import on_host
from nlsfp_jax.host.gauss_newton import Linearisation, Structure
from nlsfp_jax.linalg.numerics import epsilon

_AGREES = 1e3  # roundings, within which a product with the rebuilt matrix must match the true one


class Jacobian(NamedTuple):
    structure: Structure
    products: Array

    @classmethod
    def of(cls, structure: Structure, push: Callable[[Array], Array], like: Array) -> "Jacobian":
        return cls(structure, lax.stop_gradient(structure.jacobian.compress(push, like)))

    def call(
        self, fn: Callable[..., Any], size: int, needed: Any, *arrays: Array
    ) -> tuple[Array, Array]:
        structure = self.structure

        def locked(*arrays: np.ndarray) -> Any:
            with structure.lock:
                return fn(structure, *arrays)

        return on_host(locked, size, needed, self.products, *arrays)

    def step(self, needed: Array, *model: Array) -> tuple[Array, Array, Array]:
        """The step for the other fields of a `Linearisation`, its image, and if it was found."""
        m, n = self.structure.jacobian.shape
        both, found = self.call(
            lambda s, *arrays: np.concatenate(s.step(Linearisation(*arrays))), n + m, needed, *model
        )
        return both[:n], both[n:], found

    def precondition(self, needed: Any, rows: Array, columns: Array, v: Array) -> Array:
        z, found = self.call(Structure.precondition, v.size, needed, rows, columns, v)
        return jnp.where(found, z, v)

    def reproduces(self, operator: Callable[[Array], Array], rows: Array, columns: Array) -> Array:
        """Whether `operator` is this matrix between two diagonals, judged on a random vector."""
        slack = _AGREES * epsilon(columns)
        return self.structure.jacobian.matches(self.products, operator, columns, rows, slack)
