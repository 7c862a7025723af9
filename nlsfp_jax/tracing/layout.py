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

from nlsfp_jax.control.trees import PyTree, flatten, replicated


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


@jax.tree_util.register_static
class Fixed:
    """A leaf that is no array, as a pytree with no leaves. If unhashable, identity counts."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.key = (type(value), value, hash(value))
        except TypeError:
            self.key = (type(value), None, id(value))

    def __hash__(self) -> int:
        return self.key[2]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.key == other.key

    def __repr__(self) -> str:
        return repr(self.value)


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is an array or a number. Flags, strings, functions and objects are not."""
    numeric = jax.Array | np.ndarray | np.number | int | float | complex
    return isinstance(leaf, numeric) and not isinstance(leaf, bool)


def freeze(tree: PyTree) -> PyTree:
    """`tree` with the leaves that are not numeric hidden from JAX."""
    return jax.tree.map(lambda leaf: leaf if is_numeric(leaf) else Fixed(leaf), tree)


def freeze_modules(tree: PyTree) -> PyTree:
    """`freeze`, if `tree` holds numbers at all. If not, its leaves are for the caller to refuse."""
    numeric = [is_numeric(leaf) for leaf in jax.tree.leaves(tree)]
    return freeze(tree) if any(numeric) and not all(numeric) else tree


def thaw(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: v.value if isinstance(v, Fixed) else v, tree, is_leaf=_is_fixed)


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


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
        return cls(
            structure=structure,
            shapes=tuple(leaf.shape for leaf in leaves),
            dtypes=dtypes,
            dtype=dtype,
        )

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def has_frozen(self) -> bool:
        """Whether the tree may hide leaves that are not numbers."""
        return self.structure.num_nodes > 1 and any(
            map(_is_fixed, jax.tree.leaves(self.like(), _is_fixed))
        )

    def precisions(self) -> np.ndarray:
        """The relative rounding error of each flat entry; a scalar if it is the same for all."""
        each = [max(jnp.finfo(dtype).eps, jnp.finfo(self.dtype).eps) for dtype in self.dtypes]
        return np.asarray(
            each[0] if len(set(each)) == 1 else np.repeat(each, self.sizes), self.dtype
        )

    def like(self) -> PyTree:
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def describe(self) -> str:
        return str(self.structure.unflatten([_Shape(shape) for shape in self.shapes]))

    def ravel(self, tree: PyTree) -> Array:
        parts = [jnp.ravel(replicated(leaf)).astype(self.dtype) for leaf in jax.tree.leaves(tree)]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts or [jnp.zeros(0, self.dtype)])

    def unravel(self, flat: Array | np.ndarray) -> PyTree:
        """The pytree for `flat`; leading axes of `flat` lead every leaf."""
        pairs = zip(self._parts(flat), self.dtypes, strict=True)
        return self.structure.unflatten(part.astype(dtype) for part, dtype in pairs)

    def arrange(self, flat: Array | np.ndarray) -> PyTree:
        """As `unravel`, but the leaves keep the dtype of `flat`."""
        return self.structure.unflatten(self._parts(flat))

    def _parts(self, flat: Any) -> list[Array]:
        return [
            flat[..., stop - math.prod(shape) : stop].reshape(flat.shape[:-1] + shape)
            for stop, shape in zip(itertools.accumulate(self.sizes), self.shapes, strict=True)
        ]

    def compact(self, value: PyTree, name: str) -> Array:
        """As `spread`, but a scalar stays one. A loop would hold it as a whole vector."""
        if flatten(value)[1].num_nodes == 1 and np.shape(value) == ():
            return jnp.asarray(value, self.dtype)
        return self.spread(value, name)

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
