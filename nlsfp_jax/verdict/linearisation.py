"""The Newton correction towards Q, in units of rounding: dense, sparse or from products."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import stored, when
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.host.jacobian import Jacobian
from nlsfp_jax.linalg.dense import least_norm_solver, truncated_svd_solve
from nlsfp_jax.linalg.forming import Forming
from nlsfp_jax.linalg.krylov import abs_product, row_norms, solve_gram, truncated_cg
from nlsfp_jax.linalg.numerics import divide, epsilon, norm, tiny
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map, Projector
from nlsfp_jax.verdict.rounding import BLOCK, NEGLIGIBLE, ROUNDINGS, spread

_UNDERFLOW = 1e3  # least floats. A smaller rounding error is lost, or overflows its inverse.
_SOLVED = 1e-3  # roundings, which an iteration may leave of the residual
_BEFORE_FACTORISING = 50  # products
_MOST_PRODUCTS = 2000  # with a preconditioner


class Linearisation(NamedTuple):
    """F at a point, and products with its Jacobian. Entries that are not finite count as zero."""

    y: Array
    push: Map
    pull: Map
    abs_push: Map  # |J|v, or an estimate from below
    columns: Map  # the sizes of the columns of J, with its rows multiplied by v
    Jt: Array | None

    @classmethod
    def of(cls, problem: Problem, y: Array, Jt: Array) -> "Linearisation":
        Jt = stored(jax.vmap(problem.Q.mask_free)(_finite(Jt)))
        sizes = jnp.abs(Jt)
        return cls(
            y=y,
            push=lambda v: v @ Jt,
            pull=lambda u: Jt @ u,
            abs_push=lambda v: v @ sizes,
            columns=lambda u: sizes @ u,
            Jt=Jt,
        )

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Linearisation":
        if not problem.reverse or (problem.is_small and problem.sparsity is None):
            y, Jt = problem.jacobian(x)
            return cls.of(problem, stored(y), Jt)
        y, linear = jax.linearize(lambda x: problem.Q.mask_free(problem.F(x)), x)
        transposed = jax.linear_transpose(linear, x)

        def pull(u: Array) -> Array:
            return transposed(u)[0]

        def columns(u: Array) -> Array:
            return _finite(row_norms(lambda v: pull(u * v), y))

        # In a block only the largest row counts, and a few probes find that.
        in_blocks = bool(problem.Q.in_blocks(problem.m).all())
        y = y if problem.Q.free is None else problem.F(x)
        return cls(
            y=y,
            push=linear,
            pull=pull,
            abs_push=lambda v: abs_product(linear, v, few=in_blocks),
            columns=columns,
            Jt=None,
        )

    def errors(self, problem: Problem, x: Array, pressed: Array) -> Array:
        """How far rounding x and y moves each output. P_C has moved x against `pressed`."""
        C, sizes = problem.C, jnp.abs(x)
        if C.blocks:
            outside = x + _at_least(C, pressed, ROUNDINGS * problem.eps * C.block_max(sizes))
            sizes = jnp.where(C.block_max(jnp.abs(pressed)) > 0, spread(C, outside, sizes), sizes)
        if self.Jt is None:  # An iteration cannot resolve entries far below the largest.
            placed = jnp.equal(x, C.bounds(x)[0]) | jnp.equal(x, C.bounds(x)[1])
            sizes = jnp.maximum(sizes, jnp.where(placed & (x != 0), 0, epsilon(x) * jnp.max(sizes)))
        # A coarse output has been rounded somewhere on its way, so its terms count as coarse.
        precision = jnp.maximum(problem.x_eps.min(), problem.y_eps)
        terms = self.abs_push(sizes * (problem.x_eps / problem.x_eps.min()))
        errors = precision * terms + problem.y_eps * _finite(jnp.abs(problem.Q.mask_free(self.y)))
        return jnp.maximum(errors, jnp.where(terms > 0, _UNDERFLOW * tiny(x), 0))


def shared_rounding(Q: Projector, errors: Array) -> Array:
    """One rounding of each constraint. The entries of a block share that of the largest."""
    if not Q.blocks:
        return errors
    return jnp.where(Q.in_blocks(errors.size), BLOCK * Q.block_max(errors), errors)


class Correction(NamedTuple):
    """`solve(r)` is the least step that removes the residual r, in `units`."""

    solve: Map  # It may leave out directions in which J is nearly singular.
    complete: Callable[[Array, Array, Array], Array]  # adds them to `solve(r)`, if needed
    move: Map  # from those units to x
    units: Array  # how far each variable must move to change some output by one rounding


def correction(
    problem: Problem, x: Array, slopes: Linearisation, rounding: Array, pressed: tuple[Array, Array]
) -> Correction:
    """`pressed` points out of C and out of Q, at the constraints that the step must keep to."""
    C, Q, r = problem.C, problem.Q, problem.Q.residual(slopes.y)
    slack = Q.derivative(Q.mask_free(slopes.y) + _at_least(Q, pressed[1], 2 * ROUNDINGS * rounding))
    active = Q.block_max(jnp.abs(Q.mask_free(1 - slack(jnp.ones_like(r))))) > 0
    if Q.blocks:
        active |= Q.in_blocks(active.size)
    rows = jnp.where(active, divide(1, jnp.maximum(rounding, epsilon(r) * jnp.abs(r))), 0)
    far = jnp.maximum(jnp.max(rows * jnp.abs(r)), 1)

    # At rounding level the gradient is noise, and must not hold a variable on its bound.
    outward, ulps = pressed[0], ROUNDINGS * problem.eps * C.block_max(jnp.abs(x)) + tiny(x) ** 0.5
    if not C.is_whole:
        descent = jnp.where(far > NEGLIGIBLE, -slopes.pull(rows * (rows * r / far)), 0)
        descent = ulps * divide(descent, C.block_max(jnp.abs(descent)))
        outward = jnp.where(C.block_max(jnp.abs(outward)) > 0, _at_least(C, outward, ulps), descent)
    face = C.derivative(x + outward)

    # A variable that does next to nothing must not be asked to move by more than its own size.
    columns = jnp.maximum(slopes.columns(rows), far / jnp.where(x == 0, 1, jnp.abs(x)))
    if C.blocks:
        bent = C.block_max(jnp.abs(face(x + ulps) - (x + ulps))) > 0
        columns = jnp.where(bent, C.block_max(columns), columns)
    units = 1 / columns

    def filled(rows: Array) -> Array:
        """A row whose terms are all zero has no rounding, and is measured by its slope."""
        return jnp.where(empty, divide(1, slopes.abs_push(units)), rows)

    empty = active & (rows == 0)
    rows = when(jnp.any(empty), filled, rows) if slopes.Jt is None else filled(rows)

    def weigh(v: Array) -> Array:
        return rows * Q.mask_free(v - slack(v))

    def move(v: Array) -> Array:
        return face(units * v)

    if slopes.Jt is None:
        iterate = _iteration(problem, x, slopes, (rows, weigh), (units, move))
        return Correction(lambda r: iterate(-weigh(r)), lambda r, v, _: v, move, units)
    At = jax.vmap(weigh)(jax.vmap(lambda column: units * face(column), 1, 1)(slopes.Jt))
    solve, suspect = least_norm_solver(At, problem.in_lanes)

    def complete(r: Array, v: Array, needed: Array) -> Array:
        if min(At.shape) == 1:
            return v
        b = -weigh(r)
        needed &= suspect & (norm(b - v @ At) > _SOLVED * norm(b))
        return when(needed, lambda _: _finite(truncated_svd_solve(_finite(At), b)), v)

    return Correction(lambda r: solve(-weigh(r)), complete, move, units)


def _iteration(
    problem: Problem,
    x: Array,
    slopes: Linearisation,
    left: tuple[Array, Map],
    right: tuple[Array, Map],
) -> Callable[[Array], Array]:
    """NaN if it does not converge. A factorisation is used only where it matches the products."""
    (rows, weigh), (units, move) = left, right

    def product(v: Array) -> Array:
        return _finite(weigh(slopes.push(move(v))))

    transposed = jax.linear_transpose(lambda v: weigh(slopes.push(move(v))), x)

    def pull(u: Array) -> Array:
        return _finite(transposed(u)[0])

    def iterate(b: Array, limit: int | None = None) -> Array:
        dual = solve_gram(product, pull, b, _SOLVED, limit)
        return jnp.where(jnp.isnan(dual[0]), jnp.nan, pull(dual))

    def preconditioned(b: Array) -> Array:
        inverse, weights = problem.preconditioner, problem.weigh(divide(1, rows)) ** 2
        assert inverse is not None
        return truncated_cg(
            lambda v: pull(weights * product(v)),
            -pull(weights * b),
            offset=jnp.zeros_like(x),
            radius=jnp.inf,
            rtol=epsilon(x) ** 0.7,
            limit=_MOST_PRODUCTS,
            precondition=lambda v: inverse(x, v / units) / units,
        ).w

    def factorised(b: Array) -> Array:
        jacobian = Jacobian.of(problem.sparsity, slopes.push, x)
        sides = weigh(jnp.ones_like(b)), move(jnp.ones_like(x))
        # The errors of the entries are independent, so they move a singular value by less than eps.
        blur = jnp.full((), problem.eps * min(4 / x.size**0.5, 1), x.dtype)
        v, found = jacobian.correction(product, sides, blur, b)
        return when(~found, lambda _: iterate(b), v)

    def formed(forming: Forming, both: tuple[Array, Array]) -> tuple[Array, Array]:
        solve, _ = least_norm_solver(forming.transposed(product, x), in_lanes=False)
        return both[0], solve(both[0])

    def solve(b: Array) -> Array:
        if problem.preconditioner is not None:
            v = preconditioned(b)
            return v + iterate(b - product(v))
        if problem.forming is not None:
            v = iterate(b, problem.forming.patience)
            update = partial(formed, problem.forming)
            return seldom(jnp.isnan(v[0]), update, (b, v), b.size * v.size)[1]
        if problem.sparsity is None:
            return iterate(b)
        v = iterate(b, _BEFORE_FACTORISING)
        return when(jnp.isnan(v[0]), lambda _: factorised(b), v)

    return solve


def _at_least(S: Projector, direction: Array, length: Array) -> Array:
    return direction + length * divide(direction, S.block_max(jnp.abs(direction)))


def _finite(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)
