"""The status of a search that found no answer: what, if anything, the last point shows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import fori_loop, if_any, when
from nlsfp_jax.linalg.numerics import divide, jitter, largest
from nlsfp_jax.problems.congruence import Congruence, sizes_at
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sets.base import Map
from nlsfp_jax.status import Status, code
from nlsfp_jax.tracing.guards import is_moderate
from nlsfp_jax.verdict import stationary
from nlsfp_jax.verdict.feasible import is_nearly_feasible, tolerance, within
from nlsfp_jax.verdict.linearisation import Linearisation
from nlsfp_jax.verdict.probes import conduct
from nlsfp_jax.verdict.stationary import Descent

# A violation is clear, or gross, if it is over eps to these powers times |J||x| + |y|.
_CLEAR, _GROSS = 0.75, 0.5
_RAY = 6  # points, the last of them near the end of floating point, that test for no bound


class Diagnosis(NamedTuple):
    """Of a point that is taken not to be feasible."""

    status: Array
    singular: Array  # the violated outputs that have no finite derivative
    is_violated: Array  # whether it clearly is not


def of_solve(problem: Problem, at: Iterate, needed: Array) -> Diagnosis:
    def examine(_: Diagnosis) -> Diagnosis:
        slopes = Linearisation.at(problem, at.x)
        (descent,) = conduct(problem.probed, at.x, stationary.survey(problem, at, slopes, needed))
        violated = _is_violated(problem, at, slopes)
        if problem.has_matrices:  # p may be lost in a shared rounding error.
            descent = descent._replace(ends=descent.ends & violated)
        return Diagnosis(*after_descent(problem, at, descent), violated)

    none = jnp.zeros(problem.m, bool)
    return when(needed, examine, Diagnosis(at_a_glance(problem, at), none, jnp.bool_(False)))


def after_descent(problem: Problem, at: Iterate, descent: Descent) -> tuple[Array, Array]:
    """The status and the singular outputs, from a survey that has been conducted."""
    least, singular = descent.ends, descent.singular
    if not problem.forward:
        singular = (at.r != 0) & ~jnp.all(jnp.isfinite(at.g))
    elif problem.has_guards:  # They hid those outputs from the survey.
        slope = jax.jvp(problem.raw, (at.x,), (jitter(0, at.x),))[1]
        singular = (at.r != 0) & ~jnp.isfinite(slope)
    blind = ~jnp.all(jnp.isfinite(at.g)) | jnp.all(singular | (at.r == 0))
    status = code(least, Status.STATIONARY, Status.STALLED)
    status = code(blind | (jnp.any(singular) & ~least), Status.NONFINITE, status)
    plain = at_a_glance(problem, at)
    return code(plain == int(Status.STALLED), status, plain), singular


def at_a_glance(problem: Problem, at: Iterate) -> Array:
    """The status of such a point, as far as its values alone tell."""
    finite = jnp.all(jnp.isfinite(problem.Q.mask_free(at.y)))
    status = code(finite, Status.STALLED, Status.NONFINITE)
    return code(has_empty_target(problem, at), Status.INVALID_SET, status)


def _is_violated(problem: Problem, at: Iterate, slopes: Linearisation) -> Array:
    """Whether the point is clearly infeasible. A minimisation may also stall at one that is not.

    Rounding in the large outputs and variables can hold the small ones a little off. So unless a
    violation is gross, a clear one must be among the largest.
    """
    magnitudes = problem.C.block_max(jnp.abs(at.x))  # P_C rounds a block alike.
    terms = slopes.abs_push(
        jnp.maximum(magnitudes, problem.eps ** (1 - _CLEAR) * largest(magnitudes))
    )
    terms = jnp.where(is_moderate(terms), terms, 0)  # A guard's slope would excuse anything.
    sizes = problem.Q.block_max(terms + jnp.abs(problem.Q.mask_free(at.y)))
    clear, gross = (
        jnp.maximum(problem.eps**power * sizes, tolerance(problem, at.y))
        for power in (_CLEAR, _GROSS)
    )
    r = problem.weigh(jnp.abs(at.r))
    dominant = largest(jnp.where(jnp.abs(at.r) > clear, r, 0)) > largest(r) / 2
    return dominant | ~within(problem, at, gross)


def has_empty_target(problem: Problem, at: Iterate) -> Array:
    """A finite y with no projection means an empty Q."""
    return jnp.all(jnp.isfinite(problem.Q.mask_free(at.y))) & jnp.any(jnp.isnan(at.r))


def is_unbounded(problem: Problem, objective: Map, x: Array, ray: Array, needed: Array) -> Array:
    """Whether the objective falls, and no more slowly, along a feasible `ray` from x.

    An objective that has already left the range of its own square needs no ray.
    """
    edge = float(jnp.finfo(x.dtype).max) ** 0.45
    growth = jnp.maximum(divide(edge, largest(ray)) ** (1 / _RAY), 2)

    def onward(k: Array, carry: tuple) -> tuple:
        before, fall, falling, fallen = carry
        point = problem.C.project(x + (growth ** k.astype(x.dtype) - 1) * ray)
        value = objective(point)
        scaled = problem
        if problem.Q.matrices:
            scaled = Congruence.of_outputs(problem, sizes_at(problem, point)).problem(problem)
        falling &= is_nearly_feasible(scaled, point, jnp.abs(point))
        falling &= (k == 0) | ((before - value > fall / 2) & (value < before))
        return (
            value,
            jnp.where(k == 0, 0, before - value),
            falling,
            fallen | falling & (value < -edge),
        )

    start = (jnp.zeros((), x.dtype), jnp.zeros((), x.dtype), needed, jnp.bool_(False))
    *_, falling, fallen = if_any(needed, lambda: fori_loop(_RAY + 1, onward, start, x), start)
    return falling | fallen
