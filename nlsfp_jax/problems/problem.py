"""The one problem that the engine solves: minimise p over C, on flat vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import stored
from nlsfp_jax.linalg.dense import FEW_COLUMNS, suits_dense
from nlsfp_jax.linalg.forming import Forming
from nlsfp_jax.linalg.krylov import abs_product
from nlsfp_jax.linalg.numerics import identity, largest
from nlsfp_jax.sets.base import Map, Projector
from nlsfp_jax.tracing.guards import is_moderate


class Iterate(NamedTuple):
    """A point, and what one evaluation of F tells about it."""

    x: Array
    y: Array
    r: Array  # y − P_Q(y)
    p: Array
    g: Array  # the gradient of p
    size: Array  # |J||x|, the scale of each output; zero where it was not measured

    def unsized(self) -> "Iterate":
        """Only the test of a new point needs the scales, so they are not kept."""
        return self._replace(size=self.size[:0])

    @property
    def is_smooth(self) -> Array:
        return jnp.isfinite(self.p + jnp.sum(self.g * self.g))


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
        F: The map, differentiable in both modes.
        native: The same, but only in the modes, `forward` and `reverse`, of the user's code.
        raw: The same as `native`, with infinite derivatives left as they are.
        n, m: The sizes of x and F(x).
        tol: The violation allowed in each entry, before weighting. None asks for the default rule.
        x_eps, y_eps: The relative precision of each entry of x and of F(x).
        weights: None for all ones. They are equal within each block of Q.
        preconditioner: Maps (x, v) to an approximation of (JᵀJ)⁻¹v.
        split: The split variational inequality whose residual F is, if any.
        sparsity: The pattern of J, if it is worth factorising.
        forming: When a large J is formed after all, if it may be.
        has_rules: Whether F or the objective may have derivative rules of its own.
        has_guards: Whether they take roots, powers or logarithms, which may be singular.
        is_affine: Whether F is known to be affine.
        iterative: Whether to form no J, unless it is tiny.
        in_lanes: Whether it is one of a batch that is solved side by side.
        representable: Rounds each entry of x to the precision in which the user holds it.
    """

    F: Map
    native: Map
    raw: Map
    C: Projector
    Q: Projector
    n: int
    m: int
    tol: Array | None
    x_eps: Any
    y_eps: Any
    weights: Array | None = None
    forward: bool = True
    reverse: bool = True
    preconditioner: Callable[[Array, Array], Array] | None = None
    split: Split | None = None
    sparsity: Any = None
    forming: Forming | None = None
    has_rules: bool = True
    has_guards: bool = False
    is_affine: bool = False
    iterative: bool = False
    in_lanes: bool = False
    representable: Map = lambda x: x

    @property
    def eps(self) -> float:
        """The relative rounding error of the coarsest float that goes into or comes out of F."""
        return float(max(self.x_eps.max(), self.y_eps.max()))

    @property
    def has_boxes(self) -> bool:
        return self.C.is_box and self.Q.is_box

    @property
    def has_matrices(self) -> bool:
        return bool(self.C.matrices or self.Q.matrices)

    @property
    def is_conic(self) -> bool:
        """Whether both sets have a conic form."""
        return self.C.pieces is not None and self.Q.pieces is not None

    @property
    def is_convex(self) -> bool:
        """Whether p is known to be convex, so that every stationary point is a global minimum."""
        return self.is_affine and self.is_conic

    @property
    def is_small(self) -> bool:
        return self.n <= FEW_COLUMNS if self.iterative else suits_dense(self.m, self.n)

    @property
    def probed(self) -> Map:
        """F, in the cheapest form that has a forward derivative."""
        return self.native if self.forward else self.F

    def weigh(self, v: Array) -> Array:
        """`v`, a vector like y or a stack of them, times the weights."""
        return v if self.weights is None else jnp.broadcast_to(self.weights, v.shape) * v

    def reweighted(self, factors: Array) -> "Problem":
        return dataclasses.replace(self, weights=self.weigh(jnp.broadcast_to(factors, (self.m,))))

    def merit(self, r: Array) -> Array:
        """p, from the residual."""
        return jnp.sum(self.weigh(r) ** 2) / 2

    def proximity(self, x: Array) -> Array:
        return self.merit(self.Q.residual(self.F(x)))

    def gradient(self, x: Array) -> Array:
        """∇p(x), in a form that can be differentiated again."""
        y, pull = jax.vjp(self.F, x)
        return self._measure(x, y, lambda v: pull(v)[0]).g

    def evaluate(self, x: Array) -> Iterate:
        if not self.reverse:
            return self.linearise(x)[0]
        y, pull = jax.vjp(self.native, x)
        return self._measure(x, y, lambda v: pull(v)[0])

    def linearise(self, x: Array) -> tuple[Iterate, Array]:
        """The iterate at x and the transposed Jacobian, less the entries that do not exist.

        An output that is satisfied needs no derivative. One that is violated may do without too,
        so long as there is another to steer by.
        """
        y, Jt = map(stored, self.jacobian(x))
        needed = (self.Q.residual(y) != 0)[None]
        steers = jnp.any(needed & ~jnp.isnan(jnp.sum(Jt, axis=0, keepdims=True)))
        needed &= ~(steers & jnp.isnan(Jt))
        Jt = jnp.where(needed | is_moderate(Jt), Jt, 0)
        at = self._measure(x, y, lambda v: Jt @ v)
        return at._replace(size=self.graded(x) @ jnp.abs(Jt)), Jt

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """F(x) and the transposed Jacobian, by whichever mode is cheaper."""
        if self.reverse and (not self.forward or 2 * self.m < self.n):
            y, pull = jax.vjp(self.native, x)
            return y, jax.vmap(pull, out_axes=1)(identity(y))[0]
        y, Jt = jax.vmap(lambda v: jax.jvp(self.native, (x,), (v,)))(identity(x))
        return y[0], Jt  # A ref in F gives even y a copy for each direction.

    def inside(self, x: Array) -> Array:
        """Where to take derivatives: just off the bounds, if they may be singular there."""
        return self.C.off_bounds(x) if self.has_guards else x

    def scales(self, x: Array, sizes: Array | None = None) -> Array:
        """An estimate of |J||x|: how far each output moves when x does in proportion.

        `sizes` stands in for |x|.
        """
        F, sizes = self.probed, jnp.abs(x) if sizes is None else sizes
        return abs_product(lambda v: self.Q.mask_free(jax.jvp(F, (x,), (v,))[1]), sizes, few=True)

    def graded(self, x: Array) -> Array:
        """|x|, enlarged where an entry is held more coarsely than others."""
        return jnp.abs(x) * (self.x_eps / self.x_eps.min()) if self.x_eps.ndim else jnp.abs(x)

    def _measure(self, x: Array, y: Array, pull: Map) -> Iterate:
        r = self.Q.residual(y)
        return Iterate(
            x=x,
            y=y,
            r=r,
            p=self.merit(r),
            g=pull(self.weigh(self.weigh(r))),
            size=jnp.zeros_like(y),
        )

    def noise(self, at: Iterate) -> Array:
        """The rounding error in p: smaller changes of p cannot be observed."""
        terms = jnp.abs(self.weigh(at.r) * self.weigh(self.Q.mask_free(at.y)))
        noise = self.eps * at.p + jnp.sum(self.y_eps * terms)
        return 4 * (noise + self.eps * jnp.abs(at.g) @ jnp.abs(at.x) if self.C.blocks else noise)

    def optimality(self, at: Iterate) -> Array:
        """The largest entry of x − P_C(x − ∇p), which is zero just where (3.4) holds."""
        share = self.C.allowed_share(at.g)
        return largest(self.C.residual(at.x - share * at.g) / share + at.g)

    def blocked(self, at: Iterate) -> Array:
        """The part of −∇p that the boundary of C holds back at x."""
        if self.C.is_box:
            return jnp.where(self.C.holds_back(at.x, -at.g), -at.g, 0)
        size = self.C.block_max(jnp.abs(at.g))
        distance = self.eps**0.5 * jnp.maximum(self.C.block_max(jnp.abs(at.x)), 1e-3)
        t = distance * self.C.allowed_share(distance) / jnp.where(size > 0, size, 1)
        return self.C.residual(at.x - t * at.g) / t
