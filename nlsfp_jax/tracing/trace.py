"""Reads a user's callable. This happens at every call, so nothing that it reads can go stale."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.control.trees import PyTree, flatten, replicated
from nlsfp_jax.tracing import restrictions
from nlsfp_jax.tracing.function import Function
from nlsfp_jax.tracing.layout import Layout, freeze, freeze_modules, is_numeric, real_tree, thaw
from nlsfp_jax.tracing.program import intern


@dataclasses.dataclass(frozen=True)
class Call:
    """What a function is called with besides x, and where.

    Attributes:
        axes: The `shard_map` axes over which x varies.
        batched: How many leading axes the arrays in `args` have that the function does not see.
        has_aux: Whether the function returns a pair (y, aux).
    """

    args: tuple = ()
    axes: frozenset[str] = frozenset()
    batched: int = 0
    has_aux: bool = False


def trace(fn: Callable[..., PyTree], layout: Layout, name: str, call: Call) -> Function:
    """Trace `fn(x, *call.args)` for an x of the given layout.

    Python ints in `args` stay Python ints, since arrays have other arithmetic: 10**-n overflows.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be a function, but is a {type(fn).__name__}.")
    with _explained(name, layout):
        return _trace(fn, layout, name, call)


def _trace(fn: Callable, layout: Layout, name: str, call: Call) -> Function:
    leaves, structure = flatten(call.args)
    passed = [i for i, leaf in enumerate(leaves) if is_numeric(leaf) and not isinstance(leaf, int)]
    values = vary([replicated(leaves[i]) for i in passed], call.axes)
    found: list[Any] = []

    def on_leaves(x: list, values: list) -> list:
        given = dict(zip(passed, values, strict=True))
        args = structure.unflatten(given.get(i, leaf) for i, leaf in enumerate(leaves))
        y, aux = fn(thaw(layout.structure.unflatten(x)), *args), None
        if call.has_aux:
            if not isinstance(y, tuple | list) or len(y) != 2:
                raise TypeError(f"With has_aux=True, {name} must return a pair (y, aux).")
            y, aux = y
        y = real_tree(freeze_modules(y), f"The result of {name}")
        extra, aux_structure = flatten(freeze(aux))
        found.extend([Layout.of(y, layout.dtype), aux_structure])
        if not found[0].shapes:
            raise ValueError(f"{name} returned no numbers. Is its `return` missing?")
        return jax.tree.leaves(y) + extra

    x = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
    if call.axes:
        x = [_type(vary(jnp.zeros(leaf.shape, leaf.dtype), call.axes), False) for leaf in x]
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(on_leaves)(x, [_type(value, call.batched) for value in values])
        restrictions.check(closed, name)
        program, captured = intern(closed, layout, *found)
    return Function(program=program, captured=captured, args=values, name=name)


def _type(value: Any, batched: int) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(value)
    shape = aval.shape[batched:]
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
    except (TypeError, ValueError, IndexError, KeyError) as error:
        if _came_from_scipy_sparse(error):
            raise TypeError(
                f"{name} uses a SciPy sparse matrix on a traced array. Wrap the matrix once, "
                f"outside {name}, as A = nlsfp_jax.SparseMatrix(matrix), and write A @ x."
            ) from error
        if isinstance(error, jax.errors.TracerArrayConversionError):
            raise TypeError(
                f"{name} passes a traced array to NumPy, or indexes a NumPy array with one. "
                f"Use jax.numpy (jnp.sin, jnp.array, ...) in place of numpy inside {name}."
            ) from error
        needs_value = jax.errors.ConcretizationTypeError | jax.errors.TracerIntegerConversionError
        if isinstance(error, needs_value):
            raise TypeError(
                f"{name} needs the value of a traced array, as `if`, float() and math functions "
                "do. Use jnp.where and jax.numpy functions, and give sizes as Python ints."
            ) from error
        error.add_note(
            f"This came from tracing {name} on an input of {layout.describe()}, followed by "
            f"`args`. Check that x0 and args are what {name} expects."
        )
        raise


def _came_from_scipy_sparse(error: Exception) -> bool:
    traceback, modules = error.__traceback__, [str(error)]
    while traceback is not None:
        modules.append(traceback.tb_frame.f_globals.get("__name__", ""))
        traceback = traceback.tb_next
    return any("scipy.sparse" in module for module in modules)
