"""Gives values that were found without derivatives the derivatives of a rule."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import over_lanes, vary, varying_axes
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.tracing.modes import moving_part

# Maps a function of the parameters to its derivative along their tangent.
Push = Callable[[Callable[[PyTree], PyTree]], PyTree]


class Rule(NamedTuple):
    """`tangent(values, parameters, push, needed)` gives the tangent of the values, if `needed`.

    A `rare` rule is skipped at run time unless some lane needs it. `holds(values, build, leaves)`
    may rule it out, where `build(leaves)` is the parameters, and `leaves` those that have tangents.
    """

    tangent: Callable[[PyTree, PyTree, Push, Array], PyTree]
    rare: bool = False
    holds: Callable[[PyTree, Callable, list[Array]], Array] | None = None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(
    rules: tuple[Rule, ...], applies: tuple[Array, ...], values: PyTree, parameters: PyTree
) -> PyTree:
    """`values`, differentiable in `parameters` to any order by the one rule that applies.

    Where none does, the derivative is NaN if it is used, and zero if it is masked out.
    """
    return values


def _attach_jvp(rules: tuple[Rule, ...], primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    applies, _, parameters = primals
    values = attach(rules, *primals)

    def moved(tree: PyTree) -> tuple[Callable, list[Array], list[Array]]:
        return moving_part(lambda p: p, (tree,), (tangents[2],))

    rebuild, moving, directions = moved(parameters)
    fixed = (
        lax.stop_gradient(values),
        lambda v: lax.stop_gradient(rebuild(v)),
        lax.stop_gradient(moving),
    )
    sure: dict[Any, Array] = {
        holds: holds(*fixed) for holds in {rule.holds for rule in rules} if holds
    }
    applies = [on & sure.get(rule.holds, True) for rule, on in zip(rules, applies, strict=True)]
    axes = varying_axes(values)
    zeros = vary(jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), values), axes)

    def follow(rule: Rule, on: Array) -> PyTree:
        # A lane where the rule is off may hold NaN, which no derivative may carry out of it.
        flags, stand_ins = _stand_ins(on, lax.stop_gradient((values, parameters)))
        at, usable = jax.tree.map(_gated, flags, (values, parameters), stand_ins)
        (rebuild, point, _), live = moved(usable), moved(flags[1])[1]
        along = [_gated(flag, d, 0) for flag, d in zip(live, directions, strict=True)]

        def push(fn: Callable[[PyTree], PyTree]) -> PyTree:
            return jax.jvp(lambda leaves: fn(rebuild(leaves)), (point,), (along,))[1]

        with jax.default_matmul_precision("highest"):
            found = vary(rule.tangent(at, usable, push, on), axes)
        return jax.tree.map(functools.partial(_gated, on), found, zeros)

    failed = ~functools.reduce(jnp.logical_or, applies)
    signal = sum(jnp.sum(poison(True, direction)) for direction in directions)
    total = jax.tree.map(
        lambda z: jnp.where(failed, poison(True, (z + signal).astype(z.dtype)), 0), zeros
    )
    for rule, on in zip(rules, applies, strict=True):
        branch = functools.partial(follow, rule, on)
        if rule.rare:  # Without a checkpoint, reverse mode fills its residuals even if it is off.
            part = lax.cond(
                over_lanes(on), jax.checkpoint(branch, prevent_cse=False), lambda: zeros
            )
        else:
            part = branch()
        total = jax.tree.map(jnp.add, total, part)
    return values, total


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _gated(on: Array, live: Array, dead: Any) -> Array:
    moves = jnp.issubdtype(jnp.result_type(live), jnp.inexact)
    if not moves or not varying_axes(on) <= varying_axes(live):
        return live
    return jnp.where(on, live, dead)


@jax.custom_batching.custom_vmap
def _stand_ins(on: Array, tree: PyTree) -> tuple[PyTree, PyTree]:
    """For each leaf, whether it is in use, and a value for it if it is not.

    Under `vmap` those are the values of a lane that is `on`. Then every lane is finite, so a leaf
    that all of them share needs no guard, and no copy, for each.
    """
    return jax.tree.map(lambda _: on, tree), tree


@_stand_ins.def_vmap
def _stand_ins_of_lanes(size: Any, batched: list, on: Array, tree: PyTree) -> tuple[tuple, tuple]:
    unmarked = jax.tree.map(lambda _: False, tree)
    if not batched[0]:
        return _stand_ins(on, tree), (unmarked, batched[1])
    places = jnp.where(on, jnp.arange(size, dtype=jnp.int32), jnp.int32(size))
    chosen = places == jnp.min(places, initial=jnp.iinfo(jnp.int32).max)

    def replaced(mark: bool, leaf: Array) -> Array:
        if not mark or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        shape = (size,) + (1,) * (leaf.ndim - 1)
        good = jnp.sum(jnp.where((on & chosen).reshape(shape), leaf, 0), axis=0, keepdims=True)
        return jnp.where(on.reshape(shape), leaf, good)

    flags, tree = _stand_ins(jnp.any(on), jax.tree.map(replaced, batched[1], tree))
    flags = jax.tree.map(lambda mark, flag: flag & on if mark else flag, batched[1], flags)
    return (flags, tree), (batched[1], batched[1])


def poison(bad: Any, tangent: Array) -> Array:
    """`tangent`, with NaN for its nonzero entries if `bad`. Its transpose does the same."""

    def spoil(_: object, t: Array) -> Array:
        return jnp.where(bad & (t != 0), jnp.nan, t)

    return lax.custom_linear_solve(lambda t: t, tangent, spoil, symmetric=True)
