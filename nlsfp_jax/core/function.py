"""A user's function, traced once into a flat program with explicit parameters.

Whatever the function closes over, tracers and large arrays, becomes an argument. So one
compilation serves every call, and derivative rules see everything that they depend on.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core as jax_core

from nlsfp_jax.core import cache
from nlsfp_jax.core.control import vary, varying_axes
from nlsfp_jax.core.layout import Layout, PyTree, real_tree
from nlsfp_jax.core.tangents import with_forward_mode

_LARGEST_CONSTANT = 1024  # Captured arrays with more entries are passed at run time.


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The static half of a `Function`. It compares by identity."""

    jaxpr: Any
    constants: tuple[Any, ...]  # None where the value is passed at run time
    input: Layout
    output: Layout
    forward: bool  # whether JAX can push tangents through it
    reverse: bool  # whether JAX can pull cotangents back

    def run(self, x: Array, captured: list[Array], args: list[Array]) -> Array:
        supply = iter(captured)
        constants = [next(supply) if value is None else value for value in self.constants]
        return jax.core.eval_jaxpr(self.jaxpr, constants, x, *supply, *args)[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A map between flat vectors, as a pytree of the arrays that it depends on."""

    program: Program = dataclasses.field(metadata={"static": True})
    captured: list[Array]  # what it closes over, then its own leaves if it is a pytree
    args: list[Array]

    @property
    def input(self) -> Layout:
        return self.program.input

    @property
    def output(self) -> Layout:
        return self.program.output

    def on_tree(self, x: PyTree) -> PyTree:
        return self.output.unravel(self(self.input.ravel(x)))

    def as_written(self, x: Array) -> Array:
        """The value, differentiable in just the modes that the user's code is."""
        return self.program.run(x, self.captured, self.args)

    def __call__(self, x: Array) -> Array:
        """The value, differentiable in forward mode even if the user gave only a VJP."""
        if self.program.forward:
            return self.as_written(x)
        return with_forward_mode(self.program.run)(x, self.captured, self.args)


def trace(
    fn: Callable[..., PyTree],
    layout: Layout,
    args: tuple = (),
    name: str = "F",
    axes: frozenset[str] = frozenset(),
    batched_args: bool = False,
) -> Function:
    """Trace `fn(x, *args)` for an x of the given layout that varies over `shard_map` `axes`.

    With `batched_args`, the arrays in `args` carry a leading axis that `fn` does not see.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be a function, but is a {type(fn).__name__}.")
    # A callable pytree, such as a module or a `Partial`, carries arrays of its own.
    is_pytree = not jax.tree_util.all_leaves([fn])
    own, own_static = _split(fn if is_pytree else None)
    values, static = _split(args)
    own, values = vary((own, values), axes)
    types = [_type(value, batched_args) for value in values]
    own_types = [_type(value, False) for value in own]
    context = (axes, jnp.result_type(float), jax.sharding.get_abstract_mesh().manual_axes)
    key = (layout, own_static, static, *own_types, *types, context)

    def call(x: PyTree, leaves: list[Array]) -> PyTree:
        target = own_static.merge(leaves[: len(own)]) if is_pytree else fn
        return target(x, *static.merge(leaves[len(own) :]))

    owner = type(fn) if is_pytree else fn
    entry = cache.lookup(owner, key)
    if entry is None:
        before = cache.reads(owner)
        with _explained(name, layout):
            entry = _trace(call, layout, own_types + types, name, axes)
        if not any(isinstance(value, jax.core.Tracer) for value in entry[1]):
            cache.store(owner, key, entry, before)
    program, captured = entry
    return Function(program, captured + own, values)


def _trace(
    call: Callable, layout: Layout, types: list[Any], name: str, axes: frozenset[str]
) -> tuple[Program, list[Any]]:
    outputs = []

    def flat(x: Array, *leaves: Array) -> Array:
        y = real_tree(call(layout.unravel(x), list(leaves)), f"The result of {name}")
        outputs.append(Layout.of(y, layout.dtype))
        if outputs[0].size == 0:
            raise ValueError(f"{name} returned no numbers. Is its `return` missing?")
        return outputs[0].ravel(y)

    x = _type(vary(jnp.zeros(layout.size, layout.dtype), axes), False) if axes else None
    x = x or jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(flat)(x, *types)
    passed = [
        isinstance(value, jax.core.Tracer) or np.size(value) > _LARGEST_CONSTANT
        for value in closed.consts
    ]
    pairs = list(zip(closed.consts, passed, strict=True))
    constants = tuple(None if is_passed else value for value, is_passed in pairs)
    with jax.ensure_compile_time_eval():
        captured = [_on_device(value) for value, is_passed in pairs if is_passed]
    used = set(_primitives(closed.jaxpr))
    forward = not any(primitive.startswith("custom_vjp") for primitive in used)
    reverse = "while" not in used or _has_reverse_mode(closed, x, types)
    return Program(closed.jaxpr, constants, layout, outputs[0], forward, reverse), captured


def _on_device(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else jax.device_put(np.asarray(value))


def _primitives(jaxpr: Any) -> Iterator[str]:
    """The primitives that differentiation meets; a custom JVP hides those inside it."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if not equation.primitive.name.startswith("custom_jvp"):
            for inner in jax_core.jaxprs_in_params(equation.params):
                yield from _primitives(inner)


def _has_reverse_mode(closed: Any, x: Any, types: list[Any]) -> bool:
    def total(x: Array, *leaves: Array) -> Array:
        return jnp.sum(jax_core.jaxpr_as_fun(closed)(x, *leaves)[0])

    try:
        jax.eval_shape(jax.grad(total), x, *types)
    except ValueError:
        return False
    return True


@dataclasses.dataclass(frozen=True)
class _Static:
    """A pytree with its arrays taken out; None marks their places."""

    structure: Any
    leaves: tuple[Any, ...]

    def merge(self, values: list[Array]) -> PyTree:
        supply = iter(values)
        return self.structure.unflatten(
            next(supply) if leaf is None else leaf.value for leaf in self.leaves
        )


class _Fixed:
    """A leaf that is no array. It compares by value if it can, and by identity if not."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.key = (type(value), value, hash(value))
        except TypeError:
            self.key = (type(value), None, id(value))

    def __hash__(self) -> int:
        return self.key[2]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self.key == other.key


def is_dynamic(leaf: Any) -> bool:
    """Whether a leaf of `args` is passed at run time. Flags, strings and objects are not."""
    numeric = jax.Array | np.ndarray | np.number | int | float | complex
    return isinstance(leaf, numeric) and not isinstance(leaf, bool)


def _split(tree: PyTree) -> tuple[list[Any], _Static]:
    leaves, structure = jax.tree.flatten(tree)
    fixed = tuple(None if is_dynamic(leaf) else _Fixed(leaf) for leaf in leaves)
    return [leaf for leaf in leaves if is_dynamic(leaf)], _Static(structure, fixed)


def _type(value: Any, batched: bool) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(value)
    shape = aval.shape[1:] if batched else aval.shape
    if not varying_axes(value):
        return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)
    return jax.ShapeDtypeStruct(
        shape,
        aval.dtype,
        weak_type=aval.weak_type,
        sharding=jax.NamedSharding(aval.sharding.mesh, jax.P()),
        manual_axis_type=aval.manual_axis_type,
    )


@contextlib.contextmanager
def _explained(name: str, layout: Layout) -> Iterator[None]:
    """Turn JAX's tracing errors into messages that name the function and the remedy."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a traced array to NumPy, or indexes a NumPy array with one. "
            f"Use jax.numpy (jnp.sin, jnp.array, ...) in place of numpy inside {name}."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs the value of a traced array, as `if`, float() and math functions "
            "do. Use jnp.where and jax.numpy functions, and close over sizes rather than "
            "passing them in `args`."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        error.add_note(
            f"This came from tracing {name} on an input of {layout.describe()}, followed by "
            f"`args`. Check that x0 and args are what {name} expects."
        )
        raise
