"""Finite slopes where an exponential overflows on the way to a finite value.

The slope of 1/(1 + exp z) vanishes for a large z, but the chain rule makes it ∞·0. So where the
operand of such a function is huge, and JAX gives a slope of zero or NaN, it is held constant. That
mends forward derivatives only: a reverse pass still multiplies by the exponential.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from nlsfp_jax.tracing.jaxprs import differentiated_equations

_GROWING = frozenset(["exp", "exp2", "expm1", "cosh", "sinh"])
_LEVELLING = frozenset(["div", "integer_pow", "exp", "expm1", "tanh", "logistic", "atan", "erf"])


class Overflows:
    """Follows the values of one evaluation that come from an exponential."""

    def __init__(self) -> None:
        self._large: dict[int, Any] = {}  # by `id`, which holding them keeps unique

    def held(self, equation: Any, operands: list) -> list:
        """The operands of an equation, with no derivative where it has levelled off."""
        if not _levels_off(equation) or id(last := operands[-1]) not in self._large:
            return operands
        huge = jnp.abs(last) > float(jnp.finfo(last.dtype).max) ** 0.5
        return [*operands[:-1], jnp.where(huge, lax.stop_gradient(last), last)]

    def note(self, equation: Any, operands: list, results: list) -> None:
        if equation.primitive.name in _GROWING or any(id(v) in self._large for v in operands):
            self._large.update((id(result), result) for result in results)


def may_overflow(program: Any) -> bool:
    equations = list(differentiated_equations(program))
    first = next(
        (k for k, e in enumerate(equations) if e.primitive.name in _GROWING), len(equations)
    )
    return any(map(_levels_off, equations[first + 1 :]))


def _levels_off(equation: Any) -> bool:
    """Whether its slope in its last operand vanishes when that is huge, if its value is finite."""
    if equation.primitive.name not in _LEVELLING or equation.params.get("y", -1) >= 0:
        return False
    return jnp.issubdtype(equation.invars[-1].aval.dtype, jnp.floating)
