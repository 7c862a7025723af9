"""Problems with cones, each as the arguments of `minimize`, and as Clarabel takes it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import nlsfp_jax as nl


class Conic(NamedTuple):
    objective: Callable | None
    F: Callable
    x0: Any
    C: Any
    Q: Any


def landing(steps: int = 50, duration: float = 45.0, start: Any = (400, 300, 1500.0)) -> Conic:
    """The least fuel that brings a double integrator to rest. In 20 seconds it cannot."""
    dt, gravity, slope = duration / steps, np.array([[0, 0, -3.71]]), 1 / np.tan(np.radians(30))
    first = jnp.concatenate([jnp.asarray(start), jnp.array([-10, 30, -70.0])])[None]

    def F(x: dict) -> dict:
        state, a = jnp.concatenate([first, x["state"]]), x["thrust"] + gravity
        r, v = state[:-1, :3], state[:-1, 3:]
        onward = jnp.concatenate([r + dt * v + dt**2 / 2 * a, v + dt * a], axis=1)
        return {
            "dynamics": state[1:] - onward,
            "rest": state[-1],
            "thrust": jnp.column_stack([x["thrust"], x["throttle"]]),
            "glide": state[1:-1, :3] * np.array([[1, 1, slope]]),
        }

    x0 = {
        "state": np.zeros((steps, 6)),
        "thrust": np.zeros((steps, 3)),
        "throttle": np.zeros(steps),
    }
    C = {"state": nl.Reals(), "thrust": nl.Reals(), "throttle": nl.Box(2.5, 8)}
    cones = nl.Each(nl.SecondOrderCone())
    Q = {"dynamics": nl.Point(0), "rest": nl.Point(0), "thrust": cones, "glide": cones}
    return Conic(lambda x: jnp.sum(x["throttle"]), F, x0, C, Q)


def lyapunov(spread: float, order: int = 20, seed: int = 0) -> Conic:
    """P ⪰ I and AᵀP + PA ⪯ −I at four stable matrices. Far enough apart, they share no P."""
    rng, eye = np.random.default_rng(seed), np.eye(order)
    A = (rng.normal(size=(order, order)) + spread * rng.normal(size=(4, order, order))) / order**0.5
    A -= (np.linalg.eigvals(A).real.max(axis=1) + 0.5)[:, None, None] * eye

    def F(P: Any) -> dict:
        return {"definite": P - eye, "decay": -(A.mT @ P + P @ A) - eye[None]}

    return Conic(None, F, eye, None, nl.PSDCone())


def sdplib(path: Path) -> Conic:
    """Least c·x with Σ xᵢFᵢ − F₀ ⪰ 0, from a file in SDPA's format."""
    text = path.read_text().translate(str.maketrans("{}(),", "     "))
    lines = [line.split() for line in text.splitlines() if line.strip() and line[0] not in '"*']
    c, orders = np.array(lines[3], float), [abs(int(word)) for word in lines[2]]
    blocks = [np.zeros((len(c) + 1, order, order)) for order in orders]
    for *place, value in lines[4:]:
        k, block, i, j = map(int, place)
        blocks[block - 1][k, i - 1, j - 1] = blocks[block - 1][k, j - 1, i - 1] = float(value)

    def F(x: Any) -> list:
        return [jnp.tensordot(x, block[1:], 1) - block[0] for block in blocks]

    return Conic(lambda x: c @ x, F, np.zeros(len(c)), None, nl.PSDCone())
