"""The Panda arm at growing batch sizes, in float32, on whatever device JAX finds.

python benchmarks/accelerator.py [SIZE ...]

It needs only the package and Optimistix. The rows with a `width` show whether the default suits
the device.
"""

import functools
import sys

import jax
import numpy as np
from panda import peer
from timing import header, row, timed

import nlsfp_jax as nl
from nlsfp_jax.examples import panda

TOL = 1e-5


def ours(starts: jax.Array, targets: jax.Array, **options: object) -> jax.Array:
    return panda.solve_all(starts, targets, tol=TOL, **options).x


def count_solved(x: jax.Array, targets: jax.Array) -> int:
    """Rechecked in float64."""
    q = np.asarray(x, float)
    errors = [jax.vmap(panda.pose)(q) - targets, q - np.clip(q, panda.LOWER, panda.UPPER)]
    return int(np.sum(np.abs(np.hstack(errors)).max(1) <= 1.1 * TOL))


def main(sizes: list[int]) -> None:
    quick = functools.partial(ours, method=nl.ProjectedNewton())
    columns = ["poses", "solver", "solved", "feasible per second", "compile (s)"]
    header(jax.devices()[0].device_kind, columns)
    for size in sizes:
        problems = [a.astype("float32") for a in panda.random_problems(jax.random.key(0), size)]
        solvers = {"Optimistix": jax.vmap(peer), "default": ours, "ProjectedNewton": quick}
        solvers |= {
            f"the same, width={width}": functools.partial(quick, width=width)
            for width in (size // 16, size)
        }
        for name, solver in solvers.items():
            with jax.enable_x64(False):
                x, first, warm = timed(functools.partial(jax.jit(solver), *problems), 3)
            solved = count_solved(x, problems[1])
            row(size, name, f"{solved / size:.2%}", round(solved / warm), first - warm)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [2**10, 2**14, 2**17])
