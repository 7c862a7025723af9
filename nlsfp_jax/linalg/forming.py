"""When to stop iterating with a matrix, and form it.

Conjugate gradients solve a well-conditioned system in a few products, and may never solve another.
So they get about the time of a factorisation, which keeps the total near that of the better way.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MOST_WORK, _MOST_ENTRIES = 2e10, 2e7  # (m + n)·n², and m·n
_TOGETHER = 32  # columns, whose products then multiply matrices, in bounded memory
# Rough estimates for a CPU: a factorisation does so many units of work while a product reads one
# number, and so many columns are formed in the time of one product.
_WORK_IN_A_READ, _COLUMNS_IN_A_PRODUCT = 12, 8
_FEWEST_READS = 30  # in a product, for each row and column


class Forming(NamedTuple):
    patience: int  # the products that take about as long as forming and factorising
    together: int | None

    @classmethod
    def of(cls, m: int, n: int, data: int, maps: bool) -> "Forming | None":
        """For products that read `data` numbers, and can be vectorised if `maps`.

        None if the matrix is too large.
        """
        work = (m + n) * n**2
        if work > _MOST_WORK or m * n > _MOST_ENTRIES:
            return None
        factorising = work // (_WORK_IN_A_READ * max(data, _FEWEST_READS * (m + n)))
        return cls(factorising + n // _COLUMNS_IN_A_PRODUCT, _TOGETHER if maps else None)

    def transposed(self, product: Callable[[Array], Array], like: Array) -> Array:
        """The transpose of the matrix whose `product` takes vectors `like` this."""
        places = jnp.arange(like.size, dtype=jnp.int32)
        return lax.map(
            lambda k: product(jnp.where(places == k, 1, jnp.zeros_like(like))),
            places,
            batch_size=self.together,
        )
