"""SupPy's CQ algorithm, run until a given violation."""

from typing import Any

import numpy as np
from suppy.feasibility import CQAlgorithm
from suppy.projections import BoxProjection


def cq(
    A: Any,
    ceiling: float,
    lower: np.ndarray,
    upper: np.ndarray,
    step: float,
    tol: float,
    budget: int,
) -> tuple[int, float]:
    """Steps taken and the violation, for x in [0, ceiling] from 0. Checks cost it 1 step in 25."""
    x = np.zeros(A.shape[1])
    algorithm = CQAlgorithm(
        A, BoxProjection(x.copy(), x + ceiling), BoxProjection(lower, upper), step
    )
    for steps in range(25, budget + 1, 25):  # noqa: B007
        for _ in range(25):
            x = algorithm.step(x)[0]
        y = A @ x
        if (violation := float(np.abs(y - np.clip(y, lower, upper)).max())) <= tol:
            break
    return steps, violation
