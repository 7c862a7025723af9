"""Recording a `History` inside the loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.solution import History

_VECTORS = ("x", "trial", "scale")
_MOST_NUMBERS = 10**7


def blank(rows: int, x: Array) -> History:
    vector = jnp.full((rows, x.size), jnp.nan, x.dtype) if rows * x.size <= _MOST_NUMBERS else None
    scalar = jnp.full(rows, jnp.nan, x.dtype)
    return History._make(vector if name in _VECTORS else scalar for name in History._fields)


def write(
    history: History, row: Array, at: Iterate, ratio: Array | float, tried: dict, continuing: Array
) -> History:
    """Fill in the iterate and its trial step, and the ratio of the step that led here."""
    values = {k: jnp.where(continuing, v.astype(at.x.dtype), jnp.nan) for k, v in tried.items()}
    history = put(history, row, values | {"x": at.x, "proximity": at.p, "violation": largest(at.r)})
    judged = (row > 0) & (history.jump[row - 1] == 0) & jnp.isnan(history.ratio[row - 1])
    return put(history, row - 1, {"ratio": jnp.where(judged, ratio, history.ratio[row - 1])})


def put(history: History, row: Array, values: dict[str, Array]) -> History:
    columns = {
        name: column.at[row].set(values[name].astype(column.dtype))
        for name, column in history._asdict().items()
        if name in values and column is not None
    }
    return history._replace(**columns)


def joined(earlier: History, later: History, row: Array) -> History:
    """`later` from that row on, which a jump leads to."""

    def column(old: Array, new: Array) -> Array:
        before = (jnp.arange(len(old), dtype=jnp.int32) < row).reshape(-1, *[1] * (old.ndim - 1))
        return jnp.where(before, old, jnp.roll(new, row, axis=0))

    leap = {"jump": jnp.ones_like(later.jump[0])}
    if later.x is not None:
        leap["trial"] = later.x[0]
    return jax.tree.map(column, put(earlier, row - 1, leap), later)


def unravel(history: History, restore: Callable[[Array], Any]) -> History:
    columns = history._asdict()
    return history._replace(**{k: restore(columns[k]) for k in _VECTORS if columns[k] is not None})


def without_nan(history: History) -> History:
    """The padding as infinity, since `jax_debug_nans` would take NaN for a fault."""
    return jax.tree.map(lambda column: jnp.where(jnp.isnan(column), jnp.inf, column), history)
