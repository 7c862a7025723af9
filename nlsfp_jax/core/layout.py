"""The map between a user's pytree and the flat vector that the engine works on."""

import itertools
import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose declared type for the structure hides its methods."""
    return jax.tree.flatten(tree)


def is_number_list(node: object) -> bool:
    """Whether `node` is a (nested) list of plain numbers, which stands for an array."""
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in node)
    )


def real_array(value: Any, name: str) -> Any:
    """`value` as a float array. Host data stays on the host, where conversion is cheap."""
    if not isinstance(value, jax.Array):
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            return real_array(jnp.asarray(value), name)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: give its rows one length.") from error
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold real numbers, but holds {value!r}.")
        value = array
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex. Split it into its real and imaginary parts, "
            "for example jnp.stack([z.real, z.imag])."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(float)
    return value.astype(value.dtype) if getattr(value, "weak_type", False) else value


def real_tree(tree: PyTree, name: str) -> PyTree:
    """`tree` with float arrays for leaves; lists of numbers become arrays."""
    return jax.tree.map(lambda leaf: real_array(leaf, name), tree, is_leaf=is_number_list)


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a pytree, and the dtype of its flat form."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: PyTree, dtype: np.dtype | None = None) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        dtypes = tuple(jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves)
        if dtype is None:
            dtype = max(dtypes, key=lambda d: d.itemsize, default=np.dtype("float32"))
        return cls(structure, tuple(leaf.shape for leaf in leaves), dtypes, dtype)

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def coarsest(self) -> np.dtype:
        """The dtype that limits the precision of the flat form."""
        return min((self.dtype, *self.dtypes), key=lambda d: d.itemsize)

    def like(self) -> PyTree:
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def describe(self) -> str:
        return str(self.structure.unflatten([_Shape(shape) for shape in self.shapes]))

    def ravel(self, tree: PyTree) -> Array:
        parts = [jnp.ravel(leaf).astype(self.dtype) for leaf in jax.tree.leaves(tree)]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

    def unravel(self, flat: Array) -> PyTree:
        """The pytree for `flat`; leading axes of `flat` lead every leaf."""
        stops = itertools.accumulate(self.sizes)
        return self.structure.unflatten(
            flat[..., stop - math.prod(shape) : stop].reshape(flat.shape[:-1] + shape).astype(dtype)
            for stop, shape, dtype in zip(stops, self.shapes, self.dtypes, strict=True)
        )

    def spread(self, value: PyTree, name: str) -> Array:
        """`value` as a flat vector: broadcast from a prefix of the tree, or flat already."""
        values, structure = flatten(value)
        if structure.num_nodes == 1 and len(values) == 1:
            array = jnp.asarray(value, self.dtype)
            if array.ndim == 0 or array.shape == (self.size,) or array.size == self.size == 1:
                return jnp.broadcast_to(array.ravel(), (self.size,))
        if self.structure.num_nodes == 1 and isinstance(value, tuple | list):
            return self.spread(jnp.asarray(value), name)
        try:
            parts = [
                jnp.broadcast_to(leaf, target.shape)
                for leaf, below in zip(values, structure.flatten_up_to(self.like()), strict=True)
                for target in jax.tree.leaves(below)
            ]
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} is {Layout.of(value).describe()}, which does not fit "
                f"{self.describe()}. Give a scalar, or arrays of those shapes."
            ) from error
        return self.ravel(parts)


class _Shape:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def __repr__(self) -> str:
        return f"shape {self.shape}"
