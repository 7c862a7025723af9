"""A traced program, shared by every callable that traces to the same equations."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
from jax import Array

from nlsfp_jax.control.compiled import MOST_KEPT, Recent, Transient
from nlsfp_jax.tracing import guards
from nlsfp_jax.tracing.fingerprint import fingerprint
from nlsfp_jax.tracing.guards import Guard
from nlsfp_jax.tracing.jaxprs import RULE_CALLS, bind, opened, primitives, replay, walk
from nlsfp_jax.tracing.layout import Layout


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The static half of a `Function`. It holds no array of the user's, and compares by identity.

    Attributes:
        jaxpr: From the constants, the leaves of x and the arguments to the leaves of y and aux.
        aux: The structure of the auxiliary output.
        literals: The scalars written in `jaxpr`.
        loose: The positions of those that have been seen to change, and so are passed at run time.
    """

    jaxpr: Any
    input: Layout
    output: Layout
    aux: Any
    literals: tuple[bytes, ...] = ()
    loose: tuple[int, ...] = ()
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)  # found out when first needed

    @functools.cached_property
    def differentiated(self) -> frozenset[str]:
        """The primitives that differentiation meets; a custom JVP hides those inside it."""
        return frozenset(primitives(self.jaxpr, hidden=("custom_jvp_call",)))

    @functools.cached_property
    def has_rules(self) -> bool:
        """Whether its derivative may be something other than the slope of its values."""
        return not self.differentiated.isdisjoint(["stop_gradient", *RULE_CALLS])

    def run(self, x: Array, captured: list, args: list, guard: Guard | None = None) -> list[Any]:
        """The leaves of y and of aux. `captured` is the constants, then the loose literals."""
        count, position = len(self.jaxpr.constvars), itertools.count()
        loose = dict(zip(self.loose, captured[count:], strict=True))

        def apply(equation: Any, operands: list) -> list:
            return guards.apply(guard, equation, *operands) if guard else bind(equation, *operands)

        inputs = [*captured[:count], *jax.tree.leaves(self.input.unravel(x)), *args]
        return walk(self.jaxpr, inputs, lambda value: loose.get(next(position), value), apply)


class _TransientProgram(Program, Transient):
    pass


_programs: Recent[Program] = Recent(2 * MOST_KEPT)


def intern(closed: Any, input: Layout, output: Layout, aux: Any) -> tuple[Program, list[Any]]:
    """The program of a trace, as seen before if it was, and the values that it captured."""
    found = fingerprint(closed.jaxpr)
    if found.has_constants:
        closed = _lift_constants(closed)
        found = fingerprint(closed.jaxpr)
    jaxpr, constants = _without_constants(closed), list(closed.consts)
    traced = any(isinstance(value, jax.core.Tracer) for value in constants)
    if found.has_tracers or (traced and found.has_closures):
        return _TransientProgram(jaxpr, input, output, aux), constants

    key = (found.structure, input, output, aux, jax.sharding.get_abstract_mesh())
    literals = [value.tobytes() for value in found.literals]
    program = _programs.get(key) or Program(jaxpr, input, output, aux, tuple(literals))
    changed = {i for i, value in enumerate(literals) if value != program.literals[i]}
    if not changed <= set(program.loose):
        program = dataclasses.replace(program, loose=tuple(sorted({*changed, *program.loose})))
    _programs.put(key, program)
    return program, constants + [found.literals[i] for i in program.loose]


def _lift_constants(closed: Any) -> Any:
    """Inline each jitted function that holds arrays, so that those become arguments too."""

    def holds_arrays(inner: Any) -> bool:
        jaxpr, constants = opened(inner)
        return bool(constants) or fingerprint(jaxpr).has_constants

    inlined = jax.make_jaxpr(lambda *inputs: replay(closed, inputs, bind, holds_arrays))
    return inlined(*closed.in_avals)


@dataclasses.dataclass(frozen=True, eq=False)
class _Equations:
    """A jaxpr as `walk` reads it. JAX's own class may keep the constants alive."""

    constvars: list
    invars: list
    eqns: list
    outvars: list


def _without_constants(closed: Any) -> _Equations:
    jaxpr = closed.jaxpr
    return _Equations(jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)
