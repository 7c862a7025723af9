"""A dense Hessian that is costly to form, so that only the columns that are needed are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import fori_loop
from nlsfp_jax.linalg.numerics import jitter, norm
from nlsfp_jax.sets.base import Map

_UNCHANGED = 1e-3  # A Hessian this near to the true one gives the same scales and a good inverse.
_COLUMNS = 128  # at a time, which is enough for matrix products to run at full speed


class KeptHessian(NamedTuple):
    """That of an earlier point."""

    H: Array
    formed: Array  # its columns that are true
    free: Array  # those that are needed now, since no bound holds their variables

    @classmethod
    def none(cls, x: Array) -> "KeptHessian":
        no = jnp.zeros(x.size, bool)
        return cls(H=jnp.zeros((x.size, x.size), x.dtype), formed=no, free=no)

    def updated(self, hvp: Map) -> Array:
        """The matrix of `hvp`. Among the variables that are held it has only a rough diagonal."""
        diagonal, signs = jnp.abs(jnp.diagonal(self.H)), jitter(0, self.H[0])
        known = self.free & self.formed & (diagonal > 0)
        probe = jnp.where(known, signs * diagonal**-0.5, 0)
        image, rough = lax.map(hvp, jnp.stack([probe, jnp.where(self.free, 0, signs)]))
        allowed = _UNCHANGED * norm(self.H * probe[None], 1)
        known &= jnp.all(jnp.abs(image - self.H @ probe) <= allowed)

        H = _with_rows(hvp, self.free & ~known, self.H)
        among_held = jnp.where(jnp.eye(len(H), dtype=bool), jnp.abs(rough)[None], 0)
        return jnp.where(self.free[:, None], H, jnp.where(self.free[None], H.T, among_held))


def _with_rows(hvp: Map, wanted: Array, H: Array) -> Array:
    """H, with those rows formed anew."""
    n = len(H)
    order = jnp.nonzero(wanted, size=n + _COLUMNS, fill_value=n)[0]

    def form(k: Array, H: Array) -> Array:
        rows = lax.dynamic_slice(order, (k * _COLUMNS,), (_COLUMNS,))
        return H.at[rows].set(jax.vmap(hvp)(jax.nn.one_hot(rows, n, dtype=H.dtype)), mode="drop")

    return fori_loop(-(-jnp.sum(wanted) // _COLUMNS), form, H, wanted)
