"""IPOPT and Newton's method on a sparse problem, with exact sparse derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from sparse_problems import Problem

from nlsfp_jax.sparsity.detect import detect
from nlsfp_jax.sparsity.pattern import Pattern

TOL = 1e-6


def newton(problem: Problem) -> Callable[[], np.ndarray]:
    F = jax.jit(problem.F)

    def solve() -> np.ndarray:
        x = problem.x0
        for _ in range(50):
            if np.abs(y := np.asarray(F(x))).max() <= TOL:
                break
            x = x - scipy.sparse.linalg.splu(problem.jacobian(x).tocsc(), "MMD_AT_PLUS_A").solve(y)
        return x

    return solve


def _coloured(fn: Callable, x: np.ndarray, *others: Any, lower: bool = False) -> tuple:
    """The places of the nonzeros of the Jacobian of `fn`, and a jitted function that gives them."""
    pattern = Pattern(detect(jax.make_jaxpr(fn)(x, *others), [None] * len(others), 10**9))
    pattern.long_rows = np.zeros(0, int)
    rows, columns, colours = pattern.rows, pattern.csr.indices, pattern.colours
    rows, columns = (a[rows >= columns] if lower else a for a in (rows, columns))
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)

    def values(x: jax.Array, *others: Any) -> jax.Array:
        push = jax.linearize(lambda x: fn(x, *others), x)[1]
        return jax.vmap(push)(seeds)[colours[columns], rows]

    return (rows, columns), jax.jit(values)


def ipopt(problem: Problem, optimise: bool = False) -> Callable[[], np.ndarray]:
    """Unless it is to `optimise`, it has no objective and stops at its first feasible point."""
    import ipyopt

    objective = problem.objective if optimise else lambda x: jnp.zeros(())
    F, f, g = jax.jit(problem.F), jax.jit(objective), jax.jit(jax.grad(objective))
    n, m = problem.x0.size, F(problem.x0).size
    gradient = jax.grad(lambda x, w, share: w @ problem.F(x) + share * objective(x))
    in_j, J = _coloured(problem.F, problem.x0)
    in_h, H = _coloured(gradient, problem.x0, np.ones(m), 1.0, lower=True)

    def filling(fn: Callable) -> Callable:
        def fill(*arguments: Any) -> np.ndarray:
            arguments[-1][()] = fn(*arguments[:-1])
            return arguments[-1]

        return fill

    def going_on(mode: int, iteration: int, value: float, violation: float, *_: Any) -> bool:
        return optimise or violation > TOL

    def solve() -> np.ndarray:
        return ipyopt.Problem(
            n,
            *(np.full(n, bound, float) for bound in (problem.lower, problem.upper)),
            m,
            *(np.full(m, bound, float) for bound in (problem.floor, problem.ceiling)),
            in_j,
            in_h,
            lambda x: float(f(x)),
            *map(filling, (g, F, J, H)),
            intermediate_callback=going_on,
            ipopt_options={"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0},
        ).solve(problem.x0.copy())[0]

    return solve
