"""What a small jitted call compiles, beside Optimistix. The time of a first call follows it.

python benchmarks/program_sizes.py
"""

import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
from timing import header, row

import nlsfp_jax as nl

X0, C = jnp.ones(4), nl.Box(0, 3)


def F(x: jax.Array, p: jax.Array) -> jax.Array:
    """Nothing else takes a tanh, so each one in a program is a copy of F."""
    return x * jnp.roll(x, 1) + jax.lax.tanh(x) - p


def solve(p: jax.Array) -> jax.Array:
    return nl.solve(F, X0, C, args=(p,)).x


def quick(p: jax.Array) -> jax.Array:
    return nl.solve(F, X0, C, args=(p,), method=nl.ProjectedNewton(), tol=1e-8).x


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
    header("Four unknowns in a box", ["call", "kernels", "loops", "copies of F"])
    for name, call in ({"Levenberg-Marquardt": peer} | CALLS).items():
        program = lowered(call)
        row(name, program.compile().as_text().count(" fusion("), *loops_and_copies(program))
