"""A `vmap` that keeps the batch axis last in every intermediate array.

`jax.vmap` moves the batch axis to the front, so a CPU works through many tiny arrays one by
one. With the lanes last and contiguous, each scalar operation becomes a vector operation.
This module replays a function's jaxpr in that layout. An operation goes through `jax.vmap` unless
it is on a list here and its operands are plain arrays, so the rules only make it faster.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from nlsfp_jax.control.loops import stored, vary
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.tracing.jaxprs import ELEMENTWISE, bind, callee, opened, walk

# Shorter sums are written out, so that they fuse with their terms. A matrix that all lanes share
# gains more from a real product, unless it is as small as the second limit.
_LONGEST_UNROLLED, _LONGEST_SHARED = 12**3, 32
_MOST_SLICES = 12  # XLA writes an array to memory if it is read through many more slices.
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_COSTLY = frozenset(["sin", "cos", "tan", "dot_general", *_REDUCTIONS])
_WORTH_STORING = 8  # cheap operations. Fewer are quicker to repeat than to give their own kernel.


class _Value(NamedTuple):
    array: Any
    laned: bool  # whether it has the trailing axis of lanes
    cost: int = 0  # operations since it was last stored


def lanewise(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`jax.vmap(fn, in_axes=-1, out_axes=-1)(*args)`, for values that need no derivative."""
    leaves = jax.tree.leaves(args)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*jax.tree.map(lambda a: a[..., 0], args))
    replay = _Replay(leaves[0].shape[-1])
    results = replay.run(closed, [_Value(leaf, True) for leaf in leaves])
    return jax.tree.unflatten(jax.tree.structure(shapes), map(replay.widen, results))


class _Replay:
    def __init__(self, width: int) -> None:
        self.width = width

    def widen(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """The value with lanes, broadcast to `shape` in each lane."""
        array = value.array if value.laned else jnp.asarray(value.array)[..., None]
        return jnp.broadcast_to(
            array, (*(array.shape[:-1] if shape is None else shape), self.width)
        )

    def run(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        reused = _reused(opened(closed)[0])

        def apply(equation: Any, inputs: list[_Value]) -> list[_Value]:
            results = zip(self.apply(equation, inputs), equation.outvars, strict=True)
            return [_fenced(value) if name in reused else value for value, name in results]

        return walk(closed, inputs, apply, lambda value, _: _Value(value, False))

    def apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, redo = equation.primitive.name, functools.partial(bind, equation)
        if name == "pvary":  # A rule for `vmap` may already have made the operand vary.
            axes_named = frozenset(equation.params["axes"])
            return [value._replace(array=vary(value.array, axes_named)) for value in inputs]
        if not any(value.laned for value in inputs):
            return [_Value(array, False) for array in redo(*(value.array for value in inputs))]
        if (body := callee(equation, differentiated=False)) is not None:
            return self.run(body, inputs)
        results = self.direct(equation, inputs) if _is_plain(equation) else None
        if results is None:
            axes = [-1 if value.laned else None for value in inputs]
            if name == "custom_vmap_call":
                return _by_its_rule(equation, axes, [value.array for value in inputs])
            results = jax.vmap(redo, axes, -1)(*(value.array for value in inputs))
        own = _WORTH_STORING if name in _COSTLY else name in ELEMENTWISE
        cost = own + sum(value.cost for value in inputs)
        return [_Value(array, True, cost) for array in results]

    def direct(self, equation: Any, inputs: list[_Value]) -> list[Array] | None:
        """The results by a rule that moves no axis, or None if there is no such rule."""
        name, params, first = equation.primitive.name, equation.params, inputs[0].array
        shape = equation.outvars[0].aval.shape
        wide = (*shape, self.width)
        if name in ELEMENTWISE:
            return bind(equation, *(self.widen(value, shape) for value in inputs))
        if name in ("concatenate", "split", "rev", "stack", "unstack"):
            return bind(equation, *map(self.widen, inputs))
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [first.reshape(wide)]
        if name == "broadcast_in_dim":
            return [
                lax.broadcast_in_dim(first, wide, (*params["broadcast_dimensions"], len(shape)))
            ]
        if name == "transpose":
            return [lax.transpose(first, (*params["permutation"], len(shape)))]
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], self.width)
            return [lax.slice(first, starts, limits, strides)]
        if name == "pad" and not inputs[1].laned:
            return [lax.pad(first, inputs[1].array, (*params["padding_config"], (0, 0, 0)))]
        if name in _REDUCTIONS:
            if all(0 < first.shape[axis] <= _LONGEST_UNROLLED for axis in params["axes"]):
                return [_unrolled(_REDUCTIONS[name], first, params["axes"])]
            return bind(equation, first)
        if name == "dot_general":
            return self.dot(equation, inputs)
        if name == "while":
            return self.loop(params, inputs)
        if name == "cond" and not inputs[0].laned:
            branches = [
                lambda b=b: [self.widen(v) for v in self.run(b, inputs[1:])]
                for b in params["branches"]
            ]
            return lax.switch(first, branches)
        return None

    def loop(self, params: dict, inputs: list[_Value]) -> list[Array] | None:
        """A loop whose lanes end at different times."""
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def going(carry: list[_Value]) -> _Value:
            return self.run(params["cond_jaxpr"], inputs[:first] + carry)[0]

        def advance(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            flags, old = state
            new = self.run(
                params["body_jaxpr"], inputs[first:second] + [_Value(a, True) for a in old]
            )
            kept = [
                jnp.where(jnp.broadcast_to(flags, a.shape), self.widen(v), a)
                for v, a in zip(new, old, strict=True)
            ]
            return going([_Value(a, True) for a in kept]).array, kept

        flags = going(inputs[second:])
        if not flags.laned:
            return None
        start = (flags.array, [self.widen(value) for value in inputs[second:]])
        return lax.while_loop(lambda state: jnp.any(state[0]), advance, start)[1]

    def dot(self, equation: Any, inputs: list[_Value]) -> list[Array] | None:
        """A small product as multiplications and additions."""
        contracting, batch = equation.params["dimension_numbers"]
        out = equation.outvars[0].aval
        sizes = [equation.invars[0].aval.shape[axis] for axis in contracting[0]]
        if any(v.aval.dtype != out.dtype for v in equation.invars) or out.dtype.kind != "f":
            return None
        longest = _LONGEST_UNROLLED if all(value.laned for value in inputs) else _LONGEST_SHARED
        if not 0 < math.prod(sizes) <= longest or out.size > _LONGEST_SHARED**2:
            return None
        lead, factors = len(sizes) + len(batch[0]), []
        full, cursor = (*sizes, *out.shape, self.width), lead
        for value, summed, shared in zip(inputs, contracting, batch, strict=True):
            array = self.widen(value)
            free = [axis for axis in range(array.ndim - 1) if axis not in (*summed, *shared)]
            array = lax.transpose(array, (*summed, *shared, *free, array.ndim - 1))
            places = (*range(lead), *range(cursor, cursor + len(free)), len(full) - 1)
            factors.append(lax.broadcast_in_dim(array, full, places))
            cursor += len(free)
        return [_unrolled(lax.add, factors[0] * factors[1], range(len(sizes)))]


def _by_its_rule(equation: Any, axes: list, arrays: list) -> list[_Value]:
    """A result that the rule shares among the lanes stays shared, so that it can skip a branch."""

    def result(i: int) -> _Value:
        def one(*operands: Any) -> Array:
            return bind(equation, *operands)[i]

        try:
            return _Value(jax.vmap(one, axes, None)(*arrays), False)
        except ValueError:  # It differs from lane to lane.
            return _Value(jax.vmap(one, axes, -1)(*arrays), True)

    return [result(i) for i in range(len(equation.outvars))]


def _is_plain(equation: Any) -> bool:
    """Whether it maps arrays that hold something, of the ordinary dtypes, to such arrays."""
    avals = [v.aval for v in (*equation.invars, *equation.outvars)]
    ordinary = all(
        isinstance(getattr(aval, "dtype", None), np.dtype)
        and (aval.dtype.kind in "biu" or aval.dtype in (np.float32, np.float64))
        and aval.size > 0
        for aval in avals
    )
    return ordinary and bool(equation.outvars) and not equation.effects


def _reused(jaxpr: Any) -> set:
    """The variables whose entries are read more than once, or that another equation computes too.

    Each part of a split counts as a reader: its kernel may compute the whole operand.
    """
    reads: collections.Counter = collections.Counter()
    waves: dict[tuple, list] = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        joins = equation.primitive.name in ("concatenate", "stack")
        size = max((getattr(v.aval, "size", 0) for v in equation.outvars), default=0)
        for atom in equation.invars:
            if not isinstance(atom, Literal):
                spreads = not joins and getattr(atom.aval, "size", size) < size
                reads[atom] += len(equation.outvars) + spreads
                if equation.primitive.name in ("sin", "cos"):  # Each is in the other's derivative.
                    waves[equation.primitive, atom] += equation.outvars
    repeats = {atom for same in waves.values() if len(same) > 1 for atom in same}
    return repeats | {atom for atom, count in reads.items() if count > 1}


def _fenced(value: _Value) -> _Value:
    return value if value.cost < _WORTH_STORING else _Value(stored(value.array), True)


def _unrolled(combine: Callable, array: Array, axes: Sequence[int]) -> Array:
    """A long axis is first folded in blocks, so that `array` is sliced only a few times."""
    for axis in sorted(axes, reverse=True):
        left_over = []
        while (size := array.shape[axis]) > _MOST_SLICES:
            block = -(-size // _MOST_SLICES)
            ends = range(block, size + 1, block)
            blocks = [lax.slice_in_dim(array, end - block, end, axis=axis) for end in ends]
            if ends[-1] < size:
                left_over.append(
                    _unrolled(combine, lax.slice_in_dim(array, ends[-1], size, axis=axis), [axis])
                )
            array = stored(functools.reduce(combine, blocks))
        terms = [lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis])]
        array = functools.reduce(combine, terms + left_over)
    return array
