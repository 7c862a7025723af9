"""Finite derivatives for roots, powers and logarithms at zero.

The slope of √(d·p) in p is zero where the datum d is, but the chain rule makes it ∞·0, and one
such entry spoils a whole gradient. With a huge finite slope in place of ∞ that product is zero,
and a derivative that is truly infinite still shows as huge.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.jaxprs import bind, primitives, replay
from nlsfp_jax.tracing.modes import moving_part

GUARDED = frozenset(["sqrt", "cbrt", "log", "pow"])


def steepest(like: Array) -> float:
    """The slope that stands for ∞: its square overflows, and its product with data does not."""
    return float(jnp.finfo(like.dtype).max) ** 0.75


def apply(equation: Any, *operands: Any) -> list[Any]:
    """The results of an equation, with guarded derivatives."""
    name = equation.primitive.name
    if name == "jit" and _needs_guards(equation.params["jaxpr"]):
        return replay(equation.params["jaxpr"], operands, apply, _needs_guards)
    if name in GUARDED and all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.invars):
        return [_guarded(equation, *operands)]
    return bind(equation, *operands)


def _needs_guards(closed: Any) -> bool:
    return not GUARDED.isdisjoint(primitives(closed, hidden=("custom_jvp_call",)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(equation: Any, *operands: Array) -> Array:
    return bind(equation, *operands)[0]


def _guarded_jvp(equation: Any, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, base, name = _guarded(equation, *primals), primals[0], equation.primitive.name
    singular = base <= 0 if name in ("sqrt", "log") else base == 0
    slope: Any = steepest(value)
    if (
        name == "pow"
    ):  # Between 1 and 2 the slope is zero, and it is the curvature that is infinite.
        singular &= (primals[1] < 2) & (primals[1] != 1) & (primals[1] != 0)
        slope = jnp.where(primals[1] < 1, slope, jnp.zeros_like(value))

    def patched(base: Array, *rest: Array) -> Array:
        regular = bind(equation, jnp.where(singular, 1, base), *rest)[0]
        return jnp.where(singular, slope * base, regular)

    restricted, point, direction = moving_part(patched, primals, tangents)
    return value, jax.jvp(restricted, (point,), (direction,))[1]


_guarded.defjvp(_guarded_jvp, symbolic_zeros=True)
