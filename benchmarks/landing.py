"""A powered landing with cones, beside Clarabel, whose matrices are built beforehand."""

import clarabel
import conic_problems
import jax
import numpy as np
import scipy.sparse
from timing import Comparison, timed

import nlsfp_jax as nl


def matrices(steps: int, start: np.ndarray, dt: float) -> tuple:
    """Clarabel's arguments for `conic_problems.landing`. The unknowns are ordered as there."""
    eye, kron, one = scipy.sparse.eye_array, scipy.sparse.kron, np.ones((1, 1))
    A, B = np.kron([[1, dt], [0, 1]], np.eye(3)), np.kron([[dt**2 / 2], [dt]], np.eye(3))
    glide = np.zeros((3, 6))
    glide[[0, 1, 2], [2, 0, 1]] = 1 / np.tan(np.radians(30)), 1, 1
    G = scipy.sparse.block_array(
        [
            [eye(6 * steps) - kron(eye(steps, k=-1), A), -kron(eye(steps), B), None],
            [eye(6, 6 * steps, k=6 * steps - 6), None, None],
            [None, None, kron(eye(steps), np.r_[one, -one])],
            [None, -kron(eye(steps), np.eye(4, 3, -1)), -kron(eye(steps), np.eye(4, 1))],
            [-kron(eye(steps - 1, steps), glide), None, None],
        ],
        format="csc",
    )
    h = np.r_[np.tile(B @ [0, 0, -3.71], steps), np.zeros(6), np.tile([8, -2.5], steps)]
    h[:6] += A @ np.r_[start, -10, 30, -70]
    cones = [clarabel.ZeroConeT(6 * steps + 6), clarabel.NonnegativeConeT(2 * steps)]
    cones += [clarabel.SecondOrderConeT(size) for size in [4] * steps + [3] * (steps - 1)]
    G.eliminate_zeros()
    P, c = scipy.sparse.csc_matrix((10 * steps,) * 2), np.repeat([0.0, 1], [9 * steps, steps])
    return P, c, scipy.sparse.csc_matrix(G), np.pad(h, (0, G.shape[0] - len(h))), cones


def landing(steps: int = 50, seed: int = 0) -> Comparison:
    start = np.array([400, 300, 1500.0]) + 50 * seed * np.random.default_rng(seed).normal(size=3)
    ours = jax.jit(lambda start: nl.minimize(*conic_problems.landing(steps, start=start)))
    arguments, settings = matrices(steps, start, 45 / steps), clarabel.DefaultSettings()
    settings.verbose = False
    mine = timed(lambda: ours(start))
    other = timed(lambda: clarabel.DefaultSolver(*arguments, settings).solve())
    apart = abs(float(mine.result.objective) / other.result.obj_val - 1)
    assert apart < 1e-6
    return Comparison(mine, other, "Clarabel", f"objectives {apart:.0e} apart")
