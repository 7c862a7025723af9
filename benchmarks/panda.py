"""Batched inverse kinematics beside Optimistix, on whatever backend JAX finds.

python benchmarks/panda.py [throughput] [compilation] [single_start] [straggler] [million]
"""

import functools
import resource
import statistics
import sys
import time

import jax
import jax.numpy as jnp
import optimistix
from timing import header, row, timed

import nlsfp_jax as nl
from nlsfp_jax.control.lanes import lanewise
from nlsfp_jax.examples import panda

STARTS, TARGETS = panda.random_problems(jax.random.key(0), 4096)
LIMITS = nl.Box(panda.LOWER, panda.UPPER)


def hinged(q: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.concatenate([panda.pose(q) - target, q - jnp.clip(q, panda.LOWER, panda.UPPER)])


def peer(q: jax.Array, target: jax.Array, steps: int = 25) -> jax.Array:
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(hinged, solver, q, target, max_steps=steps, throw=False).value


def line(name: str, call: functools.partial, tol: float = 1e-6) -> float:
    """Recheck the answers in float64, and report the feasible ones per second."""
    x, first, warm = timed(call)
    solved = int(jnp.sum(jnp.abs(jax.vmap(hinged)(x.astype(float), TARGETS)).max(1) <= tol))
    row(name, f"{solved / len(x):.2%}", round(solved / warm), first - warm)
    return solved / warm


def throughput() -> None:
    header("4,096 targets", ["solver", "solved", "feasible per second", "compile (s)"])
    best = 0.0
    for steps in (15, 20, 30):
        call = jax.jit(jax.vmap(functools.partial(peer, steps=steps)))
        best = max(
            best, line(f"Optimistix, {steps} steps", functools.partial(call, STARTS, TARGETS))
        )
    ours = line("nlsfp_jax", lambda: panda.solve_all(STARTS, TARGETS).x)
    single = (STARTS.astype("float32"), TARGETS.astype("float32"))
    line("nlsfp_jax, float32, tol 1e-5", lambda: panda.solve_all(*single, tol=1e-5).x, 1.1e-5)

    def evaluate(q: jax.Array, _: object) -> tuple:
        J = jax.jacfwd(panda.pose)(q)
        return q + 1e-3 * panda.pose(q)[:7], J

    def repeat(q: jax.Array) -> tuple:
        start = (q, jnp.zeros((12, *q.shape)))
        return jax.lax.fori_loop(0, 500, lambda _, carry: lanewise(evaluate, *carry), start)

    each = timed(functools.partial(jax.jit(repeat), STARTS[:64].T)).warm / (500 * 64)
    sol, _, warm = timed(lambda: panda.solve_all(STARTS, TARGETS))
    print(
        f"\n{ours / best:.1f} times Optimistix; {sol.evaluations.mean():.1f} evaluations a target"
    )
    print(f"Time outside F and its Jacobian: {1 - each * sol.evaluations.sum() / warm:.0%}")


def compilation() -> None:
    def ours(q: jax.Array, target: jax.Array) -> nl.Solution:
        return nl.solve(lambda q: panda.pose(q) - target, q, LIMITS, tol=1e-6)

    seconds: dict = {peer: [], ours: []}
    for _ in range(5):
        for call, found in seconds.items():
            jax.clear_caches()
            began = time.perf_counter()
            jax.jit(call).lower(STARTS[0], TARGETS[0]).compile()
            found.append(time.perf_counter() - began)
    theirs, mine = map(statistics.median, seconds.values())
    print(
        f"\nCompiling one solve: {mine:.2f} s, Optimistix {theirs:.2f} s, ratio {mine / theirs:.2f}"
    )


def single_start() -> None:
    sol, _, warm = timed(lambda: panda.solve_all(STARTS, TARGETS, restarts=0), 1)
    print(f"\nOne start: {sol.success.mean():.1%} solved, {sol.success.sum() / warm:.0f} a second")


def straggler() -> None:
    """A Rosenbrock valley for each lane. The steep one takes every step of the budget."""

    def valley(x: jax.Array, steepness: jax.Array) -> jax.Array:
        return jnp.append(steepness * (x[1:] - 2 * x[:-1] ** 2 + 1), x[0] - 1)

    def run(starts: jax.Array, steepness: jax.Array) -> nl.Solution:
        return nl.solve_batch(valley, starts, args=(steepness,), batched=("x0", "args"))

    starts, easy = 1 + jax.random.uniform(jax.random.key(0), (4096, 7)), jnp.ones(4096)
    base = timed(functools.partial(run, starts, easy), 15)
    slow = timed(
        functools.partial(run, starts.at[2000].set(1).at[2000, 0].set(-1), easy.at[2000].set(1e4)),
        15,
    )
    print(
        f"\n{slow.result.steps.max()} steps among lanes of {base.result.steps.mean():.0f}: "
        f"{1e3 * base.warm:.0f} ms becomes {1e3 * slow.warm:.0f} ms "
        f"({slow.warm / base.warm - 1:+.0%})"
    )


def million() -> None:
    """Run this alone, so that the peak memory is its own."""
    header("Scaling", ["targets", "solved", "seconds", "peak memory (GB)"])
    for count in (10**5, 10**6):
        problems = panda.random_problems(jax.random.key(0), count)
        call = jax.jit(panda.solve_all).lower(*problems).compile()
        sol, seconds, _ = timed(functools.partial(call, *problems), 0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(count, f"{sol.success.mean():.2%}", seconds, peak)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["throughput", "compilation", "single_start", "straggler"]:
        globals()[part]()
