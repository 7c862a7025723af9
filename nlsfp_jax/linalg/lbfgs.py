"""The limited-memory BFGS matrix, in the compact form of Byrd, Nocedal and Schnabel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import select
from nlsfp_jax.linalg.numerics import divide, epsilon, norm

PAIRS = 10


class Compact(NamedTuple):
    """B = δ(I − Wᵀ·middle·W)."""

    delta: Array
    W: Array
    middle: Array

    def times(self, s: Array) -> Array:
        return self.delta * (s - (self.middle @ (self.W @ s)) @ self.W)


class Pairs(NamedTuple):
    """Unit steps and the changes of the gradient along them, oldest first; unused rows are 0."""

    S: Array
    Y: Array

    @classmethod
    def none(cls, x: Array) -> "Pairs":
        return cls(*jnp.zeros((2, PAIRS, x.size), x.dtype))

    def with_pair(self, step: Array, change: Array, wanted: Array) -> "Pairs":
        """A pair that shows no positive curvature is left out."""
        s, y = divide(step, norm(step)), divide(change, norm(step))
        y = jnp.where(s == 0, 0, y)  # Learn the Hessian on the face, not across fixed variables.
        longer = Pairs(jnp.vstack([self.S[1:], s]), jnp.vstack([self.Y[1:], y]))
        return select(wanted & (s @ y > epsilon(s) ** 0.5 * norm(y)), longer, self)

    def compact(self, first: Array) -> Compact:
        """`first` is the curvature to assume while there is no pair."""
        S, Y = self
        delta = jnp.where(S[-1] @ Y[-1] > 0, divide(Y[-1] @ Y[-1], S[-1] @ Y[-1]), first)
        W = jnp.vstack([S, divide(Y, delta)])
        products = lax.map(lambda s: W @ s, S)  # XLA is slow at one product of such flat matrices.
        overlaps = products[:, PAIRS:]
        unused = jnp.diag(jnp.diagonal(overlaps) == 0).astype(S.dtype)
        lower, diagonal = jnp.tril(overlaps, -1), jnp.diag(jnp.diagonal(overlaps))
        M = jnp.block([[products[:, :PAIRS] + unused, lower], [lower.T, -diagonal - unused]])
        return Compact(delta, W, jnp.nan_to_num(jnp.linalg.inv(M), posinf=0, neginf=0))
