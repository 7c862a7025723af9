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
    """`tangent(values, parameters, push)` gives the tangent of the values.

    A `rare` rule is skipped at run time unless some lane needs it. `holds(values, build, leaves)`
    may rule it out, where `build(leaves)` is the parameters, and `leaves` those that have tangents.
    """

    tangent: Callable[[PyTree, PyTree, Push], PyTree]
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
    rebuild, moving, directions = moving_part(lambda p: p, (parameters,), (tangents[2],))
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
        def gate(live: PyTree, dead: PyTree) -> PyTree:
            def one(a: Array, b: Array) -> Array:
                return jnp.where(on, a, b) if varying_axes(on) <= varying_axes(a) else a

            return jax.tree.map(one, live, dead)

        at, point = gate((values, moving), lax.stop_gradient((values, moving)))
        along = gate(directions, [0] * len(directions))

        def push(fn: Callable[[PyTree], PyTree]) -> PyTree:
            return jax.jvp(lambda leaves: fn(rebuild(leaves)), (point,), (along,))[1]

        with jax.default_matmul_precision("highest"):
            return gate(vary(rule.tangent(at, rebuild(point), push), axes), zeros)

    failed = ~functools.reduce(jnp.logical_or, applies)
    signal = sum(jnp.sum(poison(True, direction)) for direction in directions)
    total = jax.tree.map(
        lambda z: jnp.where(failed, poison(True, (z + signal).astype(z.dtype)), 0), zeros
    )
    for rule, on in zip(rules, applies, strict=True):
        branch = functools.partial(follow, rule, on)
        part = lax.cond(over_lanes(on), branch, lambda: zeros) if rule.rare else branch()
        total = jax.tree.map(jnp.add, total, part)
    return values, total


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def poison(bad: Any, tangent: Array) -> Array:
    """`tangent`, with NaN for its nonzero entries if `bad`. Its transpose does the same."""

    def spoil(_: object, t: Array) -> Array:
        return jnp.where(bad & (t != 0), jnp.nan, t)

    return lax.custom_linear_solve(lambda t: t, tangent, spoil, symmetric=True)
