"""`python -m nlsfp_jax`: solve Panda inverse-kinematics problems with the default method."""

import argparse
import time

import jax
from jax import Array

import nlsfp_jax as nl
from nlsfp_jax.examples import panda


def reach(problem: tuple[Array, Array]) -> nl.Solution:
    (start, target), limits = problem, nl.Box(panda.LOWER, panda.UPPER)
    key = jax.random.key(1)
    return nl.solve(panda.pose_error, start, limits, args=(target,), tol=1e-6, restarts=60, key=key)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m nlsfp_jax", description=__doc__)
    parser.add_argument("--count", type=int, default=1024, help="the number of target poses")
    count = parser.parse_args().count
    if count < 1:
        parser.error("--count must be at least 1")
    jax.config.update("jax_enable_x64", True)
    problems = jax.jit(panda.random_problems, static_argnums=1)(jax.random.key(0), count)
    print(f"Panda arm: {count} target poses, 7 joints within limits, on {jax.default_backend()}.")
    # One after another compiles soonest. `panda.solve_all` takes them as a batch, and runs faster.
    each, seconds = jax.jit(lambda problems: jax.lax.map(reach, problems)), []
    for _ in range(2):
        began = time.perf_counter()
        sol = jax.block_until_ready(each(problems))
        seconds.append(time.perf_counter() - began)
    print(sol)
    print(f"First call {seconds[0]:.1f} s with compilation, then {1e3 * seconds[1]:.0f} ms.")


if __name__ == "__main__":
    main()
