"""The backward solves of a sparse problem, through its factorisation.

Each is checked against the true products, and falls back on plain iteration.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import when
from nlsfp_jax.host.jacobian import Jacobian
from nlsfp_jax.linalg.iterative import iterative_inverse
from nlsfp_jax.linalg.krylov import truncated_cg
from nlsfp_jax.linalg.numerics import epsilon
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map

_MOST_PRODUCTS = 2000


def _linearised(problem: Problem, x: Array) -> tuple[Array, Map]:
    y, push = jax.linearize(problem.F, lax.stop_gradient(x))
    return y, lambda v: problem.Q.mask_free(push(v))


def least_norm(
    problem: Problem, x: Array, sides: tuple[Array, Array], operator: Map, b: Array
) -> Array:
    """A⁺b for the `operator` A, which for boxes is J between the diagonals `sides`."""
    n, push = x.size, _linearised(problem, x)[1]
    jacobian, (rows, columns) = Jacobian.of(problem.sparsity, push, x), lax.stop_gradient(sides)
    exact = jacobian.reproduces(operator, rows, columns)
    pull = jax.linear_transpose(operator, x)

    def product(v: Array) -> Array:
        return jnp.concatenate([v[:n] + pull(v[n:])[0], operator(v[:n])])

    def solve(product: Map, rhs: Array) -> Array:
        def iterate(_: Array) -> Array:
            def forward(w: Array) -> Array:
                return product(jnp.concatenate([w, jnp.zeros_like(rhs[n:])]))[n:]

            inverse = iterative_inverse(forward, rhs[:n])
            change = inverse(forward(rhs[:n]) - rhs[n:])
            return jnp.concatenate(
                [rhs[:n] - change, *jax.linear_transpose(inverse, rhs[n:])(change)]
            )

        eps = jnp.full((), problem.eps, x.dtype)
        v, found = jacobian.least_norm(exact, (rows, columns), eps, rhs)
        return when(~found, iterate, v)

    rhs = jnp.concatenate([jnp.zeros_like(x), b])
    return lax.custom_linear_solve(product, rhs, solve, symmetric=True)[:n]


def newton(problem: Problem, x: Array, free: Array, hessian: Map, b: Array) -> Array:
    """Solves with the Hessian of p on the `free` variables, preconditioned by its part JᵀJ."""
    y, push = _linearised(problem, x)
    jacobian, free, ones = (
        Jacobian.of(problem.sparsity, push, x),
        lax.stop_gradient(free),
        jnp.ones_like(y),
    )
    rows = problem.weigh(jnp.abs(ones - problem.Q.derivative(y)(ones)))

    def solve(product: Map, rhs: Array) -> Array:
        found = truncated_cg(
            product,
            -free * rhs,
            offset=jnp.zeros_like(rhs),
            radius=jnp.inf,
            rtol=epsilon(rhs) ** 0.7,
            limit=_MOST_PRODUCTS,
            precondition=lambda v: free * jacobian.precondition(True, rows, free, v),
        )
        return jnp.where(found.unfinished | found.curved, jnp.nan, found.w)

    return lax.custom_linear_solve(hessian, b, solve, symmetric=True)
