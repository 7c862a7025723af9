"""Spreads a queue over the devices of a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from nlsfp_jax.batch.plan import Shard
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.control.trees import PyTree, is_split

Solver = TypeVar("Solver", bound=Callable)


def on_automatic_mesh(solver: Solver) -> Solver:
    """Run `solver` with its `mesh`, and the inputs placed on it, given automatic axes.

    `jax.make_mesh` makes explicit axes, whose shardings are part of each array's type, and
    those do not allow a batch of any size to be padded and cut.
    """

    @functools.wraps(solver)
    def wrapped(F: Any, *args: Any, mesh: Mesh | None = None, **options: Any) -> Any:
        mesh = mesh or _mesh_of((args, options))
        if mesh is None:
            return solver(F, *args, **options)
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}.")
        kinds = (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
        automatic = Mesh(mesh.devices, mesh.axis_names, kinds)

        def place(leaf: Any) -> Any:
            if not _is_explicit(leaf):
                return leaf
            spec = jax.typeof(leaf).sharding.spec
            if isinstance(leaf, jax.core.Tracer):
                leaf = jax.reshard(leaf, jax.NamedSharding(mesh, jax.P()))
            return jax.device_put(leaf, jax.NamedSharding(automatic, spec))

        explicit = any(map(_is_explicit, jax.tree.leaves((args, options))))
        explicit |= bool(jax.sharding.get_abstract_mesh().explicit_axes)
        args, options = jax.tree.map(place, (args, options))
        # F is traced once, so it must not take on a mesh from `jax.set_mesh`.
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            result = solver(F, *args, mesh=automatic, **options)
            # A caller who works with explicit shardings gets results that mix with theirs.
            return jax.device_put(result, jax.NamedSharding(mesh, jax.P())) if explicit else result

    return cast(Solver, wrapped)


def _mesh_of(inputs: PyTree) -> Mesh | None:
    """The mesh over whose explicit axes an input is split. A tracer does not know its devices."""
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if is_split(leaf)]
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return leaves[0].sharding.mesh if leaves and not traced else None


def _is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def spread(work: Callable[[Queue, Shard], PyTree], queue: Queue, mesh: Mesh | None) -> PyTree:
    """Run `work` on each device's part of the queue."""
    if mesh is None or queue.size == 0:
        return work(queue, Shard())
    axes, size = tuple(mesh.axis_names), queue.size
    length = -(-size // mesh.size)

    def pad(leaf: Array) -> Array:
        widths = [(0, length * mesh.size - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode="edge")

    def on_device(own: list, shared: list) -> PyTree:
        part = dataclasses.replace(queue, own=own, shared=shared)
        return work(part, Shard(lax.axis_index(axes) * length, axes))

    # F was traced outside the mesh, so its values carry no types that vary by device.
    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(jax.P(axes), jax.P()),
        out_specs=jax.P(axes),
        check_vma=False,
    )
    results = sharded(jax.tree.map(pad, queue.own), queue.shared)
    return jax.tree.map(lambda leaf: leaf[:size], results)
