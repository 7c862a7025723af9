"""Maps between flat vectors, as pytrees of the arrays that they depend on."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.tracing.guards import Guard
from nlsfp_jax.tracing.layout import Layout
from nlsfp_jax.tracing.modes import (
    try_forward,
    try_reverse,
    try_transposed_vjp,
    with_dense_jacobian,
    with_forward_mode,
)
from nlsfp_jax.tracing.program import Program

T = TypeVar("T")

_STATIC = {"static": True}
_MOST_ROWS_BY_REVERSE_MODE = 256  # Each row of such a Jacobian costs a pass back through F.


class Style(enum.Enum):
    """How a function is differentiated. Its values are the same in each."""

    COMPLETE = enum.auto()  # in both modes, to any order
    NATIVE = enum.auto()  # only in the modes that the user's code has, which is cheapest
    RAW = enum.auto()  # the same, without the guards at singular points


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A user's function.

    Whatever it closed over is an argument here. So one compilation serves every call, and
    derivative rules see everything that they depend on.
    """

    program: Program = dataclasses.field(metadata=_STATIC)
    captured: list[Array]
    args: list[Array]
    name: str = dataclasses.field(default="F", metadata=_STATIC)
    style: Style = dataclasses.field(default=Style.COMPLETE, metadata=_STATIC)
    guard: Guard = dataclasses.field(default=Guard.STEEP, metadata=_STATIC)

    @property
    def input(self) -> Layout:
        return self.program.input

    @property
    def output(self) -> Layout:
        return self.program.output

    def __call__(self, x: Array) -> Array:
        run = self._completed(self._run) if self.style == Style.COMPLETE else self._run
        return run(x, self.captured, self.args)

    def on_tree(self, x: PyTree) -> PyTree:
        return self.output.unravel(self(self.input.ravel(x)))

    def aux(self, x: Array) -> PyTree:
        """The auxiliary output at x."""
        program, count = self.program, len(self.output.shapes)
        leaves = program.run(x, self.captured, self.args)[count:]
        floats = [
            i for i, v in enumerate(leaves) if jnp.issubdtype(jnp.result_type(v), jnp.floating)
        ]
        if floats and not (self.forward and self.reverse):
            layout = Layout.of([jnp.asarray(leaves[i]) for i in floats], x.dtype)

            def run(x: Array, captured: list, args: list) -> Array:
                return layout.ravel([program.run(x, captured, args)[count + i] for i in floats])

            flat = self._completed(run)(x, self.captured, self.args)
            smooth = dict(zip(floats, layout.unravel(flat), strict=True))
            leaves = [smooth.get(i, leaf) for i, leaf in enumerate(leaves)]
        return program.aux.unflatten(leaves)

    @property
    def forward(self) -> bool:
        """Whether JAX can push tangents through the user's code."""
        if self.program.failure(try_forward, only_x=False) is None:
            return True
        # A parameter may have no derivative at all. One that has only a VJP rules this mode out.
        in_x = self.program.failure(try_forward, only_x=True) is None
        return in_x and self.program.failure(try_reverse, only_x=False) is not None

    @property
    def reverse(self) -> bool:
        """Whether JAX can pull cotangents back through it."""
        return self.program.failure(try_reverse, only_x=True) is None

    def _run(self, x: Array, captured: list, args: list) -> Array:
        guard = None if self.style == Style.RAW else self.guard
        leaves = self.program.run(x, captured, args, guard)
        return self.output.ravel(leaves[: len(self.output.shapes)])

    def _completed(self, run: Callable[..., Array]) -> Callable[..., Array]:
        if self.forward:
            return run if self.reverse else with_dense_jacobian(run, forward=True)
        if not self.reverse:
            reasons = [self.program.failure(mode, True) for mode in (try_forward, try_reverse)]
            raise TypeError(
                f"JAX cannot differentiate {self.name}. If it calls code outside JAX, give that "
                "call a derivative with jax.custom_jvp or jax.custom_vjp. If it has both a "
                "jax.custom_vjp and a lax.while_loop, use lax.scan or jax.custom_jvp in it.\n"
                f"Forward mode: {reasons[0]}\nReverse mode: {reasons[1]}"
            )
        # Transposing the VJP of a loop differentiates its backward pass, which costs far more
        # than a few rows of the Jacobian do.
        by_rows = self.program.has_loops and self.output.size <= _MOST_ROWS_BY_REVERSE_MODE
        if not by_rows and self.program.failure(try_transposed_vjp, only_x=True) is None:
            return with_forward_mode(run)
        return with_dense_jacobian(run, forward=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Composite:
    """`fn(x, parts)`, for a function of this package and `parts` that hold the user's."""

    fn: Callable[[Array, Any], Array] = dataclasses.field(metadata=_STATIC)
    parts: Any
    input: Layout = dataclasses.field(metadata=_STATIC)
    output: Layout = dataclasses.field(metadata=_STATIC)

    def __call__(self, x: Array) -> Array:
        return self.fn(x, self.parts)


def functions(tree: Any) -> list[Function]:
    return [node for node in jax.tree.leaves(tree, _is_function) if _is_function(node)]


def restyled(tree: T, style: Style, guard: Guard | None = None) -> T:
    """`tree`, with every function in it differentiated in that style, and with that guard."""

    def change(node: Any) -> Any:
        if not _is_function(node):
            return node
        return dataclasses.replace(node, style=style, guard=guard or node.guard)

    return jax.tree.map(change, tree, is_leaf=_is_function)


def has_guards(tree: Any) -> bool:
    return any(function.program.has_guards for function in functions(tree))


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)
