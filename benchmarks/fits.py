"""2,000 noisy peaks on a decaying background, beside SciPy's TRF in a loop.

python benchmarks/fits.py [COUNT]

The peer gets an exact Jacobian in NumPy, and its own tolerances. Costs are rechecked in float64.
"""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from timing import header, in_turns, row

import nlsfp_jax as nl

T, NOISE, PEER_SHARE = np.linspace(0, 10, 100), 0.05, 4
# The height, centre and width of the peak; the height and rate of the decay; and a constant.
LOWER, UPPER = np.array([0, 2, 0.1, 0, 0.05, 0]), np.array([10, 8, 3, 10, 3, 2])
START = np.array([2, 5, 1, 2, 0.5, 0.3])


def model(p: Any, t: Any = T, xp: Any = np) -> Any:
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] * xp.exp(-p[4] * t) + p[5]


def jacobian(p: np.ndarray, _: np.ndarray) -> np.ndarray:
    z = (T - p[1]) / p[2]
    peak, decay = np.exp(-z * z / 2), np.exp(-p[4] * T)
    slope = p[0] * peak * z / p[2]
    return np.column_stack([peak, slope, slope * z, decay, -p[3] * T * decay, np.ones_like(T)])


def data(count: int, outliers: bool, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    truths = rng.uniform([1, 4, 0.5, 1, 0.3, 0], [3, 6, 1.2, 3, 0.8, 0.5], (count, 6))
    y = np.array([model(p) for p in truths]) + NOISE * rng.normal(size=(count, T.size))
    return y + outliers * (rng.random(y.shape) < 0.05) * rng.normal(size=y.shape)


def ours(loss: str, y: jax.Array) -> nl.Fit:
    t = T.astype(y.dtype)

    def one(y: jax.Array) -> nl.Fit:
        start, C = START.astype(y.dtype), nl.Box(LOWER, UPPER)
        return nl.fit(lambda p: model(p, t, jnp) - y, start, C, loss=loss, scale=2 * NOISE)

    return jax.vmap(one)(y)


def peer(loss: str, ys: np.ndarray) -> list[Any]:
    options = {"bounds": (LOWER, UPPER), "loss": loss, "f_scale": 2 * NOISE}
    solve = functools.partial(scipy.optimize.least_squares, lambda p, y: model(p) - y, START)
    return [solve(jacobian, args=(y,), **options) for y in ys]


def cost(loss: str, p: np.ndarray, y: np.ndarray) -> float:
    r, scale = np.abs(model(p.astype(float)) - y), 2 * NOISE if loss == "huber" else np.inf
    return np.sum(np.minimum(r, scale) * (r - np.minimum(r, scale) / 2))


def main(count: int) -> None:
    columns = ["loss", "precision", "succeeded", "steps", "µs a fit", "TRF's", "its evaluations"]
    header("Fits", [*columns, "our rate over its", "our cost over its, at most", "compile (s)"])
    for loss in ("linear", "huber"):
        y = data(count, outliers=loss == "huber")
        some, call = y[: count // PEER_SHARE], jax.jit(functools.partial(ours, loss))
        calls = [functools.partial(call, jnp.asarray(y, dtype)) for dtype in ("float64", "float32")]
        *mine, other = in_turns([*calls, functools.partial(peer, loss, some)], 3)
        each, evaluations = other.warm / len(some), np.mean([r.nfev for r in other.result])
        for found, first, warm in mine:
            triples = zip(np.asarray(found.x), some, other.result, strict=False)
            worst = max(cost(loss, p, data) / r.cost for p, data, r in triples)
            counts = int(found.success.sum()), float(found.steps.mean())
            times = round(1e6 * warm / count), round(1e6 * each)
            ratios = each * count / warm, f"{worst:.8f}"
            row(loss, found.x.dtype, *counts, *times, evaluations, *ratios, first - warm)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
