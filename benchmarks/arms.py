"""What restarts achieve on arms other than the Panda, beside as many separate solves.

python benchmarks/arms.py
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import header, row, timed

import nlsfp_jax as nl

COUNT, RESTARTS, TOL = 1024, 20, 1e-6


class Arm(NamedTuple):
    """Denavit-Hartenberg parameters in metres and degrees, and joint limits in degrees."""

    d: list
    a: list
    twist: list
    lower: list
    upper: list

    def pose(self, q: jax.Array) -> jax.Array:
        (x, y, z), position = jnp.eye(3), jnp.zeros(3)
        for d, a, twist, cos, sin in zip(*self[:3], jnp.cos(q), jnp.sin(q), strict=True):
            x, y = cos * x + sin * y, cos * y - sin * x
            position = position + d * z + a * x
            y, z = (twist / 90 * z, -twist / 90 * y) if twist else (y, z)
        return jnp.concatenate([position, x, y, z])


_IIWA = [170, 120, 170, 120, 170, 120, 175]
ARMS = {
    "UR5": Arm(
        [0.089159, 0, 0, 0.10915, 0.09465, 0.0823],
        [0, -0.425, -0.39225, 0, 0, 0],
        [90, 0, 0, 90, -90, 0],
        [-180] * 6,
        [180] * 6,
    ),
    "six joints, like a Puma 560": Arm(
        [0, 0, 0.15, 0.4318, 0, 0],
        [0, 0.4318, 0.0203, 0, 0, 0],
        [90, 0, -90, 90, -90, 0],
        [-160, -110, -135, -266, -100, -266],
        [160, 110, 135, 266, 100, 266],
    ),
    "seven joints, like an iiwa": Arm(
        [0.36, 0, 0.42, 0, 0.4, 0, 0.126],
        [0] * 7,
        [-90, 90, 90, -90, -90, 90, 0],
        [-limit for limit in _IIWA],
        _IIWA,
    ),
}


def solve(arm: Arm, starts: jax.Array, targets: jax.Array, restarts: int) -> nl.Solution:
    return nl.solve_batch(
        lambda q, target: arm.pose(q) - target,
        starts,
        nl.Box(np.radians(arm.lower), np.radians(arm.upper)),
        args=(targets,),
        batched=("x0", "args"),
        restarts=restarts,
        key=jax.random.key(1),
        tol=TOL,
    )


def problems(arm: Arm) -> tuple[np.ndarray, jax.Array]:
    shape = (RESTARTS + 2, COUNT, len(arm.d))
    joints, *starts = np.radians(np.random.default_rng(0).uniform(arm.lower, arm.upper, shape))
    return np.array(starts), jax.vmap(arm.pose)(joints)


if __name__ == "__main__":
    columns = ["arm", "one solve", f"{RESTARTS + 1} solves", f"restarts={RESTARTS}", "ms"]
    header(f"{COUNT} reachable poses", columns)
    for name, arm in ARMS.items():
        starts, targets = problems(arm)
        full = np.array([solve(arm, start, targets, 0).success for start in starts])
        sol, _, warm = timed(functools.partial(solve, arm, starts[0], targets, RESTARTS))
        reached = np.abs(jax.vmap(arm.pose)(sol.x) - targets).max(1) <= TOL
        row(name, *(f"{s.mean():.1%}" for s in (full, full.any(0), reached)), 1e3 * warm)
