"""Work that takes much memory, for which the lanes of a `vmap` take turns.

Only the lanes that need it pay for it, and its memory does not grow with their number.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import (
    if_any,
    select,
    vary,
    varying_axes,
    while_loop,
    widened,
    zeros_of,
)
from nlsfp_jax.control.trees import PyTree, is_split, linear_solve

T = TypeVar("T")

# The entries of one matrix in all the lanes of a turn: a CPU's stay in its cache, and an
# accelerator's fill the device.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**19, 2**25
_SMALL = 64  # entries. A lane's vectors take as much memory as such a matrix.


def seldom(needed: Array, update: Callable[[T], T], value: T, entries: int) -> T:
    """`update(value)` if `needed`, with no derivative. It holds matrices of so many `entries`."""
    compute, captured = _opened(update, value)
    operands = lax.stop_gradient((needed, captured, value))
    return _in_turns(compute, entries)(*operands[:2], vary(operands[2], varying_axes(operands)))


def linear_in_turns(
    needed: Array, linear: Callable[[PyTree], Array], v: PyTree, entries: int
) -> Array:
    """`linear(v)`, which means nothing unless `needed`. Reverse mode keeps none of its matrices.

    It is the solution of a triangular system, through which JAX takes further derivatives.
    """
    if entries <= _SMALL:
        return linear(v)
    compute, captured = _opened(linear, v)
    blank = zeros_of(jax.eval_shape(compute, captured, v))

    def solve(both: tuple) -> tuple:
        def add(both: tuple) -> tuple:
            return both[0], both[1] + compute(captured, both[0])

        return seldom(needed, add, both, entries)

    def solve_transposed(both: tuple) -> tuple:
        def add(both: tuple) -> tuple:
            (back,) = jax.linear_transpose(lambda v: compute(captured, v), both[0])(both[1])
            return jax.tree.map(jnp.add, both[0], back), both[1]

        return seldom(needed, add, both, entries)

    def product(both: tuple) -> tuple:
        return both[0], both[1] - compute(captured, both[0])

    return linear_solve(product, (v, blank), solve, solve_transposed)[1]


def _opened(fn: Callable[[PyTree], PyTree], like: PyTree) -> tuple[Callable, list]:
    """`fn`, traced once, with what it captures as a first argument; and that argument."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(like)
    inner = closed.jaxpr  # It may hold its constants, which must not outlive their trace.
    jaxpr = inner.replace(constvars=[], invars=[*inner.constvars, *inner.invars])

    def compute(captured: list, value: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(jaxpr, [], *captured, *jax.tree.leaves(value))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return compute, list(closed.consts)


def _in_turns(compute: Callable[[PyTree, T], T], entries: int) -> Callable[[Array, PyTree, T], T]:
    @jax.custom_batching.custom_vmap
    def one(needed: Array, captured: PyTree, value: T) -> T:
        return if_any(needed, lambda: compute(captured, value), value)

    @one.def_vmap
    def many(size: Any, batched: list, needed: Array, captured: PyTree, value: T) -> tuple[T, T]:
        on_cpu, marks = jax.default_backend() == "cpu", batched[1]
        width = max((_CPU_ENTRIES if on_cpu else _ACCELERATOR_ENTRIES) // entries, 1)
        differ = any(jax.tree.leaves(marks))  # If not, as in a Jacobian's rows, one turn will do.
        known = not jax.export.is_symbolic_dim(size)
        if known and size > width:  # The last turn costs as much as any, however few it has.
            width = math.ceil(size / math.ceil(size / width))
        pairs = zip(*map(jax.tree.leaves, (batched, (needed, captured, value))), strict=True)
        split = [jax.typeof(leaf).sharding for mark, leaf in pairs if mark and is_split(leaf)]

        def together(given: tuple, value: T) -> T:
            def lane(flag: Array, own: PyTree, v: T) -> T:
                return select(flag, compute(own, v), v)

            axes = jax.tree.map(lambda mark: 0 if mark else None, tuple(batched[:2]))
            return jax.vmap(lane, (*axes, 0))(given[0], given[1], value)

        def by_turns(given: tuple, value: T) -> T:
            flags = jnp.broadcast_to(given[0], (size,))
            places = jnp.nonzero(flags, size=size + width, fill_value=size)[0].astype(jnp.int32)

            def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
                index = lax.dynamic_slice_in_dim(places, carry[0], width)

                def lane(k: Array) -> T:
                    own = jax.tree.map(lambda mark, a: a[k] if mark else a, marks, given[1])
                    return compute(own, jax.tree.map(lambda a: a[k], carry[1]))

                found = jax.vmap(lane)(jnp.minimum(index, size - 1))
                new = jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), carry[1], found)
                return carry[0] + width, new

            return while_loop(lambda c: places[c[0]] < size, turn, (jnp.int32(0), value))[1]

        value = widened(size, batched[2], value)
        if split:  # Each device takes its own lanes together.
            value = jax.reshard(value, jax.NamedSharding(split[0].mesh, jax.P(split[0].spec[0])))
        if known and size == 0:
            return value, jax.tree.map(lambda _: True, value)
        work = by_turns if differ and known and size > width and not split else together
        held = entries * (min(size, width) if differ and known else 1)
        result = _in_turns(work, held)(jnp.any(needed), (needed, captured), value)
        return result, jax.tree.map(lambda _: True, result)

    return one
