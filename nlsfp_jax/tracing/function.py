"""Maps between flat vectors, as pytrees of the arrays that they depend on."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.tracing.guards import GUARDED, Guard
from nlsfp_jax.tracing.layout import Layout
from nlsfp_jax.tracing.modes import with_dense_jacobian, with_forward_mode
from nlsfp_jax.tracing.program import Program

T = TypeVar("T")

_STATIC = {"static": True}
_CALLBACKS = frozenset(["pure_callback", "io_callback", "ffi_call"])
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
        used = self.program.differentiated
        if "custom_vjp_call" in used:
            return False
        if used & _CALLBACKS and not self._allows("forward", lambda f: jax.jacfwd(f)):
            raise TypeError(
                f"{self.name} calls code outside JAX that has no derivative. Give that call one "
                "with jax.custom_jvp or jax.custom_vjp."
            )
        return True

    @property
    def reverse(self) -> bool:
        """Whether JAX can pull cotangents back through it."""
        plain = self.program.differentiated.isdisjoint(["while", "custom_jvp_call"])
        return plain or self._allows("reverse", jax.grad)

    def _run(self, x: Array, captured: list, args: list) -> Array:
        guard = None if self.style == Style.RAW else self.guard
        leaves = self.program.run(x, captured, args, guard)
        return self.output.ravel(leaves[: len(self.output.shapes)])

    def _completed(self, run: Callable[..., Array]) -> Callable[..., Array]:
        if self.forward:
            return run if self.reverse else with_dense_jacobian(run, forward=True)
        if not self.reverse:
            raise TypeError(
                f"{self.name} has no forward mode, because of a jax.custom_vjp, and no reverse "
                "mode, because of a lax.while_loop. Use lax.scan or jax.custom_jvp in it."
            )
        # Transposing the VJP needs a backward rule that JAX can differentiate in turn.
        loops = "while" in self.program.differentiated
        by_rows = loops and self.output.size <= _MOST_ROWS_BY_REVERSE_MODE
        if not by_rows and self._allows(
            "twice", lambda f: jax.jacfwd(jax.grad(with_forward_mode(f)))
        ):
            return with_forward_mode(run)
        return with_dense_jacobian(run, forward=False)

    def _allows(self, name: str, transform: Callable) -> bool:
        def total(x: Array, leaves: tuple) -> Array:
            return transform(lambda x: jnp.sum(self._run(x, *leaves)))(x)

        if name not in self.program.facts:
            x = jnp.zeros(self.input.size, self.input.dtype)
            try:
                jax.eval_shape(total, x, (self.captured, self.args))
                self.program.facts[name] = True
            except (ValueError, TypeError, NotImplementedError, RuntimeError, AssertionError):
                self.program.facts[name] = False
        return self.program.facts[name]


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
    return any(GUARDED & function.program.differentiated for function in functions(tree))


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)
