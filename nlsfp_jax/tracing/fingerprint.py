"""Tells whether two traces are the same program."""

import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from nlsfp_jax.tracing.jaxprs import (
    Equations,
    bind,
    callee,
    expansion,
    has_rule,
    is_high_level,
    is_inexact,
    is_jaxpr,
    opened,
    walk,
)

# Rules that call functions with other rules are read to this depth. Beyond it, nothing is shared.
_DEEPEST_RULE = 6

_inner: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Fingerprint(NamedTuple):
    """Two jaxprs with equal `structure` and `literals` have equal values and derivatives.

    Attributes:
        structure: The equations, with the values of all constants below the top level.
        literals: The scalars written in the top-level equations, in order.
        has_constants: Whether an inner jaxpr holds arrays of its own.
        has_closures: Whether a custom derivative rule closes over a value of the program.
        has_tracers: Whether an inner jaxpr or a rule holds a tracer.
    """

    structure: Hashable
    literals: list[np.ndarray]
    has_constants: bool
    has_closures: bool
    has_tracers: bool


class _Digest:
    """A long tuple that is hashed once."""

    def __init__(self, parts: tuple) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Digest) and self.parts == other.parts


def fingerprint(jaxpr: Equations, within: tuple | None = ()) -> Fingerprint:
    """Custom derivative rules are traced too, since they may read changing values.

    `within` holds the rules that are being read. With None, no rule is.
    """
    reader, names = _Reader(within), itertools.count()
    parts: list[Hashable] = [var.aval for var in jaxpr.invars]

    def literal(value: Any, aval: Any) -> Hashable:
        reader.literals.append(np.asarray(value, aval.dtype))
        return aval

    def describe(equation: Any, operands: list) -> list[int]:
        # The context holds JAX's flags at the time of tracing, as one object for each setting.
        parts.append((equation.primitive, *operands, reader.params(equation), equation.ctx))
        parts.append(_pinned(equation))
        return [next(names) for _ in equation.outvars]

    results = walk(jaxpr, [next(names) for _ in jaxpr.invars], describe, literal)
    parts.append(tuple(results))
    return Fingerprint(
        structure=_Digest(tuple(parts)),
        literals=reader.literals,
        has_constants=reader.constants,
        has_closures=reader.closures,
        has_tracers=reader.tracers,
    )


def _pinned(equation: Any) -> Hashable:
    """The literals that a backward rule may save. As arguments they would widen its result."""
    if equation.primitive.name != "custom_vjp_call":
        return ()
    own = {atom.aval.dtype for atom in equation.invars if not isinstance(atom, Literal)}
    literals: list[Any] = [atom for atom in equation.invars if isinstance(atom, Literal)]
    return tuple(np.asarray(a.val).tobytes() for a in literals if a.aval.dtype not in own)


def digest(value: Any) -> Hashable:
    """A key for the contents of a concrete array."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    with jax.transfer_guard_device_to_host("allow"):
        array = np.ascontiguousarray(value)
    return array.shape, array.dtype, hashlib.sha1(array.ravel().view(np.uint8).data).digest()


class _Reader:
    def __init__(self, within: tuple | None) -> None:
        self.within = within
        self.literals: list[np.ndarray] = []
        self.constants = self.closures = self.tracers = False

    def params(self, equation: Any) -> Hashable:
        if not has_rule(equation):
            return tuple(self.value(value) for value in equation.params.values())
        name, within = equation.primitive.name, self.within
        if is_high_level(equation):  # It may have either rule, or both.
            self.closures, body, modes = True, expansion(equation), [_forwards, _backwards]
        else:
            self.closures |= equation.params["num_consts"] > 0
            body = callee(equation, differentiated=False)
            modes = [_forwards if name == "custom_jvp_call" else _backwards]
        if within is None:
            return self.value(body), None
        rules = tuple(self.rule(equation, mode, within) for mode in modes)
        # A rule may refuse these uses, and serve another that we cannot foresee.
        return self.value(body), object() if set(rules) == {None} else rules

    def value(self, value: Any) -> Hashable:
        if is_jaxpr(value):
            return self.inner(value)
        if isinstance(value, tuple | list):
            return tuple(map(self.value, value))
        try:
            hash(value)
        except TypeError:
            return object()
        return repr(value) if type(value) in (bool, int, float) else value

    def inner(self, closed: Any) -> Hashable:
        """JAX hands out the same inner jaxpr for each call of a jitted function."""
        found = _inner.get(closed) if self.within == () else None
        if found is None:
            found = _whole(closed, self.within)
            if self.within == ():
                _inner[closed] = found
        self.constants |= found.has_constants
        self.closures |= found.has_closures
        self.tracers |= found.has_tracers
        return found.structure

    def rule(self, equation: Any, mode: Callable, within: tuple) -> Hashable:
        """None if it cannot be traced."""
        fixed = equation.params.get("num_consts", 0)
        types = [atom.aval for atom in equation.invars]
        moving = [i for i, t in enumerate(types) if i >= fixed and is_inexact(t)]

        def derivative(*operands: Any) -> Any:
            def call(*values: Any) -> list[Any]:
                given = dict(zip(moving, values, strict=True))
                results = bind(equation, *(given.get(i, v) for i, v in enumerate(operands)))
                return [result for result in results if is_inexact(jax.typeof(result))]

            return mode(call, tuple(operands[i] for i in moving))

        try:
            traced = jax.make_jaxpr(derivative)(*types)
        except Exception:
            return None
        outline = _whole(traced, None).structure
        if outline in within:  # Most rules call their own function.
            return within.index(outline)
        if len(within) == _DEEPEST_RULE:
            return object()
        found = _whole(traced, (*within, outline))
        self.tracers |= found.has_tracers
        return found.structure


def _forwards(call: Callable, point: tuple) -> Any:
    return jax.jvp(call, point, point)


def _backwards(call: Callable, point: tuple) -> Any:
    results, pull = jax.vjp(call, *point)
    return pull(results)


def _whole(closed: Any, within: tuple | None) -> Fingerprint:
    """The fingerprint with the literals and the constants folded into the structure."""
    jaxpr, constants = opened(closed)
    found = fingerprint(jaxpr, within)
    traced = any(isinstance(value, jax.core.Tracer) for value in constants)
    values = [object()] if traced else map(digest, constants)
    return found._replace(
        structure=_Digest((found.structure, *(v.tobytes() for v in found.literals), *values)),
        literals=[],
        has_constants=found.has_constants or bool(constants),
        has_tracers=found.has_tracers or traced,
    )
