"""Small numerical helpers that stay finite, in value and derivative, at zero.

A solve calls some of them hundreds of times. Those are jitted, so that each is traced once.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nlsfp_jax.control.loops import vary, varying_axes


def epsilon(like: Array | np.dtype) -> float:
    return float(jnp.finfo(like).eps)


def share_of_digits(like: Array) -> float:
    """Its precision in digits, relative to that of float64."""
    return jnp.finfo(like).nmant / jnp.finfo(jnp.float64).nmant


def tiny(like: Array) -> float:
    return float(jnp.finfo(like).tiny)


@functools.partial(jax.jit, static_argnames="axis")
def norm(v: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with derivative zero at the origin."""
    if axis is None and v.size == 1:
        return jnp.abs(v * jnp.abs(jnp.sign(v))).reshape(())
    square = jnp.sum(v * v, axis)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def safe_norm(v: Array) -> Array:
    """The Euclidean norm, even where its square is out of range."""
    top = jnp.max(jnp.abs(v))
    return top if v.size == 1 else top * jnp.sqrt(jnp.sum((v * divide(1, top)) ** 2))


@jax.jit
def largest(v: Array) -> Array:
    """The largest magnitude in `v`, or NaN if it holds one."""
    return jnp.max(jnp.abs(v), initial=0) + jnp.sum(jnp.where(jnp.isnan(v), v, 0))


@jax.jit
def divide(a: ArrayLike, b: Array) -> Array:
    """a / b, and zero where b is zero."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def scramble(bits: Array) -> Array:
    """An integer hash in which every input bit affects every output bit."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


@functools.partial(jax.jit, static_argnames=("size", "dtype"))
def uniform(seed: ArrayLike, size: int, dtype: np.dtype) -> Array:
    """Pseudo-random numbers in (0, 1), far cheaper to compile and run than `jax.random`."""
    counter = jnp.arange(1, size + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B9)
    bits = scramble(scramble(jnp.asarray(seed).astype(jnp.uint32)) + counter)
    return ((bits >> 9).astype(jnp.int32).astype(dtype) + 0.5) / 2**23


def jitter(seed: ArrayLike, like: Array) -> Array:
    """A pseudo-random vector with entries of either sign and magnitude in (1/2, 1)."""
    centred = uniform(seed, like.size, like.dtype) - 0.5
    return vary(centred + 0.5 * jnp.sign(centred), varying_axes(like))


def identity(like: Array) -> Array:
    """The identity matrix, with rows that are valid tangents of `like`."""
    return vary(jnp.eye(like.size, dtype=like.dtype), varying_axes(like))
