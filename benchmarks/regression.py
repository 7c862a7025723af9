"""Ridge logistic regression on correlated samples, beside L-BFGS-B and SLSQP.

The peers run until the objective stops falling, since we solve to rounding.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from timing import Comparison, timed

import nlsfp_jax as nl

RIDGE, GAP = 1e-3, 0.01


def regression(weights: int = 1000, seed: int = 0, fair: bool = False) -> Comparison:
    """The weights are nonnegative, or if `fair` two groups have like mean scores."""
    rng, samples = np.random.default_rng(seed), 4 * weights
    X = rng.normal(size=(samples, weights))
    X += rng.normal(size=(samples, 20)) @ rng.normal(size=(20, weights)) / 20**0.5
    odds = X @ rng.normal(size=weights) * 2 / weights**0.5
    labels = np.where(rng.random(samples) < scipy.special.expit(odds), 1.0, -1.0)
    group = odds + 2 * rng.normal(size=samples) > 0
    contrast, start = group / group.sum() - ~group / (~group).sum(), np.zeros(weights)

    def loss(w: jax.Array, X: jax.Array) -> jax.Array:
        return jnp.mean(jnp.logaddexp(0, -labels * (X @ w))) + RIDGE / 2 * w @ w

    def gap(w: jax.Array, X: jax.Array) -> jax.Array:
        return contrast @ jax.nn.sigmoid(X @ w)

    @jax.jit
    def ours(X: jax.Array) -> nl.Solution:
        if fair:
            return nl.minimize(loss, gap, start, Q=nl.Box(-GAP, GAP), args=(X,))
        return nl.minimize(loss, None, start, nl.NonNegative(), args=(X,))

    def with_slope(w: np.ndarray) -> tuple[float, np.ndarray]:
        margins = -labels * (X @ w)
        slope = (-labels * scipy.special.expit(margins)) @ X / samples + RIDGE * w
        return np.mean(np.logaddexp(0, margins)) + RIDGE / 2 * w @ w, slope

    def gap_slope(w: np.ndarray) -> np.ndarray:
        scores = scipy.special.expit(X @ w)
        return ((contrast * scores * (1 - scores)) @ X)[None]

    options: dict[str, Any] = {"method": "L-BFGS-B", "bounds": scipy.optimize.Bounds(0, np.inf)}
    if fair:
        scores = lambda w: contrast @ scipy.special.expit(X @ w)  # noqa: E731
        limit = scipy.optimize.NonlinearConstraint(scores, -GAP, GAP, gap_slope)
        options = {"method": "SLSQP", "constraints": limit, "options": {"maxiter": 5000}}
    on_device = jnp.asarray(X)
    mine = timed(lambda: ours(on_device), 3)
    other = timed(
        lambda: scipy.optimize.minimize(with_slope, start, jac=True, tol=1e-13, **options), 1
    )
    excess = other.result.fun - with_slope(np.asarray(mine.result.x))[0]
    assert excess > -1e-9
    return Comparison(mine, other, options["method"], f"its objective is {excess:.0e} higher")
