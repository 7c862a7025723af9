"""`python -m nlsfp_jax`: solve a batch of Panda inverse-kinematics problems."""

import argparse
import time

import jax

import nlsfp_jax as nl
from nlsfp_jax.examples import panda


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m nlsfp_jax", description=__doc__)
    parser.add_argument("--count", type=int, default=1024, help="the number of target poses")
    count = parser.parse_args().count
    if count < 1:
        parser.error("--count must be at least 1")
    jax.config.update("jax_enable_x64", True)
    starts, targets = panda.random_problems(jax.random.key(0), count)
    print(f"Panda arm: {count} target poses, 7 joints within limits, on {jax.default_backend()}.")
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        sol = jax.block_until_ready(panda.solve_all(starts, targets, method=nl.ProjectedNewton()))
        seconds.append(time.perf_counter() - began)
    print(sol)
    print(f"First call {seconds[0]:.1f} s with compilation, then {1e3 * seconds[1]:.0f} ms.")


if __name__ == "__main__":
    main()
