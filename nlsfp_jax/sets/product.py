"""A pytree of sets, read as their Cartesian product."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.conic.pieces import Piece
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.sets.base import ConvexSet, Map, Projector
from nlsfp_jax.tracing.layout import Layout


class Product(ConvexSet):
    """The product of the sets in `factors`, each over the matching part of a pytree."""

    _parameters = ("factors",)
    _options = ("name", "subject")
    factors: PyTree
    name: str  # the argument that the sets came from, and what it constrains, for errors
    subject: str

    def __init__(self, factors: PyTree, name: str, subject: str) -> None:
        for leaf in jax.tree.leaves(factors, is_leaf=_is_factor):
            if not isinstance(leaf, ConvexSet):
                raise TypeError(
                    f"{name} must be a set or a pytree of sets, but holds {_show(leaf)}. Use "
                    "Box(lower, upper) for bounds, Point(value) for a target and Reals() for "
                    "no constraint."
                )
        self._assign(factors=factors, name=name, subject=subject)

    def _parts(self, layout: Layout) -> tuple[Any, list[tuple[str, ConvexSet, Layout]]]:
        structure: Any
        keyed, structure = jax.tree.flatten_with_path(self.factors, is_leaf=_is_factor)
        if structure.num_nodes == 1 and keyed:
            return structure, [(self.name, self.factors, layout)]
        try:
            below = structure.flatten_up_to(layout.like())
        except (ValueError, TypeError) as error:
            shown = structure.unflatten(type(factor).__name__ for _, factor in keyed)
            raise ValueError(
                f"{self.name} is {shown}, which does not match the structure of {self.subject}, "
                f"{layout.describe()}. Give one set, or one for each part. {_ROLES}"
            ) from error
        return structure, [
            (self.name + jax.tree_util.keystr(path), factor, Layout.of(part, layout.dtype))
            for (path, factor), part in zip(keyed, below, strict=True)
        ]

    def _capture(self, layout: Layout, axes: frozenset[str], batched: int = 0) -> ConvexSet:
        structure, parts = self._parts(layout)
        factors = structure.unflatten(
            factor._capture(part, axes, batched) for _, factor, part in parts
        )
        return self._unflatten((self.name, self.subject), [factors])

    def _bind(self, layout: Layout) -> Projector:
        parts = [entry for entry in self._parts(layout)[1] if entry[2].size]
        projectors = []
        for name, factor, part in parts:
            try:
                projectors.append(factor._bind(part))
            except ValueError as error:
                raise ValueError(f"{name} does not fit {self.subject}: {error} {_ROLES}") from None
        return product(projectors, [part.size for _, _, part in parts])


_ROLES = "C constrains x and Q constrains F(x): check that they are not swapped."


def product(factors: Sequence[Projector], sizes: Sequence[int]) -> Projector:
    """The projector that applies each factor to its own run of entries."""
    if len(factors) <= 1:
        return (
            factors[0]
            if factors
            else Projector(lambda v: v, is_whole=True, is_box=True, pieces=list)
        )
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    runs = [(factor, slice(*edge)) for factor, edge in zip(factors, edges, strict=True)]

    def project(v: Array) -> Array:
        return jnp.concatenate([factor.project(v[run]) for factor, run in runs])

    def sampler(uniforms: Array, like: Array) -> Array:
        return jnp.concatenate([factor.draw(uniforms[:, run], like[run]) for factor, run in runs])

    def jacobian(v: Array) -> Map:
        maps = [(factor.fixed_derivative(v[run]), run) for factor, run in runs]
        return lambda w: jnp.concatenate([each(w[run]) for each, run in maps])

    def places(run: slice) -> np.ndarray:
        return np.arange(run.start, run.stop, dtype=np.int32)[None]

    def pieces() -> list[Piece]:
        return [
            dataclasses.replace(piece, blocks=piece.blocks.moved(places(run)))
            for factor, run in runs
            if factor.pieces
            for piece in factor.pieces()
        ]

    blocks = tuple(own.moved(places(run)) for factor, run in runs for own in factor.blocks)
    joined = Projector(
        project=project,
        blocks=blocks,
        matrices=tuple(own.moved(places(run)) for factor, run in runs for own in factor.matrices),
        sampler=sampler,
        is_point=all(f.is_point for f in factors),
        fixed=np.concatenate([f.equations(n) for f, n in zip(factors, sizes, strict=True)]),
        is_whole=all(f.is_whole for f in factors),
        is_box=all(f.is_box for f in factors),
        pieces=pieces if all(f.pieces for f in factors) else None,
        jacobian=jacobian if any(f.jacobian for f in factors) else None,
    )
    if known := [f.limits[0] for f in factors if f.limits]:
        each = [f.bounds(jnp.zeros(n, known[0].dtype)) for f, n in zip(factors, sizes, strict=True)]
        lower, upper = map(jnp.concatenate, zip(*each, strict=True))
        joined = dataclasses.replace(joined, limits=(lower, upper))
    if any(f.free is not None for f in factors):
        marks = [False if f.free is None else f.free for f in factors]
        free = [jnp.broadcast_to(mark, (n,)) for mark, n in zip(marks, sizes, strict=True)]
        joined = dataclasses.replace(joined, free=jnp.concatenate(free))
    if known := [f.depth for f in factors if f.depth is not None]:
        depths = [jnp.inf if f.depth is None else f.depth for f in factors]
        whole = [jnp.full(n, d, known[0].dtype) for d, n in zip(depths, sizes, strict=True)]
        joined = dataclasses.replace(joined, depth=jnp.concatenate(whole))
    return joined


def _is_factor(node: Any) -> bool:
    return node is None or isinstance(node, ConvexSet)


def _show(leaf: Any) -> str:
    if isinstance(leaf, type):
        return f"the class {leaf.__name__} (call it)"
    return "None" if leaf is None else f"a {type(leaf).__name__}"
