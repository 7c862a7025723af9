"""The nearest correlation matrix, beside Dykstra's alternating projections."""

import jax
import numpy as np
from timing import Comparison, timed

import nlsfp_jax as nl


def correlation(order: int = 50, seed: int = 0, block: int = 0) -> Comparison:
    """The diagonal is fixed, and so is a leading block of the given order."""
    rng = np.random.default_rng(seed)
    Z = np.triu(rng.uniform(-1, 1, (order, order)), 1)
    Z, fixed = Z + Z.T + np.eye(order), np.eye(order, dtype=bool)
    fixed[:block, :block] = True
    if block:
        Z[:block, :block] = np.corrcoef(rng.normal(size=(block, 3 * block)))
    rows, columns = np.nonzero(np.triu(fixed))

    @jax.jit
    def ours(Z: jax.Array) -> nl.Solution:
        return nl.nearest(lambda X: X[rows, columns], Z, nl.PSDCone(), nl.Point(Z[rows, columns]))

    def dykstra() -> np.ndarray:
        Y, correction = Z, 0
        while True:
            values, basis = np.linalg.eigh(Y - correction)
            X = (basis * np.maximum(values, 0)) @ basis.T
            Y, correction = np.where(fixed, Z, X), X - (Y - correction)
            if np.abs(X - Y).max() <= 1e-9:
                return X

    mine, other = timed(lambda: ours(Z)), timed(dykstra)
    apart = np.abs(mine.result.x - other.result).max()
    assert apart < 1e-6
    return Comparison(mine, other, "Dykstra", f"{apart:.0e} apart")
