"""The derivatives of a minimisation problem at one point: dense, sparse or as products."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import stored
from nlsfp_jax.linalg.dense import cholesky, cholesky_solve
from nlsfp_jax.linalg.equilibration import Norms
from nlsfp_jax.linalg.krylov import Truncated, reach_of_rows, row_norms, truncated_cg
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, largest, norm
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sets.base import Map, Projector
from nlsfp_jax.sparsity.choice import FEWEST_UNKNOWNS

Inverse = Callable[[Array, Array], tuple[Array, Array]]

_MOST_PRODUCTS = 5000  # in one solve by conjugate gradients


@dataclasses.dataclass(frozen=True)
class NLP:
    """A nonlinear programme: minimise `objective` over the feasible set of `problem`.

    Attributes:
        target: z, if the objective is ½‖x − z‖², whose Hessian is known.
        algebra: "dense", "sparse" or "matrix-free"; or "quasi-newton", for the search alone.
        is_quadratic: Whether F is affine and the objective quadratic, so that the model is exact.
    """

    problem: Problem
    objective: Callable[[Array], Array]
    target: Array | None
    algebra: str
    is_quadratic: bool = False

    @property
    def is_linear_projection(self) -> bool:
        """Whether the Hessian of the Lagrangian is the identity."""
        return self.target is not None and self.is_quadratic

    @property
    def is_interior(self) -> bool:
        """Whether steps come from the host's interior-point method, which needs boxes.

        Newton's method on the penalties is quicker while the problem is small, or as strongly
        convex as a projection. But it takes thousands of steps on a large linear programme.
        """
        problem = self.problem
        large = self.algebra == "dense" and self.target is None and problem.n > FEWEST_UNKNOWNS
        return (large or self.algebra == "sparse") and problem.has_boxes

    def slope(self, x: Array) -> Array:
        return jax.grad(self.objective)(x) if self.target is None else x - self.target

    def pull(self, x: Array, multipliers: Array) -> Array:
        return jax.vjp(self.problem.F, x)[1](multipliers)[0]


class Penalty(NamedTuple):
    """The Hessians of the penalties for leaving C and Q."""

    on_x: Map
    on_y: Map
    resolvent: Map | None = None  # near (I + on_x)⁻¹, if that is known


@dataclasses.dataclass(frozen=True)
class Derivatives:
    """J and the Hessian H of the Lagrangian, in the variables x / units.

    Attributes:
        push, pull, hvp: Products with J, Jᵀ and H.
        Jt, H: The matrices, if they are held.
        rows: The norms of the rows of J, equal within each block of Q.
        size: The size of H.
    """

    push: Map
    pull: Map
    hvp: Map
    rows: Array
    size: Array
    Jt: Array | None = None
    H: Array | None = None

    @classmethod
    def at(
        cls, nlp: NLP, at: Iterate, Jt: Array | None, weights: tuple[Array, Array], units: Array
    ) -> "Derivatives":
        """`weights` are those of the objective and of the outputs in the Lagrangian."""
        problem, x = nlp.problem, at.x
        share, multipliers = weights
        hessian = jax.linearize(lambda x: share * nlp.slope(x) + nlp.pull(x, multipliers), x)[1]

        def hvp(s: Array) -> Array:
            return jnp.nan_to_num(units * hessian(units * s), posinf=0, neginf=0)

        if Jt is not None:
            At, known = Jt * units[:, None], nlp.is_linear_projection
            H = identity(x) * (share * units**2)[None] if known else jax.vmap(hvp)(identity(x))
            rows = problem.Q.block_max(norm(At, 0))
            return cls(
                push=lambda s: s @ At,
                pull=lambda v: At @ v,
                hvp=lambda s: H @ s,
                rows=rows,
                size=largest(H),
                Jt=At,
                H=H,
            )
        jacobian = jax.linearize(problem.F, x)[1]

        def push(s: Array) -> Array:
            return problem.Q.mask_free(jacobian(units * s))

        transposed = jax.linear_transpose(push, x)
        rows = problem.Q.block_max(row_norms(push, x))
        return cls(
            push=push,
            pull=lambda v: transposed(v)[0],
            hvp=hvp,
            rows=rows,
            size=largest(row_norms(hvp, x, 1)),
        )

    @classmethod
    def plain(cls, nlp: NLP, x: Array, multipliers: Array) -> tuple[Iterate, "Derivatives"]:
        """The iterate at x, and the derivatives there in the user's units."""
        problem, ones = nlp.problem, jnp.ones_like(x)
        if nlp.algebra != "dense":
            at = problem.evaluate(x)
            return at, cls.at(nlp, at, None, (ones[0], multipliers), ones)
        # An output with no multiplier needs no derivative. One that has, and lacks it, spoils g.
        y, Jt = map(stored, problem.jacobian(x))
        finite, r = jnp.isfinite(Jt), problem.Q.residual(y)
        Jt, broken = jnp.where(finite, Jt, 0), jnp.any(~jnp.all(finite, 0) & (multipliers != 0))
        at = Iterate(
            x=x, y=y, r=r, p=problem.merit(r), g=jnp.where(broken, jnp.nan, Jt @ r), size=y[:0]
        )
        return at, cls.at(nlp, at, Jt, (ones[0], multipliers), ones)

    def scaled(self, units: Array, rows: Array) -> "Derivatives":
        """For the variables x / units, with J's rows multiplied so that both have size 1."""
        return _Scaled(
            push=lambda s: rows * self.push(units * s),
            pull=lambda v: units * self.pull(rows * v),
            hvp=lambda s: units * self.hvp(units * s),
            rows=jnp.ones_like(rows),
            size=jnp.ones_like(self.size),
            Jt=None if self.Jt is None else self.Jt * units[:, None] * rows[None],
            H=None if self.H is None else self.H * units[:, None] * units[None],
            origin=(self, units, rows),
        )

    def unscaled(self) -> "Derivatives":
        return self

    def rescaled(self, factors: Array, Q: Projector) -> "Derivatives":
        """With the units of x multiplied by `factors`."""
        new = self.scaled(factors, jnp.ones_like(self.rows))
        size = largest(row_norms(new.hvp, factors, 1) if new.H is None else new.H)
        return dataclasses.replace(new, rows=Q.block_max(self.norms().rows(factors)), size=size)

    def norms(self) -> Norms:
        """Those of J."""
        if self.Jt is None:
            return Norms.of_products(self.push, self.pull)
        return Norms(*Norms.of_matrix(self.Jt)[::-1])

    def hessian_norms(self, v: Array) -> Array:
        """The norms of the rows of H·diag(v)."""
        if self.H is None:
            return Norms.of_products(self.hvp, self.hvp).rows(v)
        return Norms.of_matrix(self.H).rows(v)

    # |J|v, |Jᵀ|v and |H|v, or estimates from below.

    def reach(self, v: Array) -> Array:
        return reach_of_rows(self.push, v) if self.Jt is None else v @ jnp.abs(self.Jt)

    def reach_back(self, v: Array) -> Array:
        return reach_of_rows(self.pull, v) if self.Jt is None else jnp.abs(self.Jt) @ v

    def hessian_reach(self, v: Array) -> Array:
        return reach_of_rows(self.hvp, v) if self.H is None else jnp.abs(self.H) @ v

    def factorise(self, penalty: Penalty, ridge: Array) -> Callable[[Array], tuple[Array, Array]]:
        """Solves with K = H + ridge·I + on_x + Jᵀ on_y J, and tells if K is positive definite."""
        if self.Jt is None or self.H is None:
            return lambda b: self._iterate(penalty, ridge, b)
        diagonal = jax.vmap(lambda e: ridge * e + penalty.on_x(e))(identity(self.H[0]))
        factor = cholesky(self.H + diagonal + jax.vmap(penalty.on_y)(self.Jt) @ self.Jt.T)
        return lambda b: (cholesky_solve(factor, b), jnp.isfinite(factor[-1, -1]))

    def inverse(self, penalty: Penalty, ridge: Array) -> Inverse:
        """Maps (a, c) to the s with Ks = a − Jᵀc, and the multipliers c + on_y J s."""
        factors = self.factorise(penalty, ridge)

        def solve(a: Array, c: Array) -> tuple[Array, Array]:
            s = factors(a - self.pull(c))[0]
            return s, c + penalty.on_y(self.push(s))

        return solve

    def range_space_inverse(self, resolvent: Map, on_y: Map) -> Inverse:
        """The same, from `resolvent` = (H + on_x)⁻¹ and a diagonal `on_y`.

        Conjugate gradients then find the multipliers, and the penalties do not slow them.
        """
        penalty = on_y(jnp.ones_like(self.rows))

        def image(force: Array) -> Array:
            return jnp.where(penalty > 0, self.push(resolvent(force)), 0)

        def solve(a: Array, c: Array) -> tuple[Array, Array]:
            # A multiplier has no large part to cancel if c counts as a move of its row.
            loose = jnp.where(penalty > 0, 0, c)
            b = image(a - self.pull(loose)) + divide(c, penalty)
            found = _conjugate_gradients(lambda u: image(self.pull(u)) + divide(u, penalty), b)
            return resolvent(a - self.pull(loose + found.w)), loose + found.w

        return solve

    def _iterate(self, penalty: Penalty, ridge: Array, b: Array) -> tuple[Array, Array]:
        def product(s: Array) -> Array:
            return self.hvp(s) + ridge * s + penalty.on_x(s) + self.pull(penalty.on_y(self.push(s)))

        # Bounds put huge entries on the diagonal. A set of another kind gets a constant here.
        diagonal = self.size + ridge + jnp.abs(penalty.on_x(jnp.ones_like(b)))
        found = _conjugate_gradients(product, b, penalty.resolvent or (lambda v: v / diagonal))
        return found.w, ~found.curved


def _conjugate_gradients(product: Map, b: Array, precondition: Map | None = None) -> Truncated:
    return truncated_cg(
        product,
        -b,
        offset=jnp.zeros_like(b),
        radius=jnp.inf,
        rtol=epsilon(b) ** 0.6,
        limit=min(4 * b.size + 10, _MOST_PRODUCTS),
        precondition=precondition,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Scaled(Derivatives):
    """It works through the unscaled matrices, which the lanes of a batch often share."""

    origin: tuple[Derivatives, Array, Array]

    def unscaled(self) -> Derivatives:
        return self.origin[0]

    def norms(self) -> Norms:
        plain, units, rows = self.origin
        norms = plain.norms()
        return Norms(
            lambda v: rows * norms.rows(units * v), lambda u: units * norms.columns(rows * u)
        )

    def reach(self, v: Array) -> Array:
        plain, units, rows = self.origin
        return rows * plain.reach(units * v)

    def reach_back(self, v: Array) -> Array:
        plain, units, rows = self.origin
        return units * plain.reach_back(rows * v)

    def hessian_reach(self, v: Array) -> Array:
        plain, units, _ = self.origin
        return units * plain.hessian_reach(units * v)
