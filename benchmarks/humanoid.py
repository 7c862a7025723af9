"""Whole-body inverse kinematics of MJX's humanoid, beside damped least squares.

python benchmarks/humanoid.py

F is large, so this measures the first call above all. It needs `pip install mujoco-mjx`.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx
from timing import header, row, timed

import nlsfp_jax as nl

COUNT, RESTARTS, TOL, PEER_STEPS = 256, 20, 1e-6, 60
SOURCE = Path(mjx.__file__).parent / "test_data/humanoid/humanoid.xml"
HUMANOID = mujoco.MjModel.from_xml_path(str(SOURCE))
MODEL, REST = mjx.put_model(HUMANOID), mjx.make_data(HUMANOID)
SIDES = ("left", "right")
ENDS = np.array([HUMANOID.body(f"{end}_{side}").id for end in ("hand", "foot") for side in SIDES])
PAIRS = [("thigh_left", "thigh_right"), ("shin_left", "shin_right")]
PAIRS += [(f"shin_{a}", f"thigh_{b}") for a, b in (SIDES, SIDES[::-1])]
PAIRS += [
    (f"lower_arm_{side}", other)
    for side in SIDES
    for other in ("torso", "waist_lower", "butt", "thigh_left", "thigh_right")
]
CAPSULES = np.array([[HUMANOID.geom(name).id for name in pair] for pair in PAIRS])
LOWER, UPPER = np.concatenate([[[-2, 2]] * 3, [[-1, 1]] * 4, HUMANOID.jnt_range[1:]]).T


def distance(centres: jax.Array, halves: jax.Array) -> jax.Array:
    """Between two segments, each from its centre less its half to its centre plus that."""
    (a, b), apart = halves, centres[0] - centres[1]
    s = ((a @ b) * (b @ apart) - (b @ b) * (a @ apart)) / ((a @ a) * (b @ b) - (a @ b) ** 2 + 1e-12)
    t = jnp.clip(b @ (apart + jnp.clip(s, -1, 1) * a) / (b @ b), -1, 1)
    s = jnp.clip(a @ (t * b - apart) / (a @ a), -1, 1)
    return jnp.linalg.norm(apart + s * a - t * b)


def measure(q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The hands, the feet and the centre of mass; and the clearances."""
    data = mjx.com_pos(MODEL, mjx.kinematics(MODEL, REST.replace(qpos=q)))
    radii, lengths = HUMANOID.geom_size[CAPSULES][..., 0], HUMANOID.geom_size[CAPSULES][..., 1:2]
    gaps = jax.vmap(distance)(data.geom_xpos[CAPSULES], lengths * data.geom_xmat[CAPSULES][..., 2])
    return jnp.vstack([data.xpos[ENDS], data.subtree_com[1]]).ravel(), gaps - radii.sum(1)


def F(q: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    places, clearances = measure(q)
    return jnp.append(places - target, q[3:7] @ q[3:7] - 1), clearances


def residual(q: jax.Array, target: jax.Array) -> jax.Array:
    errors, clearances = F(q, target)
    return jnp.append(errors, jnp.minimum(clearances, 0))


def ours(starts: jax.Array, targets: jax.Array) -> jax.Array:
    sets = nl.Box(LOWER, UPPER), (nl.Point(0), nl.NonNegative())
    options = {"restarts": RESTARTS, "key": jax.random.key(0), "tol": TOL}
    return nl.solve_batch(F, starts, *sets, args=(targets,), batched=("x0", "args"), **options).x


@jax.vmap
def peer(start: jax.Array, target: jax.Array) -> jax.Array:
    """It holds the joints that press on a limit, and restarts as often as we may."""

    def step(k: jax.Array, q: jax.Array) -> jax.Array:
        J, r = jax.jacfwd(lambda q: (residual(q, target),) * 2, has_aux=True)(q)
        slope = J.T @ r
        J *= jnp.where(slope > 0, q > LOWER, q < UPPER)[None]
        damped = J.T @ J + (1e-9 + r @ r) * jnp.eye(q.size)
        onward = jnp.clip(q - jnp.linalg.solve(damped, J.T @ r), LOWER, UPPER)
        anew = jax.random.uniform(jax.random.key(k), q.shape, q.dtype, LOWER, UPPER)
        onward = jnp.where(k % PEER_STEPS == PEER_STEPS - 1, anew, onward)
        return jnp.where(jnp.abs(r).max() <= TOL, q, onward)

    return jax.lax.fori_loop(0, (RESTARTS + 1) * PEER_STEPS, step, start)


def problems() -> tuple[jax.Array, jax.Array]:
    """Starts at rest, and the targets of random poses in which no capsules touch."""
    poses = np.random.default_rng(0).uniform(LOWER, UPPER, (8 * COUNT, LOWER.size))
    poses[:, :3] /= 4
    poses[:, 3:7] /= np.linalg.norm(poses[:, 3:7], axis=1, keepdims=True)
    places, clearances = jax.jit(jax.vmap(measure))(poses)
    start = np.clip(HUMANOID.qpos0, LOWER, UPPER)
    return jnp.tile(start, (COUNT, 1)), places[clearances.min(1) > 0][:COUNT]


if __name__ == "__main__":
    starts, targets = problems()
    check = jax.jit(jax.vmap(residual))
    header(f"{COUNT} poses", ["solver", "solved", "seconds", "compile (s)"])
    for name, solver in (("Damped least squares", peer), ("nlsfp_jax", ours)):
        x, first, warm = timed(functools.partial(jax.jit(solver), starts, targets), 3)
        row(name, int(jnp.sum(jnp.abs(check(x, targets)).max(1) <= TOL)), warm, first - warm)
