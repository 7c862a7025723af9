"""The Broyden tridiagonal system with bounds, beside SciPy TRF with the sparse Jacobian.

python benchmarks/broyden.py
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from timing import header, row, timed

import nlsfp_jax as nl


def broyden(x: Any, xp: Any = jnp) -> Any:
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def trf(x0: np.ndarray) -> np.ndarray:
    def jacobian(x: np.ndarray) -> Any:
        return scipy.sparse.diags_array(
            [-1.0, 3 - 4 * x, -2.0], offsets=[-1, 0, 1], shape=(x.size,) * 2, format="csr"
        )

    def stop(intermediate_result: Any) -> None:
        if np.abs(intermediate_result.fun).max() <= 1e-8:
            raise StopIteration

    F = functools.partial(broyden, xp=np)
    return scipy.optimize.least_squares(
        F, x0, jacobian, (-2, 0), ftol=None, xtol=1e-15, gtol=None, callback=stop
    ).x


if __name__ == "__main__":
    header("Broyden", ["n", "nlsfp_jax (s)", "working memory (MB)", "SciPy TRF (s)"])
    for n in (10**4, 10**5, 10**6):
        x0 = -np.ones(n)
        solve = jax.jit(lambda x0: nl.solve(broyden, x0, nl.Box(-2, 0)).x).lower(x0).compile()
        ours, theirs = (timed(functools.partial(solver, x0), 3) for solver in (solve, trf))
        assert all(np.abs(broyden(run.result)).max() <= 1.01e-8 for run in (ours, theirs))
        row(n, ours.warm, solve.memory_analysis().temp_size_in_bytes / 1e6, theirs.warm)
