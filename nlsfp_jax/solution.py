"""What a solve returns."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from nlsfp_jax import fit_report
from nlsfp_jax import report as words
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.status import Status

ALGEBRAS = ("dense", "sparse", "matrix-free")


class History(NamedTuple):
    """One row for the start and one for each step, then NaN up to `max_steps` + 1 rows.

    Row k describes the iterate xᵏ, and the step tried from it. Fields that the method does
    not have are NaN. The fields the size of x are None if they would pass 10⁷ numbers.

    Attributes:
        x: The iterate, in the structure of x0.
        proximity: p(x).
        violation: The largest entry of |y − P_Q(y)|.
        trial: The next point tried.
        jump: 1 if that point is a jump away from a stationary or singular point, else 0.
        scale: The diagonal D of the norm ‖Ds‖ in which steps are measured.
        radius: The trust-region radius Δ.
        t_a: The arc parameter that satisfies (3.7), or the step size of a gradient method.
        t_b: The arc parameter that satisfies (3.8), or infinity if none was needed.
        cauchy_decrease: p − m at the Cauchy point.
        model_decrease: p − m at the trial point.
        ratio: The ratio (3.10) of the trial point.
    """

    x: PyTree
    proximity: Array
    violation: Array
    trial: PyTree
    jump: Array
    scale: PyTree
    radius: Array
    t_a: Array
    t_b: Array
    cauchy_decrease: Array
    model_decrease: Array
    ratio: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve, as a pytree. In a batch every field has a leading axis.

    Attributes:
        x: The best point found. It lies in C, and has the structure and dtype of x0.
        y: F(x).
        status: An integer that compares with `Status`.
        violation: The largest entry of |residual|.
        proximity: p(x), half the squared distance from y to Q.
        optimality: The largest entry of |x − P_C(x − ∇p)|, zero at a stationary point.
        steps: The number of points tried after the start.
        evaluations: The number of evaluations of F.
        residual: y − P_Q(y), in the structure of y.
        blocked: The part of −∇p that the boundary of C holds back, in the structure of x.
        tol: The tolerance of the output that decides: `violation <= tol` just when all are met.
        history: A `History` if one was asked for, else None.
        tolerances: The violation allowed in each entry, in the structure of `residual`.
        singular: Likewise, whether a failed solve found the entry to have no finite derivative.
        aux: The second result of F at x, with `has_aux`; else None.
        objective: Its value, for `minimize` and `nearest`; else None.
        multipliers: For those two, the λ in the normal cone of Q, shaped like y, for which
            −(∇objective + Jᵀλ) lies in the normal cone of C; else None.
        constraints: `{"x": ..., "y": ...}`, shaped like x and like `residual`. The entries of one
            constraint, such as a ball or a cone, have the same number.
        algebra_code: The place in `ALGEBRAS` of `algebra`, as a number that can cross `jit`.
    """

    x: PyTree
    y: PyTree
    status: Array
    violation: Array
    proximity: Array
    optimality: Array
    steps: Array
    evaluations: Array
    residual: PyTree
    blocked: PyTree
    tol: Array
    history: History | None = None
    tolerances: PyTree = None
    singular: PyTree = None
    aux: PyTree = None
    objective: Array | None = None
    multipliers: PyTree = None
    algebra_code: Array | int = 0
    constraints: PyTree = None

    @property
    def algebra(self) -> str:
        """How the steps held the Jacobian: "dense", "sparse" or "matrix-free"."""
        return ALGEBRAS[np.max(np.asarray(self.algebra_code), initial=0)]

    @property
    def success(self) -> Array:
        """Whether the status is FEASIBLE."""
        return self.status == int(Status.FEASIBLE)

    def report(self, limit: int = 10) -> str:
        """The `limit` worst violated constraints by name, and the bounds of C in their way.

        For a minimum, the binding constraints by their multipliers. For a batch, it describes the
        problem with the largest violation.
        """
        return words.violations(self, limit)

    def __str__(self) -> str:
        return words.summary(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Solution):
    """The result of `fit`: a `Solution` whose `success` means a local minimum of the cost.

    `y` holds the residuals. `residual` holds them as the loss has shrunk them, and `objective` is
    half the sum of those squares.

    Attributes:
        covariance: A matrix over the entries of x, in the order of `ravel_pytree`. It is NaN
            unless the fit succeeded.
        standard_errors: The roots of its diagonal, in the structure of x. A parameter that the
            data do not determine has an infinite one.
        on_bound: Likewise, whether each parameter is on a bound, which its error ignores.
    """

    covariance: Array | None = None
    standard_errors: PyTree = None
    on_bound: PyTree = None

    @property
    def cost(self) -> Array:
        """As in SciPy's `least_squares`."""
        return self.proximity

    def report(self, limit: int = 10) -> str:
        """The first `limit` parameters by name, with their errors."""
        return fit_report.summary(self, limit)

    def __str__(self) -> str:
        return fit_report.summary(self)
