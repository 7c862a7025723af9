"""Iterations that need only products with a matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import fori_loop, while_loop
from nlsfp_jax.linalg.numerics import divide, epsilon, jitter, largest, norm

Map = Callable[[Array], Array]

_PROBES, _FEW_PROBES = 12, 3
_MEAN_SQUARE = 7 / 12  # of the entries of `jitter`


class _Conjugate(NamedTuple):
    w: Array
    residual: Array
    direction: Array
    energy: Array  # residual · preconditioned residual, of the previous iteration
    change: Array
    iterations: Array
    running: Array
    curved: Array


class Truncated(NamedTuple):
    w: Array
    change: Array  # q(w)
    unfinished: Array  # whether it ran out of products
    curved: Array  # whether it met negative curvature,
    direction: Array  # which was along this


def truncated_cg(
    product: Map,
    gradient: Array,
    *,
    offset: Array,
    radius: Array | float,
    rtol: Array | float,
    limit: Array | int,
    precondition: Map | None = None,
) -> Truncated:
    """Lower q(w) = gradient·w + ½ w·product(w) within ‖offset + w‖ <= radius (Steihaug).

    It stops at the boundary, on negative curvature, when the residual has shrunk by `rtol`,
    or after `limit` products.
    """
    target = rtol**2 * (gradient @ gradient)

    def advance(c: _Conjugate) -> _Conjugate:
        z = c.residual if precondition is None else precondition(c.residual)
        energy = c.residual @ z
        direction = z + divide(energy, c.energy) * c.direction
        image = product(direction)
        curvature = direction @ image
        sizes = distance_to_sphere(offset + c.w, direction, radius)
        interior = (curvature > 0) & (energy < sizes * curvature)
        step = jnp.where(interior, divide(energy, curvature), jnp.where(sizes < jnp.inf, sizes, 0))
        residual = c.residual - step * image
        change = c.change - step * energy + step**2 * curvature / 2
        running = interior & (residual @ residual > target)
        w, count = c.w + step * direction, c.iterations + 1
        return _Conjugate(
            w=w,
            residual=residual,
            direction=direction,
            energy=energy,
            change=change,
            iterations=count,
            running=running,
            curved=curvature <= 0,
        )

    zeros, zero = jnp.zeros_like(gradient), jnp.zeros((), gradient.dtype)
    start = _Conjugate(
        w=zeros,
        residual=-gradient,
        direction=zeros,
        energy=zero,
        change=zero,
        iterations=jnp.int32(0),
        running=gradient @ gradient > 0,
        curved=zero > 0,
    )
    end = while_loop(lambda c: c.running & (c.iterations < limit), advance, start)
    return Truncated(end.w, end.change, end.running, end.curved, end.direction)


def distance_to_sphere(start: Array, direction: Array, radius: Array | float) -> Array:
    """The t >= 0 at which start + t·direction leaves the ball of `radius`."""
    length = norm(direction)
    along = divide(start @ direction, length)
    room = jnp.maximum(radius**2 - start @ start, 0)
    return divide(jnp.sqrt(along**2 + room) - along, length)


def squared_norm(fn: Map, x: Array, reverse: bool = True, iterations: int = 30) -> Array:
    """‖J‖² for the Jacobian J of `fn` at x, from below, by power iteration."""
    if not reverse:
        return jnp.linalg.norm(jax.jacfwd(fn)(x), 2) ** 2
    push = jax.linearize(fn, x)[1]
    pull = jax.linear_transpose(push, x)

    def advance(_: Array, v: Array) -> Array:
        return pull(push(divide(v, norm(v))))[0]

    return norm(fori_loop(iterations, advance, jitter(0, x) + 0.25, x))


def row_norms(product: Map, like: Array, probes: int = 4) -> Array:
    """Estimates of the norms of the rows of a matrix, from products with random vectors.

    Their entries differ in size too. With signs alone, a difference would often look like zero.
    """

    def add(k: Array, squares: Array) -> Array:
        return squares + product(jitter(k, like) * jnp.ones_like(like)) ** 2

    zeros = jnp.zeros(jax.eval_shape(product, like).shape, like.dtype)
    return jnp.sqrt(fori_loop(probes, add, zeros, like) / (probes * _MEAN_SQUARE))


def abs_product(push: Map, sizes: Array, few: bool = False) -> Array:
    """An estimate from below of |J|·reach, from products with J.

    Equal signs suit sums, alternating ones differences, and random ones whatever is left. Among
    a million rows, it takes a dozen probes to be sure that none has cancelled in them all.
    """
    odd, ones = jnp.arange(sizes.size, dtype=jnp.int32) % 2 == 1, jnp.ones_like(sizes)

    def widen(k: Array, found: Array) -> Array:
        # A constant seed would let XLA hold the random vector through the whole solve.
        signs = jnp.where(k >= 2, jitter(k, sizes), jnp.where(odd & (k == 1), -1, ones))
        image = jnp.abs(push(signs * sizes))
        return jnp.maximum(found, jnp.where(image * image < jnp.inf, image, 0))

    zeros = jnp.zeros(jax.eval_shape(push, sizes).shape, sizes.dtype)
    return fori_loop(_FEW_PROBES if few else _PROBES, widen, zeros, sizes)


class _Normal(NamedTuple):
    dual: Array
    residual: Array
    direction: Array  # the search direction is its product with Aᵀ
    primal_direction: Array
    energy: Array
    size: Array  # an estimate of ‖A‖²
    iterations: Array
    converged: Array


def most_products(b: Array) -> int:
    """After which an iteration with the right side b is given up."""
    return min(10 * b.size + 100, 20_000)


def solve_gram(
    product: Map,
    transposed: Map,
    b: Array,
    enough: Array | float = 0.0,
    limit: Array | int | None = None,
) -> Array:
    """A u that minimises ‖AAᵀu − b‖, by CGLS; NaN if it does not converge.

    It stops early if no entry of the residual is over `enough`.
    """
    unit = largest(b)
    b = divide(b, unit)
    rtol, slope = epsilon(b) ** 0.75, transposed(b)

    def advance(c: _Normal) -> _Normal:
        image = product(c.primal_direction)
        step = divide(c.energy, image @ image)
        residual = c.residual - step * image
        slope = transposed(residual)
        energy, size = slope @ slope, jnp.maximum(c.size, divide(1, step))
        keep, left = divide(energy, c.energy), residual @ residual
        return _Normal(
            dual=c.dual + step * c.direction,
            residual=residual,
            direction=residual + keep * c.direction,
            primal_direction=slope + keep * c.primal_direction,
            energy=energy,
            size=size,
            iterations=c.iterations + 1,
            converged=~(left > rtol**2 * (b @ b))
            | ~(energy > rtol**2 * size * left)
            | (unit * jnp.max(jnp.abs(residual)) <= enough),
        )

    zero = jnp.zeros((), b.dtype)
    start = _Normal(
        dual=0 * b,
        residual=b,
        direction=b,
        primal_direction=slope,
        energy=slope @ slope,
        size=zero,
        iterations=jnp.int32(0),
        converged=~jnp.any(slope != 0),
    )
    limit = most_products(b) if limit is None else limit
    end = while_loop(lambda c: ~c.converged & (c.iterations < limit), advance, start)
    return jnp.where(end.converged, unit * end.dual, jnp.nan)
