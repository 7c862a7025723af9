"""A traced program, shared by every callable that traces to the same equations."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.compiled import MOST_KEPT, Recent, Transient
from nlsfp_jax.control.loops import vary
from nlsfp_jax.tracing import guards
from nlsfp_jax.tracing.degree import Degree, degrees
from nlsfp_jax.tracing.fingerprint import fingerprint
from nlsfp_jax.tracing.guards import Guard
from nlsfp_jax.tracing.jaxprs import (
    Equations,
    bind,
    callee,
    differentiated_equations,
    has_rule,
    is_inexact,
    opened,
    retraced,
    walk,
)
from nlsfp_jax.tracing.layout import Layout
from nlsfp_jax.tracing.modes import Attempt


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The static half of a `Function`. It holds no array of the user's, and compares by identity.

    Attributes:
        equations: From the constants, the leaves of x and the arguments to the leaves of y and aux.
        constants: How many of those there are.
        aux: The structure of the auxiliary output.
        literals: The scalars written in the equations.
        loose: The positions of those that have been seen to change, and so are passed at run time.
    """

    equations: Equations
    constants: int
    input: Layout
    output: Layout
    aux: Any
    literals: tuple[bytes, ...] = ()
    loose: tuple[int, ...] = ()
    facts: dict[Any, Any] = dataclasses.field(default_factory=dict)  # found out when first needed

    @functools.cached_property
    def has_guards(self) -> bool:
        return guards.needs_guards(self.equations)

    @functools.cached_property
    def has_loops(self) -> bool:
        return any(e.primitive.name == "while" for e in differentiated_equations(self.equations))

    @functools.cached_property
    def has_rules(self) -> bool:
        """Whether its derivative may be something other than the slope of its values."""
        return any(
            has_rule(equation) or equation.primitive.name == "stop_gradient"
            for equation in differentiated_equations(self.equations)
        )

    @functools.cached_property
    def degree(self) -> Degree:
        """In x."""
        count, inputs = len(self.input.shapes), [Degree.CONSTANT] * len(self.equations.invars)
        inputs[self.constants : self.constants + count] = [Degree.AFFINE] * count
        results = degrees(self.equations, inputs)[: len(self.output.shapes)]
        return max(results, default=Degree.CONSTANT)

    def run(self, x: Array, captured: list, args: list, guard: Guard | None = None) -> list[Any]:
        """The leaves of y and of aux. `captured` is the constants, then the loose literals."""
        return self._jitted(x, captured, args, guard)

    @functools.cached_property
    def _jitted(self) -> Callable[..., list[Any]]:
        """JAX then traces each derivative once, however many parts of a solve take it."""
        return jax.jit(dataclasses.replace(self)._run, static_argnums=3)  # A copy makes no cycle.

    def _run(self, x: Array, captured: list, args: list, guard: Guard | None = None) -> list[Any]:
        position = itertools.count()
        loose = dict(zip(self.loose, captured[self.constants :], strict=True))
        inputs = [*captured[: self.constants], *jax.tree.leaves(self.input.unravel(x)), *args]
        # Under `shard_map`, the equations fit only inputs that vary as those that were traced.
        types = [var.aval for var in self.equations.invars]
        inputs = [vary(v, t.manual_axis_type.varying) for v, t in zip(inputs, types, strict=True)]
        apply = guards.guarding(guard) if guard else _unchanged
        return walk(self.equations, inputs, apply, lambda v, _: loose.get(next(position), v))

    def failure(self, attempt: Attempt, only_x: bool) -> str | None:
        """Why JAX cannot trace `attempt` on this program, or None if it can.

        The attempt differentiates in x, or else in all the real inputs.
        """
        types = [var.aval for var in self.equations.invars]
        in_x = range(self.constants, self.constants + len(self.input.shapes))
        moving = in_x if only_x else [i for i, aval in enumerate(types) if is_inexact(aval)]

        def attempted(*inputs: Any) -> Any:
            def total(values: list[Array]) -> Array:
                given = dict(zip(moving, values, strict=True))
                operands = [given.get(i, value) for i, value in enumerate(inputs)]
                leaves = walk(self.equations, operands, _unchanged)
                return jnp.sum(self.output.ravel(leaves[: len(self.output.shapes)]))

            return attempt(total, [inputs[i] for i in moving])

        key = (attempt, tuple(moving))
        if key not in self.facts:
            try:
                jax.make_jaxpr(attempted)(*types)
                self.facts[key] = None
            except (ValueError, TypeError, RuntimeError, AssertionError) as error:
                self.facts[key] = str(error)
        return self.facts[key]


def _unchanged(equation: Any, operands: list) -> list:
    return bind(equation, *operands)


class _TransientProgram(Program, Transient):
    """Its rules close over tracers, which a further `jit` would cut them off from."""

    run = Program._run


_programs: Recent[Program] = Recent(2 * MOST_KEPT)


def intern(closed: Any, input: Layout, output: Layout, aux: Any) -> tuple[Program, list[Any]]:
    """The program of a trace, as seen before if it was, and the values that it captured."""
    equations, constants = opened(closed)
    found = fingerprint(equations)
    if found.has_constants:
        equations, constants = opened(retraced(closed, _with_constants_lifted))
        found = fingerprint(equations)
    fields = (equations, len(constants), input, output, aux)  # those of a `Program`
    traced = any(isinstance(value, jax.core.Tracer) for value in constants)
    if found.has_tracers or (traced and found.has_closures):
        return _TransientProgram(*fields), constants

    key = (found.structure, *fields[1:], jax.sharding.get_abstract_mesh())
    literals = [value.tobytes() for value in found.literals]
    program = _programs.get(key) or Program(*fields, literals=tuple(literals))
    changed = {i for i, value in enumerate(literals) if value != program.literals[i]}
    if not changed <= set(program.loose):
        program = dataclasses.replace(program, loose=tuple(sorted({*changed, *program.loose})))
    # JAX calls a backward rule anew each time, and another function's may since have changed.
    object.__setattr__(program, "equations", equations)
    vars(program).pop("_jitted", None)
    _programs.put(key, program)
    return program, constants + [found.literals[i] for i in program.loose]


def _with_constants_lifted(equation: Any, operands: list) -> list:
    """Inline each jitted function that holds arrays, so that those become arguments too."""
    if (body := callee(equation, differentiated=True)) is not None:
        equations, constants = opened(body)
        if constants or fingerprint(equations).has_constants:
            return walk(body, operands, _with_constants_lifted)
    return bind(equation, *operands)
