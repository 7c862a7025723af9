"""Korpelevich's extragradient steps, which rescue a variational inequality from a false minimum.

The residual (4.3) has stationary points that are not solutions, even for a monotone operator.
These steps ignore it, and converge from any start if the operators are monotone and F is linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import fori_loop
from nlsfp_jax.linalg.numerics import divide, norm
from nlsfp_jax.problems.problem import Split
from nlsfp_jax.sets.base import Map, Projector

_SAFE = 0.9  # A step t must keep t‖T(v) − T(w)‖ below this share of ‖v − w‖.
_AIM = 0.7
_MOST_GROWTH = 2.0


class Extragradient(NamedTuple):
    """The unknowns (x, y, ν) of the lifted inequality, where ν is the multiplier of y = F(x)."""

    v: Array
    t: Array

    @classmethod
    def begin(cls, split: Split, x: Array) -> "Extragradient":
        if _is_plain(split):
            return cls(x, jnp.zeros((), x.dtype))
        y = split.Q.project(split.A(x))
        return cls(jnp.concatenate([x, y, jnp.zeros_like(y)]), jnp.zeros((), x.dtype))


def extragradient_steps(
    split: Split, C: Projector, n: int, state: Extragradient, steps: Array
) -> Extragradient:
    """Take `steps` more steps. The first n entries of the result lie in C."""
    operator, project = _lifted(split, C, n)

    def advance(_: Array, state: Extragradient) -> Extragradient:
        v, push = state.v, operator(state.v)
        t = jnp.where(state.t > 0, state.t, divide(jnp.where(norm(v) > 0, norm(v), 1), norm(push)))
        ahead = project(v - t * push)
        later = operator(ahead)
        limit = norm(ahead - v) / norm(later - push)
        moved = project(v - t * later)
        good = ~(t > _SAFE * limit) & jnp.all(jnp.isfinite(moved + later))
        following = jnp.where(limit > 0, jnp.minimum(_AIM * limit, _MOST_GROWTH * t), t / 4)
        return Extragradient(jnp.where(good, moved, v), following)

    return fori_loop(steps, advance, state)


def _is_plain(split: Split) -> bool:
    return split.g is None and split.Q.is_whole


def _lifted(split: Split, C: Projector, n: int) -> tuple[Map, Map]:
    """One monotone inequality that every solution of the split one solves, and its projection."""
    A, Q, f, g = split
    f, g = f or jnp.zeros_like, g or jnp.zeros_like
    if _is_plain(split):
        return f, C.project

    def parts(v: Array) -> list[Array]:
        return jnp.split(v, [n, (v.size + n) // 2])

    def operator(v: Array) -> Array:
        x, y, multiplier = parts(v)
        image, pull = jax.vjp(A, x)
        return jnp.concatenate([f(x) + pull(multiplier)[0], g(y) - multiplier, y - image])

    def project(v: Array) -> Array:
        x, y, multiplier = parts(v)
        return jnp.concatenate([C.project(x), Q.project(y), multiplier])

    return operator, project
