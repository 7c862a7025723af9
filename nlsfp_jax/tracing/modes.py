"""Both modes of differentiation, to any order, for a function that offers only one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.trees import PyTree, flatten

# Differentiates a scalar function of a list of arrays, to see whether JAX can.
Attempt = Callable[[Callable[[list[Array]], Array], list[Array]], PyTree]


def try_forward(fn: Callable, point: list[Array]) -> PyTree:
    """JAX objects to the JVP of a `custom_vjp` only when that is batched or lowered."""
    return jax.vmap(lambda v: jax.jvp(fn, (point,), (v,))[1])([leaf[None] for leaf in point])


def try_reverse(fn: Callable, point: list[Array]) -> PyTree:
    return jax.grad(fn)(point)


def try_transposed_vjp(fn: Callable, point: list[Array]) -> PyTree:
    """Whether `with_forward_mode` gives second derivatives."""
    return try_forward(jax.grad(with_forward_mode(fn)), point)


def with_forward_mode(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Give a function with only a VJP the JVP that is the transpose of that VJP."""
    wrapped = jax.custom_jvp(fn)

    def rule(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        def pullback(*primals: PyTree) -> tuple[list[Array], PyTree]:
            return flatten(jax.vjp(*moving_part(fn, primals, tangents)[:2])[1])

        # What the VJP saves may come from `fn` too, so it needs a forward mode of its own.
        saved, structure = pullback(*lax.stop_gradient(primals))
        floats = with_forward_mode(lambda *p: list(filter(_is_float, pullback(*p)[0])))(*primals)
        pull = structure.unflatten([floats.pop(0) if _is_float(leaf) else leaf for leaf in saved])
        y = wrapped(*primals)
        push = jax.vjp(pull, jax.tree.map(jnp.zeros_like, y))[1]
        return y, push((moving_part(fn, primals, tangents)[2],))[0]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_dense_jacobian(fn: Callable[..., Array], forward: bool) -> Callable[..., Array]:
    """Give a function a JVP that multiplies by its whole Jacobian, and so can be transposed.

    The Jacobian comes from the one mode that `fn` has. Forward mode can be repeated; what only
    has a reverse mode gets its second derivatives from differences of the first.
    """
    wrapped = jax.custom_jvp(fn)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        def jacobian(*point: PyTree) -> Array:
            return _jacobian(fn, point, tangents, forward)

        if forward:
            matrix = with_dense_jacobian(jacobian, forward)(*primals)
        else:
            matrix = _with_differences(jacobian, fn, tangents)(*primals)
        direction = _joined(moving_part(fn, primals, tangents)[2], matrix)
        return wrapped(*primals), jnp.matmul(matrix, direction, precision="highest")

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_differences(jacobian: Callable, fn: Callable, first: tuple) -> Callable[..., Array]:
    """Derivatives commute, so differences run along the `first` variables, which are few."""
    wrapped = jax.custom_jvp(jacobian)

    def rule(primals: tuple, second: tuple) -> tuple[Array, Array]:
        matrix = wrapped(*primals)
        inner, leaves, _ = moving_part(lambda *p: _jacobian(fn, p, second, False), primals, first)
        point = _joined(leaves, matrix)
        steps = jnp.finfo(point.dtype).eps ** (1 / 3) * jnp.where(point == 0, 1, jnp.abs(point))
        shifts = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
        ahead, behind = jnp.split(lax.map(lambda s: inner(_parted(point + s, leaves)), shifts), 2)
        slopes = (ahead - behind) / (2 * steps[:, None, None])
        direction = _joined(moving_part(fn, primals, second)[2], matrix)
        return matrix, jnp.matmul(slopes, direction, precision="highest").T

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _jacobian(fn: Callable, primals: tuple, tangents: tuple, forward: bool) -> Array:
    restricted, leaves, _ = moving_part(fn, primals, tangents)
    blocks = (jax.jacfwd if forward else jax.jacrev)(restricted)(leaves)
    pairs = zip(blocks, leaves, strict=True)
    flat = [b.reshape(*b.shape[: b.ndim - jnp.ndim(v)], jnp.size(v)) for b, v in pairs]
    return jnp.concatenate([block.astype(primals[0].dtype) for block in flat], axis=-1)


def _joined(leaves: list[Array], like: Array) -> Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(like.dtype) for leaf in leaves])


def _parted(flat: Array, like: list[Array]) -> list[Array]:
    parts = lax.split(flat, [jnp.size(leaf) for leaf in like])
    pairs = zip(parts, like, strict=True)
    return [part.reshape(jnp.shape(v)).astype(jnp.result_type(v)) for part, v in pairs]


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
