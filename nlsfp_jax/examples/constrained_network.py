"""Train a network whose outputs obey nonconvex constraints exactly, beside one with a penalty.

    python -m nlsfp_jax.examples.constrained_network

The outputs must lie on the unit sphere and outside a ball that cuts into it.
"""

import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

import nlsfp_jax as nl

Q = {"sphere": nl.Point(1.0), "clearance": nl.Box(lower=0.5**2)}
Layers = list[tuple[Array, Array]]


def constraints(y: Array) -> dict[str, Array]:
    return {"sphere": y @ y, "clearance": jnp.sum((y - jnp.array([0.0, 0.0, 1.0])) ** 2)}


def project(outputs: Array) -> nl.Solution:
    return jax.vmap(lambda z: nl.nearest(constraints, z, Q=Q))(outputs)


def violation(outputs: Array) -> Array:
    """Computed from the constraints alone, with no help from the solver."""
    values = jax.vmap(constraints)(outputs)
    return jnp.maximum(jnp.abs(values["sphere"] - 1), 0.5**2 - values["clearance"])


def make_data(key: Array, count: int) -> tuple[Array, Array]:
    """Inputs in a square, and feasible targets, some of them on the rim of the ball."""
    inputs = jax.random.uniform(key, (count, 2), minval=-1, maxval=1)
    polar = jnp.maximum(1.1 + 0.8 * jnp.sin(2 * inputs[:, 0]), 2 * jnp.arcsin(0.25))
    turn = 2 * inputs[:, 1] + inputs[:, 0]
    ring = jnp.sin(polar)
    return inputs, jnp.stack([ring * jnp.cos(turn), ring * jnp.sin(turn), jnp.cos(polar)], 1)


def network(layers: Layers, inputs: Array) -> Array:
    for weights, bias in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias[None])
    return inputs @ layers[-1][0] + layers[-1][1][None]


def hard_loss(outputs: Array, targets: Array) -> Array:
    sol = project(outputs)
    errors = jnp.where(sol.success[:, None], sol.x - targets, 0)
    # The small second term keeps raw outputs near the set, where its projection is smooth.
    drift = outputs - jax.lax.stop_gradient(sol.x)
    return jnp.mean(errors**2) + 0.1 * jnp.mean(drift**2)


def penalty_loss(outputs: Array, targets: Array) -> Array:
    penalties = jax.vmap(functools.partial(nl.proximity, constraints, Q=Q))(outputs)
    return jnp.mean((outputs - targets) ** 2) + jnp.mean(penalties)


def train(loss: Callable[[Array, Array], Array], steps: int) -> Layers:
    sizes, keys = (2, 32, 32, 3), jax.random.split(jax.random.key(0), 3)
    layers = [
        (jax.random.normal(key, (a, b)) / a**0.5, jnp.zeros(b))
        for key, a, b in zip(keys, sizes, sizes[1:], strict=False)
    ]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    def step(carry: tuple, key: Array) -> tuple[tuple, None]:
        layers, state = carry
        inputs, targets = make_data(key, 32)
        gradient = jax.grad(lambda layers: loss(network(layers, inputs), targets))(layers)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(layers, updates), state), None

    keys = jax.random.split(jax.random.key(1), steps)
    layers = jax.lax.scan(step, (layers, optimiser.init(layers)), keys)[0][0]
    chex.assert_tree_all_finite(layers)
    return layers


def compare(steps: int = 400, tests: int = 2000) -> dict[str, dict[str, float]]:
    """For each network, its test error and the share of its outputs feasible to 1e-6."""
    inputs, targets = make_data(jax.random.key(2), tests)
    outputs = {
        "nearest": project(network(train(hard_loss, steps), inputs)).x,
        "penalty": network(train(penalty_loss, steps), inputs),
    }
    return {
        name: {
            "feasible": float(jnp.mean(violation(y) <= 1e-6)),
            "worst violation": float(jnp.max(violation(y))),
            "rms error": float(jnp.sqrt(jnp.mean((y - targets) ** 2))),
        }
        for name, y in outputs.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figures in compare().items():
        print(name, ", ".join(f"{label} {value:.4g}" for label, value in figures.items()))
