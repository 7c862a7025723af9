"""The one walker of jaxprs, and the one table of the calls that an interpreter may enter.

Fingerprints, guards, lanes and sparsity patterns each evaluate a jaxpr over their own kind of
value. Each passes `walk` a function for one equation, and asks `callee` whether to go inside it.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

# Primitives that hold a jaxpr, with the parameter that holds it.
_PLAIN = {"jit": "jaxpr", "closed_call": "call_jaxpr"}  # They are the same as their bodies.
_CHECKPOINTS = {"remat2": "jaxpr"}  # So are these, but for what their derivatives store.
_RULES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_CONTROL = {"scan": "jaxpr", "cond": "branches", "while": "body_jaxpr"}

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2
    expm1 floor ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p log2 logistic lt
    max min mul name ne neg nextafter not one_minus_square or polygamma pow real reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor zeta""".split()  # noqa: SIM905
)

Apply = Callable[[Any, list[Any]], list[Any]]


class Equations(NamedTuple):
    """A jaxpr that keeps no constant alive. Its `invars` begin with those of the constants."""

    invars: list
    eqns: list
    outvars: list


def opened(program: Any) -> tuple[Equations, list[Any]]:
    """The equations and the constants of a jaxpr."""
    if isinstance(program, Equations):
        return program, []
    # Before JAX 0.12, a jaxpr with constants is a wrapper around one without.
    inner = program if isinstance(program, Jaxpr) else program.jaxpr
    equations = Equations([*inner.constvars, *inner.invars], inner.eqns, inner.outvars)
    return equations, list(getattr(program, "consts", ()))


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr) or type(value).__name__ == "ClosedJaxpr"


def walk(
    program: Any,
    inputs: Sequence,
    apply: Apply,
    constant: Callable[[Any, Any], Any] = lambda value, aval: value,
) -> list:
    """Evaluate a jaxpr over any kind of value, with `apply(equation, operands)`.

    `constant(value, aval)` turns its constants and its literals into values of that kind.
    """
    equations, constants = opened(program)
    lifted = [constant(value, var.aval) for value, var in zip(constants, equations.invars)]  # noqa: B905
    known = dict(zip(equations.invars, [*lifted, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for equation in equations.eqns:
        results = apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in equations.outvars]


def callee(equation: Any, *, differentiated: bool) -> Any:
    """The jaxpr that may stand in for a call, or None if the equation must stay as it is.

    Checkpoints and custom derivative rules must stay if the result is to be `differentiated`.
    """
    calls = _PLAIN if differentiated else _PLAIN | _CHECKPOINTS | _RULES
    key = calls.get(equation.primitive.name)
    return key and equation.params[key]


def has_rule(equation: Any) -> bool:
    """Whether the equation calls a function with a custom derivative."""
    return equation.primitive.name in _RULES or is_high_level(equation)


def is_high_level(equation: Any) -> bool:
    """Whether it applies a primitive of `jax.experimental.hijax`, as `lax.custom_root` does."""
    return equation.primitive.name == "call_hi_primitive"


def expansion(equation: Any) -> Any:
    """The jaxpr of the value of such an equation."""
    (primitive,) = equation.params.values()
    types = primitive.in_tree.unflatten(atom.aval for atom in equation.invars)
    return jax.make_jaxpr(primitive.expand)(*types)


def bind(equation: Any, *operands: Any, **changes: Any) -> list[Any]:
    """The results of an equation on other operands, or with other parameters."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(result) if primitive.multiple_results else [result]


def retraced(program: Any, apply: Apply) -> Any:
    """A jaxpr with the same inputs, in which `apply` has replaced each equation."""
    equations, constants = opened(program)
    types = [var.aval for var in equations.invars[len(constants) :]]
    return jax.make_jaxpr(lambda *inputs: walk(program, inputs, apply))(*types)


def rewritten(equation: Any, apply: Apply, wanted: Callable[[Any], bool]) -> dict[str, Any]:
    """New parameters for a checkpoint, loop or branch, with each `wanted` body `retraced`."""

    def rewrite(body: Any) -> Any:
        if isinstance(body, tuple):
            return tuple(map(rewrite, body))
        if not wanted(body):
            return body
        new = retraced(body, apply)
        return new if type(new) is type(body) else new.jaxpr  # unwrapped, before JAX 0.12

    key = (_CHECKPOINTS | _CONTROL).get(equation.primitive.name)
    return {key: rewrite(equation.params[key])} if key else {}


def nested_equations(program: Any, closed: Collection[str]) -> Iterator[Any]:
    """The equations at any depth, except within the `closed` primitives."""
    for equation in opened(program)[0].eqns:
        yield equation
        if equation.primitive.name not in closed:
            for inner in jaxprs_in_params(equation.params):
                yield from nested_equations(inner, closed)


def differentiated_equations(program: Any) -> Iterator[Any]:
    """Those that differentiation may meet. A custom JVP hides its body."""
    return nested_equations(program, ["custom_jvp_call"])


def scan_operands(equation: Any) -> tuple[int, int]:
    """Where the carry begins and ends among the operands of a scan.

    Sliced operands lose an axis in the body, stacked results gain one, and the carry does neither.
    """
    body, constants = opened(equation.params["jaxpr"])

    def unchanged(outer: Sequence, inner: Sequence) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    last = unchanged(equation.invars, body.invars[len(constants) :])
    return last - unchanged(equation.outvars, body.outvars), last


def is_inexact(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)
