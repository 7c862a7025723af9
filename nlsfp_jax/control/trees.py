"""Pytrees, and how their leaves are spread over devices."""

from typing import Any

import jax
from jax import Array

PyTree = Any


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose declared type for the structure hides its methods."""
    return jax.tree.flatten(tree)


def is_split(leaf: Any) -> bool:
    """Whether an array is split over the explicit axes of a mesh, which its type then shows."""
    return isinstance(leaf, Array) and any(jax.typeof(leaf).sharding.spec)


def replicated(leaf: Any) -> Any:
    """`leaf`, whole on every device. Flat vectors cannot keep an explicit sharding."""
    if not is_split(leaf):
        return leaf
    mesh = (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding.mesh
    return jax.reshard(leaf, jax.NamedSharding(mesh, jax.P()))
