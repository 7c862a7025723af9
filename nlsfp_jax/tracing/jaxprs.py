"""Reading and replaying jaxprs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params

# The primitives that only call a jaxpr, and the parameter that holds it.
PLAIN_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}
RULE_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# Those whose results, and so whose derivatives, come from the jaxprs in this parameter.
_BODIES = PLAIN_CALLS | {"scan": "jaxpr", "cond": "branches", "while": "body_jaxpr"}
ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2
    expm1 floor ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p log2 logistic lt
    max min mul name ne neg nextafter not one_minus_square or polygamma pow real reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor zeta""".split()  # noqa: SIM905
)


def opened(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr, closed or not, and its constants."""
    return getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))


def walk(jaxpr: Any, inputs: Sequence, literal: Callable, apply: Callable) -> list:
    """Evaluate a jaxpr over any kind of value. `inputs` begins with its constants."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return literal(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def bind(equation: Any, *operands: Any, **changes: Any) -> list[Any]:
    """The results of an equation on other operands, or with other parameters."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(result) if primitive.multiple_results else [result]


def replay(closed: Any, inputs: Sequence, apply: Callable, enter: Callable[[Any], bool]) -> list:
    """Evaluate with `apply(equation, *operands)`, inlining each `jit` that `enter` accepts."""

    def visit(equation: Any, operands: list) -> list:
        if equation.primitive.name == "jit" and enter(equation.params["jaxpr"]):
            return replay(equation.params["jaxpr"], operands, apply, enter)
        return apply(equation, *operands)

    jaxpr, constants = opened(closed)
    return walk(jaxpr, [*constants, *inputs], lambda value: value, visit)


def rewritten(equation: Any, apply: Callable, enter: Callable[[Any], bool]) -> dict[str, Any]:
    """New parameters for a call, loop or branch, in whose bodies `apply` gives the equations."""

    def rewrite(body: Any) -> Any:
        if isinstance(body, tuple):
            return tuple(map(rewrite, body))
        if not enter(body):
            return body
        types = [var.aval for var in opened(body)[0].invars]
        new = jax.make_jaxpr(lambda *inputs: replay(body, inputs, apply, enter))(*types)
        return new if isinstance(body, ClosedJaxpr) else opened(new)[0]

    key = _BODIES.get(equation.primitive.name)
    return {key: rewrite(equation.params[key])} if key else {}


def primitives(closed: Any, hidden: tuple[str, ...] = ()) -> Iterator[str]:
    """The names of the primitives at any depth, except those inside a `hidden` one."""
    for equation in opened(closed)[0].eqns:
        yield equation.primitive.name
        if equation.primitive.name not in hidden:
            for inner in jaxprs_in_params(equation.params):
                yield from primitives(inner, hidden)
