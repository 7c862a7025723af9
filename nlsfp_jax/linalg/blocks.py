"""Groups of entries of a flat vector, all of one size."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """Each row of `index` lists the entries of one block."""

    index: np.ndarray

    @classmethod
    def whole(cls, size: int) -> "Blocks":
        return cls(np.arange(size, dtype=np.int32)[None])

    def moved(self, places: np.ndarray) -> "Blocks":
        """The blocks within a longer vector, once for each row of `places`.

        That row holds the new place of each entry.
        """
        return Blocks(places[:, self.index].reshape(-1, self.index.shape[1]))

    @functools.cached_property
    def _run(self) -> slice | None:
        """The entries, if they follow one another. Then they need no gather."""
        flat = self.index.ravel()
        return slice(int(flat[0]), int(flat[-1]) + 1) if np.all(np.diff(flat) == 1) else None

    def take(self, v: Array) -> Array:
        return v[self.index] if self._run is None else v[self._run].reshape(self.index.shape)

    @property
    def order(self) -> int:
        """Of each block, if it is a square matrix."""
        return math.isqrt(self.index.shape[1])

    def matrices(self, v: Array) -> Array:
        return self.take(v).reshape(-1, self.order, self.order)

    def put(self, v: Array, values: Array) -> Array:
        """`values` has an entry for each block, which is a number, a row or a matrix."""
        values = values.reshape(len(values), math.prod(values.shape[1:]))
        values = jnp.broadcast_to(values, self.index.shape)
        if self._run is None:
            return v.at[self.index].set(values)
        return jnp.concatenate([v[: self._run.start], values.ravel(), v[self._run.stop :]])
