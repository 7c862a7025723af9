"""Solves as layers, with the gradient: equilibria beside Optimistix, and paths around obstacles.

python benchmarks/layers.py
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from timing import header, in_turns, row, timed

import nlsfp_jax as nl

jax.config.update("jax_enable_x64", False)

ROWS, TOL = 64, 1e-4
LAYERS = {"128 of tanh": (128, jnp.tanh), "512 of ReLU": (512, jax.nn.relu)}
DISCS, PATHS = np.array([[0.6, 0.2], [0.6, -0.2]], "float32"), 4096


def ours(method: nl.Anderson | None) -> Callable:
    def layer(g: Callable, z: jax.Array) -> jax.Array:
        return nl.solve(lambda z: g(z) - z, z, tol=TOL, method=method).x

    return layer


def iteration(g: Callable, z: jax.Array) -> jax.Array:
    solver = optimistix.FixedPointIteration(rtol=0, atol=TOL)
    return optimistix.fixed_point(lambda z, _: g(z), solver, z, max_steps=1000, throw=False).value


def newton(g: Callable, z: jax.Array) -> jax.Array:
    solver = optimistix.Newton(rtol=0, atol=TOL)
    return optimistix.root_find(lambda z, _: g(z) - z, solver, z, throw=False).value


def unrolled(g: Callable, z: jax.Array) -> jax.Array:
    return jax.lax.fori_loop(0, 300, lambda _, z: g(z), z)


def gradient(layer: Callable, act: Callable) -> Callable:
    def loss(W: jax.Array, inputs: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(lambda u: layer(lambda z: act(z @ W + u), 0 * u))(inputs) ** 2)

    return jax.jit(jax.grad(loss))


def equilibria(pairs: dict[str, tuple[Callable, Callable]]) -> None:
    columns = ["units", "radius", "ours and the peer", "ms", "its ms", "error", "its error"]
    header(f"z = act(zW + u) for {ROWS} rows, with the gradient in W", columns)
    for name, (n, act) in LAYERS.items():
        rng, exact = np.random.default_rng(0), gradient(unrolled, act)
        W, inputs = rng.normal(size=(n, n)), rng.normal(size=(ROWS, n)).astype("float32")
        W /= np.abs(np.linalg.eigvals(W)).max()
        for label, pair in pairs.items():
            calls = [gradient(layer, act) for layer in pair]
            for radius in (0.4, 0.95):
                given = (jnp.float32(radius * W), inputs)
                runs, true = in_turns([lambda c=c, a=given: c(*a) for c in calls], 5), exact(*given)
                errors = (float(jnp.abs(r.result - true).max() / jnp.abs(true).max()) for r in runs)
                row(name, radius, label, *(1e3 * run.warm for run in runs), *errors)


def clear(path: jax.Array) -> tuple[jax.Array, jax.Array]:
    steps = jnp.diff(path, axis=0, prepend=jnp.zeros((1, 2)))
    return jnp.sum(steps**2, 1), jnp.sum((path[:, None] - DISCS[None]) ** 2, 2)


def obstacles() -> None:
    """The proposals are noisy straight lines through the discs, which overlap."""
    rng, Q = np.random.default_rng(0), (nl.Box(upper=0.3**2), nl.Box(lower=0.25**2))
    line = np.linspace(0.2, 2, 10)[:, None] * [1, 0]
    paths = jnp.float32(line + 0.3 * rng.normal(size=(PATHS, 10, 2)))
    header(f"{PATHS} paths of 10 points around two discs", ["restarts", "succeed", "seconds"])
    for restarts in (0, 8):

        def layer(path: jax.Array, restarts: int = restarts) -> jax.Array:
            return nl.nearest(clear, path, Q=Q, restarts=restarts, key=jax.random.key(0)).success

        success, _, warm = timed(functools.partial(jax.jit(jax.vmap(layer)), paths), 1)
        row(restarts, f"{success.mean():.2%}", warm)


if __name__ == "__main__":
    equilibria(
        {
            "Anderson, FixedPointIteration": (ours(nl.Anderson()), iteration),
            "The default, Newton": (ours(None), newton),
        }
    )
    obstacles()
