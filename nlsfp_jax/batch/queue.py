"""A batch of problems: one `Spec` in which some leaves carry a leading axis."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.problems.spec import Spec


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Queue:
    """The leaves of a pair (spec, flat x0), parted into those of each problem and the shared.

    Attributes:
        own: The leaves with a leading axis, and None for the others.
        shared: The others, and None for those.
        structure: The tree structure of the pair.
    """

    own: list[Any]
    shared: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, pair: tuple[Spec, Array], batched: tuple[Spec, bool]) -> "Queue":
        """`batched` is like `pair`, with True at the leaves that carry a leading axis."""
        leaves, structure = jax.tree.flatten(pair)
        marked = list(zip(leaves, jax.tree.leaves(batched), strict=True))
        own = [jnp.asarray(leaf) if mark else None for leaf, mark in marked]
        return cls(own, [None if mark else leaf for leaf, mark in marked], structure)

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.own)[0])

    def take(self, index: Array) -> list[Any]:
        """The own leaves of the problems at `index`, which is clipped to the batch."""
        return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0, mode="clip"), self.own)

    def started_at(self, x0: Array) -> "Queue":
        return Queue([*self.own[:-1], x0], [*self.shared[:-1], None], self.structure)

    def problem(self, own: list[Any]) -> tuple[Spec, Array]:
        """The spec and start of the problem with these own leaves."""
        pairs = zip(own, self.shared, strict=True)
        return self.structure.unflatten(shared if leaf is None else leaf for leaf, shared in pairs)
