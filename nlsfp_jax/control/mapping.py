"""Chooses how a function runs under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax

from nlsfp_jax.tracing.layout import PyTree, is_split


def mapped_by(
    many: Callable[[PyTree, PyTree], PyTree], one: Callable[[PyTree], PyTree]
) -> Callable:
    """`one`, for which `vmap` calls `many(values, batched)`. It must need no derivative.

    `batched` marks the leaves of `values` that have a leading axis. Lanes that are split over
    the devices of a mesh keep plain `vmap`, which leaves each where it is.
    """
    wrapped = jax.custom_batching.custom_vmap(one)

    @wrapped.def_vmap
    def rule(size: Any, marks: list[PyTree], values: PyTree) -> tuple[PyTree, PyTree]:
        (batched,) = marks
        split = [leaf for leaf in jax.tree.leaves(values) if is_split(leaf)]
        if split or size == 0:
            mesh = jax.typeof(split[0]).sharding.mesh if split else jax.sharding.get_abstract_mesh()
            with jax.sharding.use_abstract_mesh(mesh):
                results = jax.vmap(one, (jax.tree.map(lambda b: 0 if b else None, batched),))(
                    values
                )
        else:
            results = jax.custom_batching.sequential_vmap(lambda v: many(v, batched))(values)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def one_by_one(one: Callable[[PyTree], PyTree]) -> Callable:
    """`one`, which on a CPU takes the lanes of a `vmap` in turn, so that each pays its own way."""

    def many(values: PyTree, batched: PyTree) -> PyTree:
        own = jax.tree.map(lambda b, v: v if b else None, batched, values)
        return jax.lax.map(
            lambda lane: one(jax.tree.map(lambda b, v, w: w if b else v, batched, values, lane)),
            own,
        )

    return mapped_by(many, one) if jax.default_backend() == "cpu" else one
