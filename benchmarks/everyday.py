"""Easy roots, first calls and plain calls, beside Optimistix and SciPy.

python benchmarks/everyday.py [batches] [first_calls] [cached_calls] [plain_calls]
"""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from timing import header, in_turns, row, timed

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

    def batch(**options: object) -> Callable:
        return lambda P: nl.solve_batch(F, x0, args=(P,), batched="args", **options).x

    return {
        "Newton": peer(optimistix.Newton),
        "Levenberg-Marquardt": peer(optimistix.LevenbergMarquardt),
        "vmap(solve)": jax.vmap(lambda p: nl.solve(F, x0, args=(p,)).x),
        "solve_batch": batch(),
        "with ProjectedNewton": batch(method=QUICK),
        "and tol=1e-8": batch(method=QUICK, tol=1e-8),
    }


def batches() -> None:
    families = {"Kepler": kepler(), "cubic, n = 8": cubic(8, 1024), "cubic, n = 50": cubic(50, 256)}
    families |= {f"cubic, n = {n}": cubic(n, 512) for n in (16, 24)}
    header("Milliseconds", ["family", *solvers(None, None)])
    for name, (F, x0, P) in families.items():
        runs = in_turns([functools.partial(jax.jit(f), P) for f in solvers(F, x0).values()], 15)
        solved = [jnp.abs(jax.vmap(F)(run.result, P)).max() < 1e-6 for run in runs]
        row(name, *(1e3 * r.warm if ok else "unsolved" for r, ok in zip(runs, solved, strict=True)))


def pair(x: jax.Array, p: jax.Array, xp: object = jnp) -> jax.Array:
    return xp.array([x[0] ** 2 + x[1] ** 2 - p, x[0] * x[1] - 1])


X0, C = np.array([2, 0.3]), nl.Box(0, 5)


def theirs(p: jax.Array) -> jax.Array:
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(pair, solver, jnp.asarray(X0), p, throw=False).value[0]


def ours(p: jax.Array, **options: object) -> jax.Array:
    return nl.solve(pair, X0, C, args=(p,), **options).x[0]


def first_calls() -> None:
    calls = {
        "Levenberg-Marquardt": theirs,
        "ProjectedNewton, tol=1e-8": functools.partial(ours, method=QUICK, tol=1e-8),
        "ProjectedNewton": functools.partial(ours, method=QUICK),
        "solve": ours,
        "nearest": lambda p: nl.nearest(lambda x: x @ x, X0, Q=nl.Point(p)).x[0],
    }

    def cold(call: Callable) -> list[float]:
        forms = [(form, 4.0) for form in (call, jax.jit(call), jax.jit(jax.grad(call)))]
        forms.append((jax.jit(jax.vmap(call)), np.linspace(3, 5, 64)))
        seconds = []
        for form, p in forms:
            jax.clear_caches()
            seconds.append(timed(functools.partial(form, p), 0).first)
        return seconds

    header("Seconds for the first call", ["solver", "plain", "jitted", "jitted gradient", "vmap"])
    rounds = [[cold(call) for call in calls.values()] for _ in range(3)]
    for name, seconds in zip(calls, np.median(rounds, 0), strict=True):
        row(name, *seconds)


def cached_calls() -> None:
    """The first jitted call of a new process."""

    def seconds(call: str, **settings: str) -> float:
        code = f"from everyday import *; print(timed(lambda: jax.jit({call})(4.0), 0).first)"
        options = {"cwd": Path(__file__).parent, "env": os.environ | settings}
        return float(subprocess.check_output([sys.executable, "-c", code], **options))

    header("Seconds in a new process", ["Levenberg-Marquardt, no cache", "solve, from the cache"])
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        seconds("ours", **cache)
        row(*np.median([(seconds("theirs"), seconds("ours", **cache)) for _ in range(3)], 0))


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
    for part in sys.argv[1:] or ["batches", "first_calls", "cached_calls", "plain_calls"]:
        globals()[part]()
