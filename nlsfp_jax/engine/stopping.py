"""When a point counts as feasible.

A stated `tol` is absolute. Without one, each output is judged on its own scale |J||x|, the
amount by which it moves when x changes in proportion. That scale has the output's units and none
of x's, so a small output is not satisfied by being small.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import count, fori_loop, when
from nlsfp_jax.engine.problem import Iterate, Problem
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.krylov import reach_of_rows
from nlsfp_jax.linalg.numerics import divide, epsilon, jitter, largest
from nlsfp_jax.tracing.rounding import MAGNIFIED, with_magnified_errors

ULPS = 4  # No test asks for more than this many roundings can give.
_ROUNDINGS = 16  # The same, for rounding that is measured by a few random trials.
_TRIALS = 2
# However far x grows, an output must come this near relative to its scale at the start.
# Otherwise a gap that no x closes could hide in the rounding of huge terms. The share is eps to
# this power, 1e-6 in float64. It rises with the number of unknowns, as the rounding of a
# discretised equation does, up to the second figure.
_OF_START, _MOST_OF_START = 0.375, 0.05
# An iterative solve is accurate relative to the largest variable, not to each.
_FAINTEST = 1e-4


def accuracy(eps: np.ndarray) -> np.ndarray:
    """The default tolerance, both absolute and relative, for numbers of this precision."""
    return np.where(eps < 1e-10, 1e-8, 1e-5).astype(eps.dtype)


class Gauge(NamedTuple):
    """What the rule remembers of the path."""

    cap: Array  # the most that any output is ever allowed
    peak: Array  # the largest that each variable has been, or in a large problem any

    @classmethod
    def blank(cls, x: Array, m: int) -> "Gauge":
        return cls(jnp.full(m, -1, x.dtype), jnp.abs(x) if suits_dense(m, x.size) else largest(x))

    @property
    def is_blank(self) -> Array:
        return self.cap[0] < 0

    def after(self, at: Iterate) -> "Gauge":
        start = jnp.abs(at.r)
        # If some output asks x to grow, then every output's terms will grow with it.
        growth = jnp.maximum(jnp.max(divide(start, at.size)), 1)
        share = min(epsilon(start) ** _OF_START * max(at.x.size / 10, 1), _MOST_OF_START)
        scale = share * (start + growth * at.size)
        cap = jnp.where(self.is_blank, jnp.where(scale > 0, scale, jnp.inf), self.cap)
        return Gauge(
            cap, jnp.maximum(self.peak, jnp.abs(at.x) if self.peak.ndim else largest(at.x))
        )


def sized(problem: Problem, at: Iterate, gauge: Gauge) -> Iterate:
    """`at` with its scales, which take products with J, if the test may turn on them."""
    if problem.tol is not None:
        return at

    def measure(_: Array) -> Array:
        x = problem.graded(at.x)
        return reach_of_rows(problem.F, at.x, jnp.maximum(x, _FAINTEST * jnp.max(x)))

    # An output with large terms reaches its rounding far above the absolute tolerance.
    close = jnp.maximum(accuracy(problem.y_eps), problem.y_eps**0.5 * gauge.cap)
    near = jnp.all(jnp.abs(at.r) <= jnp.maximum(close, _ulps(problem, at)))
    return at._replace(size=when(gauge.is_blank | near, measure, at.size))


def allowance(problem: Problem, at: Iterate, gauge: Gauge) -> Array:
    """The violation of each output that ends a run at once."""
    if problem.tol is not None:
        return jnp.maximum(problem.tol, _ulps(problem, at))
    coarse = ULPS * np.maximum(problem.x_eps.min(), problem.y_eps) * at.size
    relative = jnp.minimum(_relative(problem) * at.size, accuracy(problem.y_eps))
    allowed = jnp.minimum(jnp.maximum(relative, coarse), gauge.cap)
    return jnp.fmax(allowed, _ulps(problem, at))


def within(problem: Problem, at: Iterate, allowed: Array) -> Array:
    return jnp.all((jnp.abs(at.r) <= allowed) & jnp.isfinite(problem.Q.tame(at.y)))


class Rounding(NamedTuple):
    """What rounding, of x and inside F, does to each output."""

    error: Array  # how far it moves the output at a point
    allowed: Array  # the violation that is a root to rounding there, if no step improves it


def rounding(
    problem: Problem, points: tuple[Array, Array], gauge: Gauge, needed: Array
) -> Rounding:
    """Found by a few evaluations with errors put in, at the start and then at the point itself.

    It is zero unless `needed`.
    """
    origin, x = points

    def trial(k: Array, carry: Any) -> Any:
        (exact, error, start, cap), turn = carry, k % (_TRIALS + 1)
        point, moving_on = jnp.where(k > _TRIALS, x, origin), k == _TRIALS + 1
        start = jnp.where(moving_on, jnp.abs(problem.Q.residual(exact)), start)
        cap = jnp.where(moving_on, jnp.maximum(cap, _ROUNDINGS * error), cap)
        strength = jnp.minimum(turn, 1).astype(x.dtype)
        shaken = problem.C.project(
            point * (1 + strength * MAGNIFIED * problem.x_eps * jitter(k, x))
        )
        y = with_magnified_errors(problem.raw, shaken, strength)
        seen = jnp.where(jnp.isfinite(y - exact), jnp.abs(y - exact) / MAGNIFIED, 0)
        return (
            jnp.where(turn > 0, exact, y),
            jnp.where(turn > 0, jnp.maximum(error, seen), 0),
            start,
            cap,
        )

    # Constant zeros would be allocated before the run that this follows, and held through it.
    zeros, trips = jnp.minimum(jnp.abs(gauge.cap), 0), 2 * (_TRIALS + 1) * count(needed)
    _, error, start, cap = fori_loop(trips, trial, (zeros, zeros, zeros, gauge.cap), points)
    allowed = _ROUNDINGS * problem.Q.pool(error)
    if problem.tol is None:
        # What would have ended the run in smaller units must not fail in these.
        allowed = jnp.maximum(
            allowed, _relative(problem) * jnp.minimum(error / problem.y_eps, start)
        )
    return Rounding(error, jnp.minimum(allowed, cap))


def snapped(problem: Problem, x: Array, gauge: Gauge) -> Array:
    """x, with zeros for the variables that have all but vanished.

    A root at zero is never reached in proportion, so the only way to confirm one is to try it.
    """
    floor = jnp.maximum(accuracy(problem.x_eps) * gauge.peak, ULPS * problem.x_eps * largest(x))
    vanished = jnp.abs(x) <= floor
    if problem.C.is_box:
        return problem.C.project(jnp.where(vanished, 0, x))
    return when(
        jnp.any(vanished & (x != 0)), lambda x: problem.C.project(jnp.where(vanished, 0, x)), x
    )


def _relative(problem: Problem) -> np.ndarray:
    """With variables of two precisions, `size` is graded, and only rounding can be judged."""
    return 0 * problem.y_eps if problem.x_eps.ndim else accuracy(problem.y_eps)


def _ulps(problem: Problem, at: Iterate) -> Array:
    y = problem.Q.tame(at.y)
    return ULPS * problem.y_eps * jnp.where(jnp.isfinite(y), jnp.abs(y), 0)
