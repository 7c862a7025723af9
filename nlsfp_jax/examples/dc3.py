"""Train a network to solve a family of programmes, through `nearest` and with a penalty.

    python -m nlsfp_jax.examples.dc3

Given x, minimise ½yᵀQy + p·sin y with Ay = x and Gy <= h, as in DC3 (Donti, Rolnick and Kolter).
The curved kind, after FSNet, has ½yᵀHᵢy + Gᵢ·cos y <= hᵢ and |y| <= 5. Q and H are diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

import nlsfp_jax as nl

GOALS = (nl.Point(0.0), nl.Box(upper=0.0))
_WIDTH, _BATCH, _RATE = 128, 64, 3e-3
_PENALTY = 10.0  # times p, the `proximity`

Weights = list[tuple[Array, Array]]
Layer = Callable[[Array, Array], tuple[Array, Array]]  # (outputs, inputs) to (y, success)


class Task(NamedTuple):
    Q: Array
    p: Array
    A: Array
    G: Array
    h: Array
    H: Array | None

    @classmethod
    def random(cls, key: Array, size: int, curved: bool) -> "Task":
        """With half as many equations as unknowns, and as many inequalities."""
        keys = jax.random.split(key, 3)
        Q, p = jax.random.uniform(keys[0], (2, size))
        A, G = jax.random.normal(keys[1], (2, size // 2, size))
        H = 0.1 * jax.random.uniform(keys[2], G.shape) if curved else None
        return cls(Q, p, A, G, jnp.sum(jnp.abs(G @ jnp.linalg.pinv(A)), axis=1), H)

    @property
    def bounds(self) -> nl.Box | None:
        return None if self.H is None else nl.Box(-5.0, 5.0)

    def inputs(self, key: Array, count: int) -> Array:
        return jax.random.uniform(key, (count, len(self.A)), minval=-1, maxval=1)

    def objective(self, y: Array, x: Array) -> Array:
        return self.Q @ y**2 / 2 + self.p @ jnp.sin(y)

    def constraints(self, y: Array, x: Array) -> tuple[Array, Array]:
        rows = self.G @ y if self.H is None else self.H @ y**2 / 2 + self.G @ jnp.cos(y)
        return self.A @ y - x, rows - self.h

    def project(self, outputs: Array, inputs: Array) -> tuple[Array, Array]:
        def one(z: Array, x: Array) -> nl.Solution:
            F, key = self.constraints, jax.random.key(0)
            return nl.nearest(F, z, self.bounds, GOALS, restarts=8, key=key, args=(x,))

        sol = jax.vmap(one)(outputs, inputs)
        return sol.x, sol.success

    def violation(self, y: Array, x: Array) -> Array:
        """Computed from the constraints alone, with no help from the solver."""
        equations, rows = self.constraints(y, x)
        beyond = 0 if self.H is None else jnp.max(jnp.abs(y)) - 5
        return jnp.maximum(jnp.maximum(jnp.max(jnp.abs(equations)), jnp.max(rows)), beyond)


def unprojected(outputs: Array, inputs: Array) -> tuple[Array, Array]:
    return outputs, jnp.zeros(len(outputs), bool)


def network(weights: Weights, inputs: Array) -> Array:
    for matrix, bias in weights[:-1]:
        inputs = jax.nn.gelu(inputs @ matrix + bias[None])
    return inputs @ weights[-1][0] + weights[-1][1][None]


def train(task: Task, layer: Layer, steps: int) -> Weights:
    """The loss is the objective. An output that the layer does not make feasible pays a penalty."""
    sizes, keys = (len(task.A), _WIDTH, _WIDTH, len(task.p)), jax.random.split(jax.random.key(0), 3)
    weights = [
        (jax.random.normal(key, (a, b)) / a**0.5, jnp.zeros(b))
        for key, a, b in zip(keys, sizes, sizes[1:], strict=False)
    ]
    optimiser = optax.adam(optax.cosine_decay_schedule(_RATE, steps))

    def loss(weights: Weights, inputs: Array) -> Array:
        outputs = network(weights, inputs)
        y, success = layer(outputs, inputs)
        p = jax.vmap(lambda z, x: nl.proximity(task.constraints, z, GOALS, args=(x,)))
        values = jax.vmap(task.objective)(jnp.where(success[:, None], y, outputs), inputs)
        return jnp.mean(values + jnp.where(success, 0, _PENALTY * p(outputs, inputs)))

    def step(carry: tuple, key: Array) -> tuple[tuple, None]:
        weights, state = carry
        updates, state = optimiser.update(jax.grad(loss)(weights, task.inputs(key, _BATCH)), state)
        return (optax.apply_updates(weights, updates), state), None

    keys = jax.random.split(jax.random.key(1), steps)
    return jax.lax.scan(step, (weights, optimiser.init(weights)), keys)[0][0]


def optima(task: Task, inputs: Array) -> Array:
    """A local minimum of the objective for each input, or NaN."""

    def one(x: Array) -> Array:
        start = jnp.linalg.pinv(task.A) @ x
        sol = nl.minimize(task.objective, task.constraints, start, task.bounds, GOALS, args=(x,))
        return jnp.where(sol.success, jnp.asarray(sol.objective), jnp.nan)

    return jax.vmap(one)(inputs)


def scores(task: Task, y: Array, inputs: Array, least: Array) -> tuple[Array, Array]:
    """For each output, its objective's relative gap to the `least`, and its violation."""
    gaps = (jax.vmap(task.objective)(y, inputs) - least) / jnp.abs(least)
    return gaps, jax.vmap(task.violation)(y, inputs)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    task = Task.random(jax.random.key(0), 20, curved=True)
    inputs = task.inputs(jax.random.key(2), 256)
    least = optima(task, inputs)
    for name, layer in (("nearest", task.project), ("penalty", unprojected)):
        y, _ = layer(network(train(task, layer, 500), inputs), inputs)
        gaps, violations = scores(task, y, inputs, least)
        print(
            f"{name}: median gap {jnp.nanmedian(gaps):.2%}, worst violation {violations.max():.1e}"
        )
