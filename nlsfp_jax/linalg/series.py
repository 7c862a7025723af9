"""Neumann's series: −A⁻¹ is the sum of the powers of I + A, if those shrink.

They do where A is the Jacobian of g(z) − z and g contracts. A term then takes one product, and the
condition number is not squared. Each entry is judged by its own terms, so units do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import fori_loop, over_lanes, while_loop
from nlsfp_jax.linalg.krylov import most_products
from nlsfp_jax.linalg.numerics import epsilon, jitter

Map = Callable[[Array], Array]

# A sum ends at a term that is eps to these powers of those before it. A random vector nearly always
# has more than the second share along an eigenvector, and then shows one that does not shrink.
_NEGLIGIBLE, _VANISHED = 0.8, 0.5
# Terms may first grow by this factor. If they then shrink more slowly, CGLS is better.
_TRANSIENT, _SLOWEST = 10.0, 0.9
_TOGETHER = 3  # terms between tests, which cost more than a small product


class _Sum(NamedTuple):
    total: Array
    sizes: Array  # the sum of the magnitudes of those that were tested
    term: Array
    terms: Array


def contracts(product: Map, like: Array) -> Array:
    """Whether the powers of I + A soon vanish, so that A is not singular."""

    def keeps_pace(now: _Sum) -> Array:
        most = _TRANSIENT * _SLOWEST ** now.terms.astype(like.dtype)
        return now.term @ now.term <= like.size * most**2

    return _summed(product, jitter(0, like), epsilon(like) ** _VANISHED, keeps_pace)[1]


def solve(product: Map, b: Array) -> Array:
    """A⁻¹b, or NaN if the sum does not end."""
    total, ended = _summed(
        product,
        b,
        epsilon(b) ** _NEGLIGIBLE,
        lambda now: (now.terms < most_products(b)) & jnp.isfinite(jnp.sum(now.term)),
    )
    return jnp.where(ended, -total, jnp.nan)


def _summed(
    product: Map, b: Array, share: float, may_go_on: Callable[[_Sum], Array]
) -> tuple[Array, Array]:
    def has_ended(now: _Sum) -> Array:
        return jnp.max(jnp.abs(now.term) - share * now.sizes) <= 0

    def add(now: _Sum) -> _Sum:
        def one(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            term = both[1] + product(both[1])
            return both[0] + term, term

        total, term = fori_loop(_TOGETHER, one, (now.total, now.term))
        return _Sum(total, now.sizes + jnp.abs(term), term, now.terms + _TOGETHER)

    start = _Sum(b, jnp.abs(b), b, jnp.int32(0))
    # Further terms do a lane no harm, and cost less than holding it still.
    end = while_loop(lambda now: over_lanes(~has_ended(now) & may_go_on(now)), add, start)
    return end.total, has_ended(end) & jnp.isfinite(jnp.sum(end.total))
