"""Easy roots, first calls and plain calls, beside Optimistix and SciPy.

python benchmarks/everyday.py [batches] [first_calls] [plain_calls]
"""

import functools
import statistics
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from timing import header, row, timed

import nlsfp_jax as nl

rng = np.random.default_rng(0)
QUICK = nl.ProjectedNewton()


def kepler() -> tuple:
    orbits = rng.uniform(0, [0.9, 2 * np.pi], (100_000, 2))
    return lambda x, p: x - p[0] * jnp.sin(x) - p[1], jnp.array(np.pi), jnp.asarray(orbits)


def cubic(n: int, count: int) -> tuple:
    M, P = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / n**0.5, 3 * rng.normal(size=(count, n))
    return lambda x, p: M @ x + x**3 / 2 + 0.3 * jnp.tanh(x) - p, jnp.zeros(n), jnp.asarray(P)


def solvers(F: Callable, x0: jax.Array) -> dict[str, Callable]:
    def peer(solver: type) -> Callable:
        return jax.vmap(
            lambda p: optimistix.root_find(F, solver(1e-8, 1e-8), x0, p, throw=False).value
        )

    return {
        "Newton": peer(optimistix.Newton),
        "Levenberg-Marquardt": peer(optimistix.LevenbergMarquardt),
        "vmap(solve)": jax.vmap(lambda p: nl.solve(F, x0, args=(p,)).x),
        "solve_batch": lambda P: nl.solve_batch(F, x0, args=(P,), batched="args").x,
    }


def batches() -> None:
    families = {"Kepler": kepler(), "cubic, n = 8": cubic(8, 1024), "cubic, n = 50": cubic(50, 256)}
    families |= {f"cubic, n = {n}": cubic(n, 512) for n in (16, 24)}
    header("Milliseconds", ["family", *solvers(None, None)])
    for name, (F, x0, P) in families.items():
        runs = [timed(functools.partial(jax.jit(call), P), 15) for call in solvers(F, x0).values()]
        solved = [jnp.abs(jax.vmap(F)(run.result, P)).max() < 1e-6 for run in runs]
        row(name, *(1e3 * r.warm if ok else "unsolved" for r, ok in zip(runs, solved, strict=True)))


def pair(x: jax.Array, p: jax.Array, xp: object = jnp) -> jax.Array:
    return xp.array([x[0] ** 2 + x[1] ** 2 - p, x[0] * x[1] - 1])


X0, C = np.array([2, 0.3]), nl.Box(0, 5)


def first_calls() -> None:
    def theirs(p: jax.Array) -> jax.Array:
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        return optimistix.least_squares(pair, solver, jnp.asarray(X0), p, throw=False).value[0]

    calls = {
        "Levenberg-Marquardt": theirs,
        "solve": lambda p: nl.solve(pair, X0, C, args=(p,)).x[0],
        "ProjectedNewton": lambda p: nl.solve(pair, X0, C, args=(p,), method=QUICK).x[0],
        "the same, with a tol": lambda p: nl.solve(
            pair, X0, C, args=(p,), method=QUICK, tol=1e-8
        ).x[0],
        "nearest": lambda p: nl.nearest(lambda x: x @ x, X0, Q=nl.Point(p)).x[0],
    }

    def cold(call: Callable) -> float:
        jax.clear_caches()
        return timed(lambda: call(4.0), 0).first

    header(
        "Seconds for the first call", ["solver", "plain", "gradient", "jitted", "jitted gradient"]
    )
    for name, call in calls.items():
        forms = (call, jax.grad(call), jax.jit(call), jax.jit(jax.grad(call)))
        row(name, *(statistics.median(cold(form) for _ in range(3)) for form in forms))


def plain_calls() -> None:
    def jacobian(x: np.ndarray, *_: object) -> np.ndarray:
        return np.array([2 * x, x[::-1]])

    calls = {
        "SciPy TRF": lambda: (
            scipy.optimize.least_squares(pair, X0, jacobian, (0, 5), args=(4.0, np)).x
        ),
        "solve": lambda: nl.solve(pair, X0, C, args=(4.0,)).x,
        "solve, a new lambda": lambda: nl.solve(lambda x: pair(x, 4.0), X0, C).x,
    }
    header("Milliseconds for a warm call", calls)
    row(*(1e3 * timed(call, 500).warm for call in calls.values()))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["batches", "first_calls", "plain_calls"]:
        globals()[part]()
