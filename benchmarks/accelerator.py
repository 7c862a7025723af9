"""Four batches beside their peers, in float32, on whatever device JAX finds.

python benchmarks/accelerator.py [--lanes 65536]

It needs only the package and Optimistix. Answers are rechecked in float64. The rows with a `width`
show whether the default suits the device. Run it with JAX_PLATFORMS=cpu for a baseline.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import panda as arm
from multistart import katsura, katsura_starts
from timing import header, row, timed

import nlsfp_jax as nl
from nlsfp_jax.examples import panda

TOL = 1e-5
SWEEPS = 500  # of Dykstra's projections, which then agree with ours to `TOL` in most lanes


class Work(NamedTuple):
    name: str
    inputs: tuple
    solvers: dict[str, Callable]  # Each maps the inputs to the answers.
    errors: Callable  # of one answer and its inputs


def newton(F: Callable, x0: jax.Array, args: object = None) -> jax.Array:
    solver = optimistix.Newton(rtol=0, atol=TOL)
    return optimistix.root_find(F, solver, x0, args, max_steps=30, throw=False).value


def poses(lanes: int) -> Work:
    def ours(starts: jax.Array, targets: jax.Array, **options: object) -> jax.Array:
        return panda.solve_all(starts, targets, tol=TOL, **options).x

    solvers = {
        "Optimistix": jax.vmap(functools.partial(arm.peer, steps=20)),
        "ours": ours,
        f"ours, width={lanes // 16}": functools.partial(ours, width=lanes // 16),
        f"ours, width={lanes}": functools.partial(ours, width=lanes),
        "ProjectedNewton": functools.partial(ours, method=nl.ProjectedNewton()),
    }

    def errors(q: jax.Array, _: jax.Array, target: jax.Array) -> jax.Array:
        lower, upper = panda.LOWER.copy(), panda.UPPER.copy()  # JAX holds the originals in float32.
        return jnp.append(panda.pose_error(q, target), q - jnp.clip(q, lower, upper))

    problems = panda.random_problems(jax.random.key(0), lanes)
    return Work("Panda", problems, solvers, errors)


def roots(lanes: int) -> Work:
    solvers = {
        "Optimistix": jax.vmap(lambda x0: newton(lambda u, _: katsura(u), x0)),
        "ours": lambda starts: nl.multistart(katsura, starts, tol=TOL).all.x,
    }
    return Work("Katsura-8", (katsura_starts(lanes),), solvers, lambda u, _: katsura(u))


def systems(lanes: int) -> Work:
    rng = np.random.default_rng(0)
    M = np.float32(np.eye(32) + 0.3 * rng.normal(size=(32, 32)) / 32**0.5)

    def F(x: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.dot(M, x, precision="highest") + x**3 / 2 - p

    solvers = {
        "Optimistix": jax.vmap(lambda p: newton(F, 0 * p, p)),
        "ours": jax.vmap(lambda p: nl.solve(F, 0 * p, args=(p,), tol=TOL).x),
    }
    return Work("32 equations", (rng.normal(size=(lanes // 4, 32)),), solvers, F)


def projections(lanes: int) -> Work:
    """Onto the part of the unit ball that lies in eight half-spaces."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(8, 16))
    A, z = np.float32(A / np.linalg.norm(A, axis=1)[:, None]), rng.normal(size=(lanes // 4, 16))

    def onto(k: int, v: jax.Array) -> jax.Array:
        if k == len(A):
            return v / jnp.maximum(jnp.linalg.norm(v), 1)
        return v - jnp.maximum(jnp.sum(A[k] * v) - 0.1, 0) * A[k]

    def dykstra(z: jax.Array, sweeps: int = SWEEPS) -> jax.Array:
        def sweep(_: int, carry: tuple[jax.Array, list]) -> tuple[jax.Array, list]:
            x, removed = carry[0], []
            for k, normal in enumerate(carry[1]):
                x, before = onto(k, x + normal), x + normal
                removed.append(before - x)
            return x, removed

        return jax.lax.fori_loop(0, sweeps, sweep, (z, [0 * z] * (len(A) + 1)))[0]

    solvers = {
        "Dykstra": jax.vmap(dykstra),
        "ours": jax.vmap(lambda z: nl.nearest(A, z, nl.Ball(), nl.Box(upper=0.1)).x),
    }
    return Work("Projections", (z,), solvers, lambda x, z: x - dykstra(z, 4 * SWEEPS))


def measured(work: Work) -> Iterator[tuple]:
    single = [np.asarray(a, "float32") for a in work.inputs]
    for name, solver in work.solvers.items():
        with jax.enable_x64(False):
            x, first, warm = timed(functools.partial(jax.jit(solver), *jax.device_put(single)), 3)
        errors = jax.jit(jax.vmap(work.errors))(*(np.asarray(a, float) for a in (x, *single)))
        solved = int(np.sum(np.abs(errors).max(1) <= 2 * TOL))
        yield work.name, len(x), name, f"{solved / len(x):.2%}", round(solved / warm), first - warm


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lanes", type=int, default=2**16, help="of the first two batches")
    lanes = parser.parse_args().lanes
    columns = ["work", "problems", "solver", "solved", "a second", "compile (s)"]
    header(jax.devices()[0].device_kind, columns)
    for make in (poses, roots, systems, projections):
        for cells in measured(make(lanes)):
            row(*cells)
