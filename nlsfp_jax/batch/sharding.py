"""Spreads a queue over the devices of a mesh."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.core.layout import PyTree


def automatic(mesh: Mesh | None) -> Mesh | None:
    """The same devices, with axes whose shardings stay out of the types of results."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}.")
    return Mesh(mesh.devices, mesh.axis_names, (jax.sharding.AxisType.Auto,) * len(mesh.axis_names))


def spread(
    work: Callable[[Queue, PyTree, Array | int, tuple[str, ...]], PyTree],
    queue: Queue,
    common: PyTree,
    mesh: Mesh | None,
) -> PyTree:
    """Run `work(part, common, offset, axes)` on each device's part of the queue."""
    if mesh is None:
        return work(queue, common, 0, ())
    axes, size = tuple(mesh.axis_names), queue.size
    share = -(-size // mesh.size)

    def pad(leaf: Array) -> Array:
        widths = [(0, share * mesh.size - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode="edge")

    def on_device(own: list, shared: list, common: PyTree) -> PyTree:
        part = dataclasses.replace(queue, own=own, shared=shared)
        return work(part, common, lax.axis_index(axes) * share, axes)

    # F was traced outside the mesh, so its values carry no types that vary by device.
    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(jax.P(axes), jax.P(), jax.P()),
        out_specs=jax.P(axes),
        check_vma=False,
    )
    results = sharded(jax.tree.map(pad, queue.own), queue.shared, common)
    return jax.tree.map(lambda leaf: leaf[:size], results)
