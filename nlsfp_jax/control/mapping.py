"""Chooses how a function runs under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from nlsfp_jax.control.compiled import is_transient
from nlsfp_jax.control.trees import PyTree, is_split, replicated


def mapped_by(
    many: Callable[[PyTree, PyTree], PyTree], one: Callable[[PyTree], PyTree]
) -> Callable:
    """`one`, for which `vmap` calls `many(values, batched)`. It must need no derivative.

    `batched` marks the leaves of `values` that have a leading axis. Lanes that are split over
    an explicit mesh are gathered, and their results are split again.
    """
    wrapped = jax.custom_batching.custom_vmap(one)

    @wrapped.def_vmap
    def rule(size: Any, marks: list[PyTree], values: PyTree) -> tuple[PyTree, PyTree]:
        (batched,) = marks
        if size == 0:
            results = _vmapped(one, values, batched)
        else:
            whole = jax.tree.map(replicated, values)
            results = jax.custom_batching.sequential_vmap(lambda v: many(v, batched))(whole)
        pairs = zip(jax.tree.leaves(values), jax.tree.leaves(batched), strict=True)
        for leaf in [leaf for leaf, mark in pairs if mark and is_split(leaf)][:1]:
            mesh, spec = jax.typeof(leaf).sharding.mesh, jax.typeof(leaf).sharding.spec
            results = jax.reshard(results, jax.NamedSharding(mesh, jax.P(spec[0])))
        return results, jax.tree.map(lambda _: True, results)

    def call(values: PyTree) -> PyTree:
        # A user's derivative rule may close over a lane's value, which `many` could not reach.
        return (one if is_transient(jax.tree.structure(values)) else wrapped)(values)

    return call


def gathering(one: Callable[[PyTree], PyTree]) -> Callable:
    """`one`, which gathers lanes that are split over an explicit mesh, and maps them as usual."""
    return mapped_by(functools.partial(_vmapped, one), one)


def _vmapped(one: Callable[[PyTree], PyTree], values: PyTree, batched: PyTree) -> PyTree:
    return jax.vmap(one, (jax.tree.map(lambda mark: 0 if mark else None, batched),))(values)
