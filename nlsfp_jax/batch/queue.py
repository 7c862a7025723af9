"""A batch of problems: one `Job` in which some leaves carry a leading axis."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.engine.job import Job

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Queue:
    """The leaves of a job, parted into those of each problem and the shared.

    Attributes:
        own: The leaves with a leading axis, and None for the others.
        shared: The others, and None for those.
        structure: The tree structure of the job.
    """

    own: list[Any]
    shared: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, jobs: Job, batched: Any) -> "Queue":
        """`batched` is like `jobs`, with True at the leaves that carry a leading axis."""
        leaves, structure = jax.tree.flatten(jobs)
        marked = list(zip(leaves, jax.tree.leaves(batched), strict=True))
        own = [jnp.asarray(leaf) if mark else None for leaf, mark in marked]
        return cls(own, [None if mark else leaf for leaf, mark in marked], structure)

    @property
    def size(self) -> Any:
        """An integer, or a symbolic one under `jax.export`."""
        return jax.tree.leaves(self.own)[0].shape[0]

    @property
    def end(self) -> Array:
        """The size, as the index of no problem."""
        return jnp.asarray(self.size, jnp.int32)

    def take(self, index: Array) -> list[Any]:
        """The own leaves of the problems at `index`, which is clipped to the batch."""
        return taken_from(self.own, index)

    def with_own(self, **fields: Any) -> "Queue":
        """With further fields of the job, whose leaves all carry the leading axis."""
        marks = self.structure.unflatten(leaf is not None for leaf in self.own)
        marks = marks._replace(**jax.tree.map(lambda _: True, fields))
        return Queue.of(self.job(self.own)._replace(**fields), marks)

    def job(self, own: list[Any], in_lanes: bool = True) -> Job:
        """The problem with these own leaves."""
        pairs = zip(own, self.shared, strict=True)
        job = self.structure.unflatten(shared if leaf is None else leaf for leaf, shared in pairs)
        return job._replace(spec=dataclasses.replace(job.spec, in_lanes=in_lanes))


def taken_from(batch: T, index: Array) -> T:
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0, mode="clip"), batch)


def written(batch: T, index: Array, entries: T) -> T:
    """`batch` with `entries` at `index`, which may lie beyond it."""
    return jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), batch, entries)


def moved(arrays: T, source: int, destination: int) -> T:
    return jax.tree.map(lambda a: jnp.moveaxis(a, source, destination), arrays)


def where(flags: Array, on_true: T, on_false: T) -> T:
    """For arrays that have their lanes last."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(flags, b.shape), a, b), on_true, on_false
    )
