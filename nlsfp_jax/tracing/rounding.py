"""Measures the rounding error of a function, including what cancels inside it."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.jaxprs import bind, replay

MAGNIFIED = 64  # Errors are made this many times too large, so that they show above the true ones.
_GOLDEN = 0.6180339887498949  # Its multiples spread evenly, so successive errors do not cancel.


def with_magnified_errors(fn: Callable[[Array], Array], x: Array, strength: Array) -> Array:
    """fn(x), with each sum in it off by up to `strength` times MAGNIFIED roundings of its terms.

    Only sums need this, since only they can turn a small relative error into a large one.
    """
    count = itertools.count(1)

    def apply(equation: Any, *operands: Any) -> list[Any]:
        results, name = bind(equation, *operands), equation.primitive.name
        if name not in ("add", "sub", "reduce_sum"):
            return results
        dtype = results[0].dtype
        if not jnp.issubdtype(dtype, jnp.floating):
            return results
        k = next(count)
        share = (
            (0.5 + k * _GOLDEN % 0.5) * (-1) ** (k // 2) * MAGNIFIED * float(jnp.finfo(dtype).eps)
        )
        sizes = [jnp.abs(jnp.asarray(operand, dtype)) for operand in operands]
        terms = bind(equation, *sizes)[0] if name == "reduce_sum" else jnp.maximum(*sizes)
        return [results[0] + share * strength.astype(dtype) * terms]

    return replay(jax.make_jaxpr(fn)(x), [x], apply, lambda inner: True)[0]
