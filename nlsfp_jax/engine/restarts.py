"""Further starts, drawn in C."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import scramble, uniform
from nlsfp_jax.sets.base import DRAW_ROWS, Projector


class Restarts(NamedTuple):
    most: Array
    seed: Array

    @classmethod
    def of(cls, most: Array, key: Array) -> "Restarts":
        return cls(most, jax.random.bits(key, dtype=jnp.uint32))

    def for_each(self, size: int) -> "Restarts":
        """With a seed for each problem of a batch, which is the same on any mesh."""
        return self._replace(seed=scramble(self.seed + jnp.arange(size, dtype=jnp.uint32)))

    def draw(self, C: Projector, like: Array, number: Array) -> Array:
        """That start. Where C is unbounded, it lies about `like`."""
        numbers = uniform(self.seed + number.astype(jnp.uint32), DRAW_ROWS * like.size, like.dtype)
        return C.draw(numbers.reshape(DRAW_ROWS, -1), like)
