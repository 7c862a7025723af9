"""Every method on a linear, a nonlinear and a multiple-set problem, to a violation of 1e-6.

python benchmarks/methods.py
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from suppy_cq import cq
from timing import header, row, timed

import nlsfp_jax as nl

rng = np.random.default_rng(0)
U, V = np.linalg.qr(rng.normal(size=(40, 20)))[0], np.linalg.qr(rng.normal(size=(20, 20)))[0]
A = U * np.logspace(0, -2, 20) @ V  # condition number 100
HIDDEN = rng.uniform(0, 1, 20)
LOWER, UPPER = A @ HIDDEN - 1e-4, A @ HIDDEN + 1e-4
BUDGET = 200_000


def curved(x: jax.Array) -> jax.Array:
    return U @ jnp.tanh(V @ (x - HIDDEN)) + 0.1 * jnp.sum((x - HIDDEN) ** 2)


PROBLEMS = {
    "linear": functools.partial(nl.solve, A, C=nl.Box(0, 1), Q=nl.Box(LOWER, UPPER)),
    "nonlinear": functools.partial(nl.solve, curved, C=nl.Box(0, 1), Q=nl.Ball(0, 0.01)),
    "multiple sets": functools.partial(
        nl.solve_multiset,
        A,
        Cs=[nl.Box(0, 1), nl.Ball(HIDDEN + 0.1, 0.5)],
        Qs=[nl.Box(LOWER - 1e-3, UPPER + 1e-3), nl.Halfspace(np.ones(40), UPPER.sum())],
    ),
}
METHODS = {
    "default (Gauss-Newton)": None,
    **{model: nl.TrustRegion(model) for model in ("newton", "lbfgs", "exact", "linear")},
    "CQ": nl.CQ(),
    "SelfAdaptive": nl.SelfAdaptive(),
}

if __name__ == "__main__":
    header("Milliseconds (steps)", ["method", *PROBLEMS])
    for name, method in METHODS.items():
        cells = []
        for problem in PROBLEMS.values():
            solve = jax.jit(functools.partial(problem, method=method, tol=1e-6, max_steps=BUDGET))
            sol, _, warm = timed(functools.partial(solve, jnp.zeros(20)), 3)
            cells.append(f"{1e3 * warm:.3g} ({sol.steps})" + ("" if sol.success else " unsolved"))
        row(name, *cells)
    step = 1.9 / np.linalg.norm(A, 2) ** 2
    (steps, violation), _, warm = timed(lambda: cq(A, 1.0, LOWER, UPPER, step, 1e-6, BUDGET), 1)
    row("SupPy CQ", f"{1e3 * warm:.3g} ({steps})" + " unsolved" * int(violation > 1e-6), "", "")
