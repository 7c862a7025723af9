"""Inverse kinematics of the Franka Panda arm, with the geometry of its published URDF."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nlsfp_jax as nl

LOWER = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973])
UPPER = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973])

# Each joint translates, rolls about x by so many quarter turns, then turns by q about z.
_JOINTS = (
    ((0, 0, 0.333), 0),
    ((0, 0, 0), -1),
    ((0, -0.316, 0), 1),
    ((0.0825, 0, 0), 1),
    ((-0.0825, 0.384, 0), -1),
    ((0, 0, 0), 1),
    ((0.088, 0, 0), 1),
)
_FLANGE = 0.107


def frames(q: Array) -> tuple[list[Array], list[Array]]:
    """The positions of the seven joints and the flange, and the flange's three axes."""
    x, y, z = jnp.eye(3, dtype=q.dtype)
    position, positions = jnp.zeros(3, q.dtype), []
    for (offset, roll), cos, sin in zip(_JOINTS, jnp.cos(q), jnp.sin(q), strict=True):
        for length, axis in zip(offset, (x, y, z), strict=True):
            position = position + length * axis if length else position
        positions.append(position)
        y, z = (roll * z, -roll * y) if roll else (y, z)
        x, y = cos * x + sin * y, cos * y - sin * x
    return [*positions, position + _FLANGE * z], [x, y, z]


def pose(q: Array) -> Array:
    """The flange's position and the columns of its rotation matrix: 12 numbers."""
    positions, axes = frames(q)
    return jnp.concatenate([positions[-1], *axes])


def pose_error(q: Array, target: Array) -> Array:
    return pose(q) - target


def random_problems(key: Array, count: int) -> tuple[Array, Array]:
    """Uniform random starts, and the poses of other uniform random joints as targets."""
    starts, joints = jax.random.uniform(key, (2, count, 7), minval=LOWER, maxval=UPPER)
    return starts, jax.vmap(pose)(joints)


def solve_all(
    starts: Array, targets: Array, restarts: int = 60, tol: float = 1e-6, **options: Any
) -> nl.Solution:
    """Joint angles within the limits that reach each of the target poses."""
    return nl.solve_batch(
        pose_error,
        starts,
        nl.Box(LOWER, UPPER),
        args=(targets,),
        batched=("x0", "args"),
        restarts=restarts,
        key=jax.random.key(1),
        tol=tol,
        **options,
    )
