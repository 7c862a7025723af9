"""`nearest` as a layer on the DC3 constraints, beside qpax.

OPENBLAS_NUM_THREADS=1 python benchmarks/projection.py
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import qpax
import scipy.linalg
import scipy.optimize
from timing import header, row, timed

import nlsfp_jax as nl

N, ROWS, COUNT = 100, 50, 128
rng = np.random.default_rng(0)
A, G = rng.normal(size=(2, ROWS, N))
H = np.abs(G @ np.linalg.pinv(A)).sum(1)
X, Z = rng.uniform(-1, 1, (COUNT, ROWS)), 3 * rng.normal(size=(COUNT, N))
W, B = rng.normal(size=(COUNT, N)), rng.normal(size=(5, N, N)) / N**0.5
B = (B + B.mT) / 2


def ours(z: jax.Array, x: jax.Array, curved: bool = False) -> tuple[jax.Array, jax.Array]:
    a, g, b, h = (v.astype(z.dtype) for v in (A, G, B, H))

    def F(y: jax.Array) -> tuple:
        return a @ y - x, g @ y - h, (b @ y @ y - 1) if curved else None

    below = nl.Box(upper=0)
    sol = nl.nearest(F, z, Q=(nl.Point(0), below, below))
    return sol.x, sol.success


def peer(z: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    a, g, h = (v.astype(z.dtype) for v in (A, G, H))
    y = qpax.solve_qp_primal(jnp.eye(N, dtype=z.dtype), -z, a, x, g, h)
    return y, jnp.all(jnp.isfinite(y))


def exact(z: np.ndarray, x: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection and the gradient of w·y, by NNLS on the dual within the null space of A."""
    basis, start = scipy.linalg.null_space(A), z - np.linalg.lstsq(A, A @ z - x)[0]
    M = G @ basis
    multipliers = scipy.optimize.nnls(M.T, np.linalg.solve(M, G @ start - H), maxiter=10**4)[0]
    face = scipy.linalg.null_space(np.vstack([A, G[multipliers > 0]]))
    return start - basis @ (M.T @ multipliers), face @ (face.T @ w)


def measure(layer: Callable, dtype: type) -> tuple:
    def loss(z: jax.Array, x: jax.Array) -> tuple:
        y, success = jax.vmap(layer)(z, x)
        return jnp.sum(W.astype(dtype) * y), (y, success)

    call = jax.jit(jax.grad(loss, has_aux=True))
    (gradient, (y, success)), first, warm = timed(lambda: call(Z.astype(dtype), X.astype(dtype)))
    return y, gradient, int(success.sum()), warm, first


if __name__ == "__main__":
    points, gradients = map(np.array, zip(*map(exact, Z, X, W), strict=True))
    columns = ["layer", "precision", "succeed", "seconds", "first call", "error", "in the gradient"]
    header(f"{COUNT} projections with the gradient", columns)
    for dtype in (np.float64, np.float32):
        for name, layer in (("nearest", ours), ("qpax", peer)):
            y, gradient, *figures = measure(layer, dtype)
            errors = (float(np.abs(a - b).max()) for a, b in ((y, points), (gradient, gradients)))
            row(name, dtype.__name__, *figures, *errors)
        row(
            "nearest, nonconvex",
            dtype.__name__,
            *measure(functools.partial(ours, curved=True), dtype)[2:],
            "",
            "",
        )
