"""Finite derivatives for roots, powers and logarithms at zero.

The slope of √(d·p) in p is zero where the datum d is, but the chain rule makes it ∞·0, and one
such entry spoils a whole gradient. A guard puts a finite slope in place of ∞. That is right if the
operand stays at zero nearby, as d·p does. Otherwise it may be wrong: cos √p has slope −½ at 0.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.tracing.jaxprs import Apply, bind, callee, differentiated_equations, rewritten, walk
from nlsfp_jax.tracing.modes import moving_part
from nlsfp_jax.tracing.overflow import Overflows, may_overflow

_GUARDED = frozenset(["sqrt", "cbrt", "log", "pow"])
_PAIR = "guarded_pair"  # the axis along which a point and its neighbour are evaluated together


class Guard(enum.Enum):
    """What stands for an infinite slope."""

    STEEP = enum.auto()  # a huge one, which steers the search
    FLAT = enum.auto()  # zero, which never makes an error look small
    CHECKED = enum.auto()  # only for `doubtful`: the value is NaN where a guard may be wrong


def steepest(like: Array) -> float:
    """The slope that stands for ∞: its square overflows, and its product with data does not."""
    return float(jnp.finfo(like.dtype).max) ** 0.75


def is_moderate(slopes: Array) -> Array:
    """Whether each slope is finite, and far below those that a guard gives."""
    return jnp.abs(slopes) < steepest(slopes) ** (2 / 3)


def guarding(guard: Guard) -> Apply:
    """Applies each equation of one evaluation, with guarded derivatives at any depth."""
    overflows = Overflows()

    def apply(equation: Any, operands: list) -> list[Any]:
        results = _results(guard, equation, overflows.held(equation, operands), apply)
        overflows.note(equation, operands, results)
        return results

    return apply


def _results(guard: Guard, equation: Any, operands: list, again: Apply) -> list[Any]:
    name = equation.primitive.name
    if name in _GUARDED and all(
        jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.invars
    ):
        if guard != Guard.CHECKED:
            return [_guarded(guard, equation, *operands)]
        stays = lax.pmin(jnp.equal(operands[0], 0).astype(jnp.int32), _PAIR) > 0
        doubt = _is_singular(equation, operands) & ~stays
        return [jnp.where(doubt, jnp.nan, bind(equation, *operands)[0])]
    body = callee(equation, differentiated=True)
    if body is not None and _is_changed(body):
        return walk(body, operands, again)
    return bind(equation, *operands, **rewritten(equation, again, _is_changed))


def doubtful(fn: Callable[[PyTree], Array], point: PyTree, neighbour: PyTree) -> Array:
    """The entries of `fn`, whose guards are CHECKED, that have no sure derivative at `point`."""
    pair = jax.tree.map(lambda a, b: jnp.stack([a, b]), point, neighbour)
    return jnp.isnan(jax.vmap(fn, axis_name=_PAIR)(pair)[0])


def needs_guards(program: Any) -> bool:
    return any(e.primitive.name in _GUARDED for e in differentiated_equations(program))


def _is_changed(program: Any) -> bool:
    return needs_guards(program) or may_overflow(program)


def _is_singular(equation: Any, operands: Sequence) -> Array:
    base, name = operands[0], equation.primitive.name
    if name == "pow":  # Between 1 and 2 the slope is zero, and the curvature is infinite.
        return (base == 0) & (operands[1] < 2) & (operands[1] != 1) & (operands[1] != 0)
    return base == 0 if name == "cbrt" else base <= 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guarded(guard: Guard, equation: Any, *operands: Array) -> Array:
    return bind(equation, *operands)[0]


def _guarded_jvp(guard: Guard, equation: Any, primals: tuple, tangents: tuple) -> tuple:
    value, singular = _guarded(guard, equation, *primals), _is_singular(equation, primals)
    slope: Any = steepest(value) if guard == Guard.STEEP else 0.0
    if equation.primitive.name == "pow":
        slope = jnp.where(primals[1] < 1, slope, jnp.zeros_like(value))

    def patched(base: Array, *rest: Array) -> Array:
        regular = bind(equation, jnp.where(singular, 1, base), *rest)[0]
        return jnp.where(singular, slope * base, regular)

    restricted, point, direction = moving_part(patched, primals, tangents)
    return value, jax.jvp(restricted, (point,), (direction,))[1]


_guarded.defjvp(_guarded_jvp, symbolic_zeros=True)
