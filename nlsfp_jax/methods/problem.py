"""The one problem that the engine solves: minimise p over C, on flat vectors."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.numerics import identity, largest
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.sets.base import Map, Projector


class Iterate(NamedTuple):
    """A point, and what one evaluation of F tells about it."""

    x: Array
    y: Array
    r: Array  # y − P_Q(y)
    p: Array
    g: Array  # the gradient of p

    @property
    def is_smooth(self) -> Array:
        return jnp.isfinite(self.p) & jnp.all(jnp.isfinite(self.g))


class Split(NamedTuple):
    """The parts of (4.1)-(4.2) other than C, on flat vectors. None is the zero operator."""

    A: Map
    Q: Projector
    f: Map | None
    g: Map | None


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise p(x) = ½‖weights · (F(x) − P_Q(F(x)))‖² over x in C.

    Attributes:
        F: The map, differentiable in forward mode, and in reverse mode if `reverse`.
        n, m: The sizes of x and F(x).
        tol: The violation allowed in each entry, before weighting.
        eps: The relative precision of F.
        weights: None for all ones. They are equal within each block of Q.
        forward, reverse: The modes in which the user's own code is differentiable.
        as_written: F without an added forward mode, if it has one.
        preconditioner: Maps (x, v) to an approximation of (JᵀJ)⁻¹v.
        split: The split variational inequality whose residual F is, if any.
        in_lanes: Whether it is stepped in a pool, where other kernels are the fastest.
    """

    F: Map
    C: Projector
    Q: Projector
    n: int
    m: int
    tol: Array
    eps: float
    weights: Array | None = None
    forward: bool = True
    reverse: bool = True
    as_written: Map | None = None
    preconditioner: Callable[[Array, Array], Array] | None = None
    split: Split | None = None
    in_lanes: bool = False

    @property
    def is_small(self) -> bool:
        return suits_dense(self.m, self.n)

    def weigh(self, v: Array) -> Array:
        return v if self.weights is None else self.weights * v

    def proximity(self, x: Array) -> Array:
        return jnp.sum(self.weigh(self.Q.residual(self.F(x))) ** 2) / 2

    def gradient(self, x: Array) -> Array:
        """∇p(x), in a form that can be differentiated again."""
        return self.measure(x, *self.pullback(x)).g

    def measure(self, x: Array, y: Array, pull: Map) -> Iterate:
        """The iterate at x, from y = F(x) and the product with the transposed Jacobian."""
        r = self.Q.residual(y)
        weighted = self.weigh(r)
        return Iterate(x, y, r, jnp.sum(weighted**2) / 2, pull(self.weigh(weighted)))

    def evaluate(self, x: Array) -> Iterate:
        return self.measure(x, *self.pullback(x, self.as_written))

    def pullback(self, x: Array, F: Map | None = None) -> tuple[Array, Map]:
        """F(x), and the product with the transposed Jacobian."""
        if not self.reverse:
            y, Jt = self.jacobian(x)
            return y, lambda v: Jt @ v
        y, pull = jax.vjp(F or self.F, x)
        return y, lambda v: pull(v)[0]

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """F(x) and the transposed Jacobian, by whichever mode is cheaper."""
        if self.reverse and (not self.forward or 2 * self.m < self.n):
            y, pull = self.pullback(x, self.as_written)
            return y, jax.vmap(pull, out_axes=1)(identity(y))

        return jax.vmap(lambda v: jax.jvp(self.F, (x,), (v,)), out_axes=(None, 0))(identity(x))

    def is_feasible(self, at: Iterate) -> Array:
        allowed = self.tol + 4 * self.eps * jnp.abs(at.y)
        return jnp.all((jnp.abs(at.r) <= allowed) & jnp.isfinite(at.y))

    def noise(self, at: Iterate) -> Array:
        """The rounding error in p: smaller changes of p cannot be observed."""
        size = at.p + jnp.sum(jnp.abs(self.weigh(at.r) * self.weigh(at.y)))
        return 4 * self.eps * (size + jnp.abs(at.g) @ jnp.abs(at.x) if self.C.blocks else size)

    def optimality(self, at: Iterate) -> Array:
        """The largest entry of x − P_C(x − ∇p), which is zero just where (3.4) holds."""
        return largest(self.C.residual(at.x - at.g) + at.g)

    def blocked(self, at: Iterate) -> Array:
        """The part of −∇p that the boundary of C holds back at x."""
        size = self.C.pool(jnp.abs(at.g))
        t = (
            self.eps**0.5
            * jnp.maximum(self.C.pool(jnp.abs(at.x)), 1e-3)
            / jnp.where(size > 0, size, 1)
        )
        return self.C.residual(at.x - t * at.g) / t
