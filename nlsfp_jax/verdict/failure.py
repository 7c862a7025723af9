"""The status of a search that found no answer: what, if anything, the last point shows."""

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, fori_loop, when
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.numerics import divide, jitter, largest, norm
from nlsfp_jax.problems.congruence import Congruence, sizes_at
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sets.base import Map
from nlsfp_jax.status import Status, code
from nlsfp_jax.verdict.feasible import is_nearly_feasible, tolerance, within

_GAIN = 1 / 3  # p is least if descent can gain no more than a share of eps to this power.
# A violation is clear, or gross, if it is over eps to these powers times |J||x| + |y|.
_CLEAR, _GROSS = 0.75, 0.5
_LENGTHS, _SHRINK = 8, 0.1  # of the moves that test that
_FAR, _ULPS = 1e4, 4
_RAY = 6  # points, the last of them near the end of floating point, that test for no bound


def of_solve(problem: Problem, at: Iterate, needed: Array) -> tuple[Array, Array]:
    """The status of a point that is not feasible, and its outputs with no finite derivative."""

    def examine(_: tuple[Array, Array]) -> tuple[Array, Array]:
        stationary = is_stationary(problem, at)
        if problem.has_matrices:  # p may be lost in a shared rounding error.
            stationary &= is_violated(problem, at)
        return stationary, singular_outputs(problem, at)

    stationary, singular = when(needed, examine, (jnp.bool_(False), jnp.zeros(problem.m, bool)))
    finite = jnp.all(jnp.isfinite(problem.Q.mask_free(at.y)))
    blind = ~jnp.all(jnp.isfinite(at.g)) | jnp.all(singular | (at.r == 0))
    status = code(stationary, Status.STATIONARY, Status.STALLED)
    status = code(blind | ~finite | (jnp.any(singular) & ~stationary), Status.NONFINITE, status)
    return code(has_empty_target(problem, at), Status.INVALID_SET, status), singular


def at_a_glance(problem: Problem, at: Iterate) -> Array:
    """The status of such a point, as far as its values alone tell."""
    finite = jnp.all(jnp.isfinite(problem.Q.mask_free(at.y)))
    status = code(finite, Status.STALLED, Status.NONFINITE)
    return code(has_empty_target(problem, at), Status.INVALID_SET, status)


def is_violated(problem: Problem, at: Iterate) -> Array:
    """Whether the point is clearly infeasible. A minimisation may also stall at one that is not.

    Rounding in the large outputs and variables can hold the small ones a little off. So unless a
    violation is gross, a clear one must be among the largest.
    """
    reach = problem.C.block_max(jnp.abs(at.x))  # P_C rounds a block alike.
    terms = problem.scales(at.x, jnp.maximum(reach, problem.eps ** (1 - _CLEAR) * largest(reach)))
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


def singular_outputs(problem: Problem, at: Iterate) -> Array:
    """The violated outputs that have no finite derivative."""
    if not problem.forward:
        return (at.r != 0) & ~jnp.all(jnp.isfinite(at.g))
    return (at.r != 0) & ~jnp.isfinite(jax.jvp(problem.raw, (at.x,), (jitter(0, at.x),))[1])


def is_stationary(problem: Problem, at: Iterate) -> Array:
    """Whether p stops falling along the projected gradient before it has lost a small share.

    The variables are scaled by the columns of J, so the direction has no units.
    """
    C, x = problem.C, at.x
    scaled = problem.reweighted(divide(1, largest(problem.weigh(at.r))))
    p, (_, pull) = scaled.merit(at.r), jax.vjp(problem.F, x)
    g = pull(scaled.weigh(scaled.weigh(at.r)))[0]
    columns = C.block_max(row_norms(lambda v: pull(scaled.weigh(problem.Q.mask_free(v)))[0], at.y))
    slope = g + scaled.blocked(at._replace(g=g))
    descent = -divide(divide(g, columns), columns)
    t = divide(problem.eps**_GAIN * p, norm(divide(slope, columns)) ** 2)
    ulps = (
        _ULPS
        * problem.x_eps
        * C.block_max(jnp.abs(x))
        * divide(descent, C.block_max(jnp.abs(descent)))
    )

    def turns(k: Array, found: Array) -> Array:
        move = C.project(x + t * _SHRINK ** k.astype(x.dtype) * descent + ulps) - x
        there = scaled.evaluate(x + move)
        return found | (there.g @ move >= 0) | (there.p > p * (1 + problem.eps**_GAIN))

    # Where C curves away, even a far longer move may promise no more than that share.
    blocked = -g @ (C.project(x + _FAR * t * descent) - x) <= problem.eps**_GAIN * p
    return jnp.all(jnp.isfinite(g)) & fori_loop(_LENGTHS, turns, blocked, x)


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
    *_, falling, fallen = fori_loop((_RAY + 1) * count(needed), onward, start, x)
    return falling | fallen
