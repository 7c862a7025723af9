"""An image in [0, 1] whose data lies within a ball of the noise, beside L-BFGS-B."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from timing import Comparison, timed

import nlsfp_jax as nl
from nlsfp_jax.examples.tomography import phantom, projector

NOISE, TOL = 0.01, 1e-6


def tomography(side: int = 128, seed: int = 0) -> Comparison:
    A = projector(side, views=60 * side // 128)
    stored, transposed = nl.SparseMatrix(A), A.T.tocsr()
    return _compare(lambda x, A: A @ x, stored, A.__matmul__, transposed.__matmul__, side, seed)


def deblurring(side: int = 128, seed: int = 0, width: float = 2.0) -> Comparison:
    squares = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side)[None] ** 2
    gains = np.exp(-2 * (np.pi * width) ** 2 * squares)

    def blur(x: Any, gains: Any = gains, fft: Any = scipy.fft) -> Any:
        return fft.irfft2(gains * fft.rfft2(x.reshape(side, side))).ravel()

    return _compare(lambda x, gains: blur(x, gains, jnp.fft), gains, blur, blur, side, seed)


def _compare(
    F: Callable, data: Any, forward: Callable, back: Callable, side: int, seed: int
) -> Comparison:
    truth, start = phantom(side).ravel(), np.zeros(side**2)
    noise = np.random.default_rng(seed).normal(size=len(forward(truth)))
    radius = NOISE * np.linalg.norm(forward(truth))
    measured = forward(truth) + radius * noise / np.linalg.norm(noise)

    @jax.jit
    def ours(measured: jax.Array, data: Any) -> nl.Solution:
        return nl.solve(F, start, nl.Box(0, 1), nl.Ball(measured, radius), args=(data,))

    def misfit(x: np.ndarray) -> tuple[float, np.ndarray]:
        r = forward(x) - measured
        return r @ r / 2, back(r)

    def stop(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= radius**2 / 2:
            raise StopIteration

    def peer() -> np.ndarray:
        bounds, options = scipy.optimize.Bounds(0, 1), {"ftol": 0, "gtol": 0}
        return scipy.optimize.minimize(
            misfit,
            start,
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            callback=stop,
            options=options,
        ).x

    data = jax.device_put(data)
    mine, other = timed(lambda: ours(measured, data), 3), timed(peer, 3)
    images = np.asarray(mine.result.x), other.result
    assert all(np.linalg.norm(forward(x) - measured) <= (1 + TOL) * radius for x in images)
    errors = [np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in images]
    return Comparison(mine, other, "L-BFGS-B", "image errors {:.3f} and {:.3f}".format(*errors))
