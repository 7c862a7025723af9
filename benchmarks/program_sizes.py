"""What a small jitted call compiles, beside Optimistix. The time of a first call follows it.

python benchmarks/program_sizes.py [--layers 60]
"""

import argparse
import re
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from timing import header, row

import nlsfp_jax as nl

X0, C = jnp.ones(4), nl.Box(0, 3)
LAYERS: list[np.ndarray] = []  # that make F costly


def F(x: jax.Array, p: jax.Array) -> jax.Array:
    """Nothing else takes a tanh, so each one in a program is a copy of F."""
    for weights in LAYERS:
        x += jnp.sin(weights @ x) / 10
    return x * jnp.roll(x, 1) + jax.lax.tanh(x) - p


def solve(p: jax.Array) -> jax.Array:
    return nl.solve(F, X0, C, args=(p,)).x


def quick(p: jax.Array) -> jax.Array:
    return nl.solve(F, X0, C, args=(p,), method=nl.ProjectedNewton(), tol=1e-8).x


def batch(p: jax.Array) -> jax.Array:
    return jax.vmap(solve)(jnp.outer(jnp.tile(p, 4), p))


def nearest(p: jax.Array) -> jax.Array:
    return nl.nearest(F, X0, C, nl.Box(upper=0), args=(p,)).x


def minimize(p: jax.Array) -> jax.Array:
    return nl.minimize(lambda x, p: -jnp.prod(x), F, X0, C, nl.Box(upper=0), args=(p,)).x


def peer(p: jax.Array) -> jax.Array:
    import optimistix

    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(F, solver, X0, p, throw=False).value


def gradient(call: Callable) -> Callable:
    return jax.grad(lambda p: call(p).sum())


CALLS = {
    "solve": solve,
    "its gradient": gradient(solve),
    "a batch": batch,
    "ProjectedNewton with a tol": quick,
    "nearest": nearest,
    "the gradient of nearest": gradient(nearest),
    "minimize": minimize,
}


def lowered(call: Callable) -> jax.stages.Lowered:
    return jax.jit(call).lower(jnp.ones(4))


def loops_and_copies(program: jax.stages.Lowered) -> tuple[int, int]:
    text = program.as_text()
    return tuple(len(re.findall(rf"stablehlo\.{name}\b", text)) for name in ("while", "tanh"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--layers", type=int, default=0, help="to put in front of F")
    LAYERS.extend(np.random.default_rng(0).normal(size=(parser.parse_args().layers, 4, 4)) / 8)
    lowered(peer)  # The first call of all also imports and starts things.
    header("Four unknowns in a box", ["call", "kernels", "loops", "copies of F", "seconds"])
    for name, call in ({"Levenberg-Marquardt": peer} | CALLS).items():
        jax.clear_caches()
        began, program = time.perf_counter(), lowered(call)
        compiled, seconds = program.compile(), time.perf_counter() - began
        row(name, compiled.as_text().count(" fusion("), *loops_and_copies(program), seconds)
