"""`Each`: one set for every row."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.checks import check_choice
from nlsfp_jax.conic.pieces import Piece
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.linalg.blocks import Blocks
from nlsfp_jax.sets.base import ConvexSet, Projector
from nlsfp_jax.sets.product import Product
from nlsfp_jax.tracing.layout import Layout


class Each(ConvexSet):
    """Every row along the leading axis lies in `set`, which may be a pytree of sets.

    Each row is a constraint of its own, so a problem with many small cones stays sparse.

    Args:
        by_row: The names of the parameters of `set` that have a leading axis, with an entry for
            each row. True stands for all that are not scalars.

    Examples:
        >>> discs = Each(Ball(radius=jnp.array([1.0, 2.0])), by_row="radius")
        >>> discs.project(jnp.array([[3.0, 0.0], [0.0, 3.0]])).tolist()
        [[1.0, 0.0], [0.0, 2.0]]
    """

    _parameters = ("set",)
    _options = ("by_row",)
    set: ConvexSet
    by_row: tuple[str, ...] | bool

    def __init__(self, set: PyTree, by_row: str | Sequence[str] | bool = False) -> None:
        member = Product(set, "Each's set", "a row")
        if not isinstance(by_row, str | Sequence | bool):
            raise TypeError(f"by_row must be True or names of parameters, but is {by_row!r}.")
        if not isinstance(by_row, bool):
            by_row = (by_row,) if isinstance(by_row, str) else tuple(by_row)
            known = {name for path, _ in jax.tree.leaves_with_path(set) for name in _names(path)}
            for name in by_row:
                check_choice(name, "An entry of by_row", sorted(known))
        self._assign(set=member, by_row=by_row)

    def _capture(self, layout: Layout, axes: frozenset[str], batched: int = 0) -> ConvexSet:
        row, _ = _rows_of(layout)
        member = self.set._capture(row, axes, batched + self._differs(["params"]))
        return self._unflatten((self.by_row,), [member])

    def _differs(self, names: list[str]) -> bool:
        """Whether the parameter that lies under these fields has an entry for each row."""
        if "captured" in names:  # what the function of a `Projection` closes over
            return False
        names = ["params" if name == "args" else name for name in names]
        return self.by_row if isinstance(self.by_row, bool) else bool({*names} & {*self.by_row})

    def _bind(self, layout: Layout) -> Projector:
        row, rows = _rows_of(layout)
        count, blank = len(rows.index), jnp.zeros(layout.size, layout.dtype)

        def axis(path: tuple, leaf: Array) -> int | None:
            if not (self._differs(_names(path)) and jnp.ndim(leaf)):
                return None
            if len(leaf) != count:
                raise ValueError(
                    f"Each's {_names(path)[-1]} has shape {leaf.shape}, but by_row asks for an "
                    f"entry for each of the {count} rows."
                )
            return 0

        axes = jax.tree.map_with_path(axis, self.set)

        def each(fn: Callable[..., Any], *arrays: Array) -> Any:
            """`fn(projector, *arrays)` for every row."""
            one = lambda member, *arrays: fn(member._bind(row), *arrays)  # noqa: E731
            return jax.vmap(one, (axes, *[0] * len(arrays)), axis_size=count)(self.set, *arrays)

        def project(v: Array) -> Array:
            return rows.put(v, each(lambda S, v: S.project(v), rows.take(v)))

        def sampler(uniforms: Array, like: Array) -> Array:
            drawn = each(Projector.draw, jax.vmap(rows.take, 0, 1)(uniforms), rows.take(like))
            return rows.put(like, drawn)

        def pieces() -> list[Piece]:
            return [
                Piece(
                    piece.shape,
                    piece.blocks.moved(rows.index),
                    tuple(p.reshape(-1, *p.shape[2:]) for p in piece.parameters),
                )
                for piece in each(lambda S: S.pieces())
            ]

        first = jax.tree.map(lambda leaf, k: leaf if k is None else leaf[0], self.set, axes)
        one, limits, free, depth = first._bind(row), None, None, None
        if one.limits is not None:
            lower, upper = each(Projector.bounds, rows.take(blank))
            limits = (rows.put(blank, lower), rows.put(blank, upper))
        if one.free is not None:
            free = rows.put(blank > 0, each(lambda S: jnp.broadcast_to(S.free, (row.size,))))
        if one.depth is not None:
            depth = rows.put(blank, each(lambda S: jnp.broadcast_to(S.depth, (row.size,))))
        return dataclasses.replace(
            one,
            project=project,
            blocks=tuple(blocks.moved(rows.index) for blocks in one.blocks),
            matrices=tuple(blocks.moved(rows.index) for blocks in one.matrices),
            sampler=sampler,
            limits=limits,
            free=free,
            depth=depth,
            pieces=pieces if one.pieces else None,
            jacobian=None,
        )


def _names(path: tuple) -> list[str]:
    return [entry.name for entry in path if hasattr(entry, "name")]


def _rows_of(layout: Layout) -> tuple[Layout, Blocks]:
    """The layout of one row, and the flat entries of each."""
    counts = {shape[:1] for shape in layout.shapes}
    if len(counts) != 1 or counts == {()}:
        raise ValueError(f"Each needs arrays with one leading axis, not {layout.describe()}.")
    row = dataclasses.replace(layout, shapes=tuple(shape[1:] for shape in layout.shapes))
    places = np.split(np.arange(layout.size, dtype=np.int32), np.cumsum(layout.sizes)[:-1])
    shapes = zip(places, row.sizes, strict=True)
    return row, Blocks(np.hstack([p.reshape(layout.shapes[0][0], size) for p, size in shapes]))
