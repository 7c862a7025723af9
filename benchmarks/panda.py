"""Batched inverse kinematics beside Optimistix, on whatever backend JAX finds.

python benchmarks/panda.py [throughput] [straggler] [million]
"""

import functools
import os
import resource
import sys

import jax
import jax.numpy as jnp
import optimistix
from timing import header, row, timed

import nlsfp_jax as nl
from nlsfp_jax.examples import panda

jax.config.update("jax_num_cpu_devices", os.cpu_count())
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
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    meshed = line("nlsfp_jax, mesh", lambda: panda.solve_all(STARTS, TARGETS, mesh=mesh).x)
    line("nlsfp_jax, no restarts", lambda: panda.solve_all(STARTS, TARGETS, restarts=0).x)
    line("the same, mesh", lambda: panda.solve_all(STARTS, TARGETS, restarts=0, mesh=mesh).x)
    some_too_far = TARGETS.at[::100, 0].add(2)
    line("nlsfp_jax, 1% out of reach", lambda: panda.solve_all(STARTS, some_too_far).x)
    far, quick = TARGETS.at[::10, 0].add(2), nl.ProjectedNewton()
    call = jax.jit(jax.vmap(functools.partial(peer, steps=20)))
    line("Optimistix, 20 steps, 10% out of reach", functools.partial(call, STARTS, far))
    line("nlsfp_jax, the same", lambda: panda.solve_all(STARTS, far).x)
    line(
        "ProjectedNewton, 50 restarts, the same",
        lambda: panda.solve_all(STARTS, far, 50, method=quick).x,
    )
    single = (STARTS.astype("float32"), TARGETS.astype("float32"))
    line("nlsfp_jax, float32, tol 1e-5", lambda: panda.solve_all(*single, tol=1e-5).x, 1.1e-5)
    print(f"\n{ours / best:.1f} times Optimistix on one device, {meshed / best:.1f} with a mesh")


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
    for part in sys.argv[1:] or ["throughput", "straggler"]:
        globals()[part]()
