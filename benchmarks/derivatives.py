"""The cost of a gradient through 1,024 solves, beside Optimistix's implicit adjoint.

python benchmarks/derivatives.py
"""

import functools

import jax
import jax.numpy as jnp
import optimistix
from timing import header, row, timed

import nlsfp_jax as nl

N = 8
A = jnp.eye(N) + 0.1 * jax.random.normal(jax.random.key(0), (N, N))
P = 3 * jax.random.normal(jax.random.key(1), (1024, N))


def F(x: jax.Array, p: jax.Array) -> jax.Array:
    return A @ x + 0.5 * x**3 - p


def newton(p: jax.Array) -> jax.Array:
    return optimistix.root_find(
        F, optimistix.Newton(1e-8, 1e-8), jnp.zeros(N), p, throw=False
    ).value


def mapped(p: jax.Array, steps: int = 1000) -> jax.Array:
    return jax.vmap(lambda p: nl.solve(F, jnp.zeros(N), args=(p,), max_steps=steps).x)(p)


SOLVERS = {
    "solve_batch": lambda p: nl.solve_batch(F, jnp.zeros(N), args=(p,), batched=("args",)).x,
    "vmap of solve": mapped,
    "vmap of Optimistix Newton": jax.vmap(newton),
}

if __name__ == "__main__":
    header(f"1,024 roots in {N} variables", ["solver", "value (ms)", "with gradient (ms)", "ratio"])
    for name, solver in SOLVERS.items():
        x, _, value = timed(functools.partial(jax.jit(solver), P), 15)
        assert jnp.abs(jax.vmap(F)(x, P)).max() < 1e-6
        loss = jax.value_and_grad(lambda p, solver=solver: jnp.sum(solver(p) ** 2))
        both = timed(functools.partial(jax.jit(loss), P), 15).warm
        row(name, 1e3 * value, 1e3 * both, both / value)
    for steps in (10, 1000):
        gradient = jax.jit(jax.grad(lambda p, steps=steps: jnp.sum(mapped(p, steps) ** 2)))
        scratch = gradient.lower(P).compile().memory_analysis().temp_size_in_bytes
        print(f"Working memory at max_steps={steps}: {scratch} bytes")
