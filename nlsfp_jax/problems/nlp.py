"""A minimisation problem on flat vectors."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import stored
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.numerics import identity, largest, norm
from nlsfp_jax.problems.derivatives import Derivatives
from nlsfp_jax.problems.hessian import KeptHessian
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.problems.range_space import RangeSpace
from nlsfp_jax.sparsity.choice import FEWEST_UNKNOWNS

_VECTORS = 8  # that a lane reads at each step of refinement, beside its factors


@dataclasses.dataclass(frozen=True)
class NLP:
    """A nonlinear programme: minimise `objective` over the feasible set of `problem`.

    Attributes:
        target: z, if the objective is ½‖x − z‖², whose Hessian is known.
        algebra: "dense", "sparse" or "matrix-free"; or "quasi-newton", for the search alone.
        is_quadratic: Whether F is affine and the objective quadratic, so that the model is exact.
        is_convex: Whether it is known to be convex, so that every KKT point is a minimum.
        gram: JJᵀ, if the range-space method serves.
        far: A size of x at which the search may only have run after an asymptote, if it can.
    """

    problem: Problem
    objective: Callable[[Array], Array]
    target: Array | None
    algebra: str
    is_quadratic: bool = False
    is_convex: bool = False
    gram: Array | None = None
    far: Array | None = None

    @property
    def is_linear_projection(self) -> bool:
        """Whether the Hessian of the Lagrangian is the identity."""
        return self.target is not None and self.is_quadratic

    @property
    def entries(self) -> int:
        """Roughly how many numbers a lane holds, to solve its dense KKT system."""
        n, m = self.problem.n, self.problem.m
        if self.gram is None:
            return (n + m) * n
        return int(np.sum(~self.problem.Q.equations(m))) ** 2 + _VECTORS * (n + m)

    @property
    def is_pooled(self) -> bool:
        """Dense lanes pause their inner loops, and call no host, which would take them singly."""
        return self.algebra == "dense" and self.problem.in_lanes

    @property
    def is_interior(self) -> bool:
        """Whether steps come from the host's interior-point method, which needs boxes.

        Newton's method on the penalties is quicker while the problem is small, or as strongly
        convex as a projection. But it takes thousands of steps on a large linear programme.
        """
        problem = self.problem
        large = self.algebra == "dense" and self.target is None and problem.n > FEWEST_UNKNOWNS
        return (large or self.algebra == "sparse") and problem.has_boxes and not self.is_pooled

    def slope(self, x: Array) -> Array:
        return jax.grad(self.objective)(x) if self.target is None else x - self.target

    def pull(self, x: Array, multipliers: Array) -> Array:
        return jax.vjp(self.problem.F, x)[1](multipliers)[0]

    def derivatives(
        self,
        at: Iterate,
        Jt: Array | None,
        weights: tuple[Array, Array],
        units: Array,
        kept: KeptHessian | None = None,
    ) -> Derivatives:
        """`weights` are those of the objective and of the outputs in the Lagrangian.

        A `kept` Hessian serves for scales and for the factorisation, and never for products.
        """
        problem, x = self.problem, at.x
        share, multipliers = weights
        hessian = jax.linearize(lambda x: share * self.slope(x) + self.pull(x, multipliers), x)[1]

        def raw(s: Array) -> Array:
            return units * hessian(units * s)

        def hvp(s: Array) -> Array:
            return jnp.nan_to_num(raw(s), posinf=0, neginf=0)

        if Jt is not None:
            if self.gram is not None:
                equations = problem.Q.equations(problem.m)
                return RangeSpace.of(Jt, self.gram, equations, share, units, jnp.ones_like(at.y))
            At = Jt * units[:, None]
            found = jax.vmap(raw)(identity(x)) if kept is None else kept.updated(hvp)
            H = jnp.nan_to_num(found, posinf=0, neginf=0)
            rows = problem.Q.block_max(norm(At, 0))
            return Derivatives(
                push=lambda s: s @ At,
                pull=lambda v: At @ v,
                hvp=(lambda s: H @ s) if kept is None else hvp,
                rows=rows,
                size=largest(H),
                Jt=At,
                H=H,
                is_finite=jnp.all(jnp.isfinite(found)),
            )
        jacobian = jax.linearize(problem.F, x)[1]

        def push(s: Array) -> Array:
            return problem.Q.mask_free(jacobian(units * s))

        transposed = jax.linear_transpose(push, x)
        rows = problem.Q.block_max(row_norms(push, x))
        return Derivatives(
            push=push,
            pull=lambda v: transposed(v)[0],
            hvp=hvp,
            rows=rows,
            size=largest(row_norms(hvp, x, 1)),
        )

    def linearise(
        self, x: Array, multipliers: Array, kept: KeptHessian | None = None
    ) -> tuple[Iterate, Derivatives]:
        """The iterate at x, and the derivatives there in the user's units."""
        problem, ones = self.problem, jnp.ones_like(x)
        if self.algebra != "dense":
            at = problem.evaluate(x)
            return at, self.derivatives(at, None, (ones[0], multipliers), ones)
        # An output with no multiplier needs no derivative. One that has, and lacks it, spoils g.
        y, Jt = map(stored, problem.jacobian(x))
        finite, r = jnp.isfinite(Jt), problem.Q.residual(y)
        Jt, broken = jnp.where(finite, Jt, 0), jnp.any(~jnp.all(finite, 0) & (multipliers != 0))
        at = Iterate(
            x=x, y=y, r=r, p=problem.merit(r), g=jnp.where(broken, jnp.nan, Jt @ r), size=y[:0]
        )
        return at, self.derivatives(at, Jt, (ones[0], multipliers), ones, kept)
