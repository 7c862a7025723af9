"""Tools for writing derivative rules."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.layout import PyTree, flatten


def with_forward_mode(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Give a function with only a VJP the JVP that is the transpose of that VJP."""
    wrapped = jax.custom_jvp(fn)

    def rule(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        def pullback(*primals: PyTree) -> tuple[list[Array], PyTree]:
            return flatten(jax.vjp(*moving_part(fn, primals, tangents)[:2])[1])

        # What the VJP saves may come from `fn` too, so it needs a forward mode of its own.
        saved, structure = pullback(*jax.lax.stop_gradient(primals))
        floats = with_forward_mode(lambda *p: list(filter(_is_float, pullback(*p)[0])))(*primals)
        pull = structure.unflatten([floats.pop(0) if _is_float(leaf) else leaf for leaf in saved])
        y = wrapped(*primals)
        push = jax.vjp(pull, jax.tree.map(jnp.zeros_like, y))[1]
        return y, push((moving_part(fn, primals, tangents)[2],))[0]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def moving_part(
    fn: Callable[..., PyTree], primals: tuple, tangents: tuple
) -> tuple[Callable[[list[Array]], PyTree], list[Array], list[Array]]:
    """`fn` as a function of the leaves whose tangent is not a symbolic zero, and those leaves."""
    leaves, structure = flatten(primals)
    directions = structure.flatten_up_to(tangents)
    moving = [
        i
        for i, direction in enumerate(directions)
        if not isinstance(direction, jax.custom_derivatives.SymbolicZero)
        and direction.dtype != jax.dtypes.float0
    ]

    def restricted(values: list[Array]) -> PyTree:
        replaced = dict(zip(moving, values, strict=True))
        return fn(*structure.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves)))

    return restricted, [leaves[i] for i in moving], [directions[i] for i in moving]
