"""Recording a `History` inside the loop."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.numerics import largest
from nlsfp_jax.methods.problem import Iterate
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
    values = {name: jnp.where(continuing, value, jnp.nan) for name, value in tried.items()}
    values |= {"x": at.x, "proximity": at.p, "violation": largest(at.r)}
    columns = {
        name: column.at[row].set(values[name].astype(column.dtype))
        for name, column in history._asdict().items()
        if name in values and column is not None
    }
    judged = (row > 0) & (history.jump[row - 1] == 0)
    columns["ratio"] = history.ratio.at[row - 1].set(jnp.where(judged, ratio, jnp.nan))
    return history._replace(**columns)


def unravel(history: History, restore: Callable[[Array], Any]) -> History:
    columns = history._asdict()
    return history._replace(**{k: restore(columns[k]) for k in _VECTORS if columns[k] is not None})
