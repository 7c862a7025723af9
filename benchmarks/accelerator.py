"""The Panda arm at growing batch sizes, in float32, on whatever device JAX finds.

python benchmarks/accelerator.py [SIZE ...]

It needs only the package and Optimistix. The rows with a `width` show whether the default suits
the device.
"""

import functools
import sys

import jax
import jax.numpy as jnp
from panda import hinged, peer
from timing import header, row, timed

import nlsfp_jax as nl
from nlsfp_jax.examples import panda

TOL = 1e-5


def ours(starts: jax.Array, targets: jax.Array, **options: object) -> jax.Array:
    return panda.solve_all(starts, targets, tol=TOL, **options).x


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
            errors = jnp.abs(jax.vmap(hinged)(x.astype(float), problems[1])).max(1)
            solved = int(jnp.sum(errors <= 1.1 * TOL))  # The recheck is in float64.
            row(size, name, f"{solved / size:.2%}", round(solved / warm), first - warm)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [2**10, 2**14, 2**17])
