"""Pytrees, and how their leaves are spread over devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

PyTree = Any


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose declared type for the structure hides its methods."""
    return jax.tree.flatten(tree)


def linear_solve(
    product: Callable, b: PyTree, solve: Callable, solve_transposed: Callable | None = None
) -> PyTree:
    """`lax.custom_linear_solve`, which is symmetric unless a transposed solve is given.

    b is made one vector, since JAX 0.10 cannot transpose a solve in only some of its leaves.
    """
    flat, unravel = ravel_pytree(b)

    def on_vector(fn: Callable) -> Callable:
        return lambda *given: ravel_pytree(fn(unravel(given[-1])))[0]

    back = solve_transposed and on_vector(solve_transposed)
    found = lax.custom_linear_solve(on_vector(product), flat, on_vector(solve), back, back is None)
    return unravel(found)


def is_split(leaf: Any) -> bool:
    """Whether an array is split over the explicit axes of a mesh, which its type then shows."""
    return isinstance(leaf, Array) and any(jax.typeof(leaf).sharding.spec)


def replicated(leaf: Any) -> Any:
    """`leaf`, whole on every device. Flat vectors cannot keep an explicit sharding."""
    if not is_split(leaf):
        return leaf
    mesh = (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding.mesh
    return jax.reshard(leaf, jax.NamedSharding(mesh, jax.P()))
