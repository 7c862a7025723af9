"""Minimum-norm least-squares solves from products, which can be transposed and differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import select, when, while_loop
from nlsfp_jax.control.trees import linear_solve
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.linalg import series
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.equilibration import Norms, equilibrate_roughly, unless_alike
from nlsfp_jax.linalg.forming import Forming
from nlsfp_jax.linalg.krylov import most_products, solve_gram
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, jitter, largest
from nlsfp_jax.linalg.pseudo import apply_inverse, checked_pseudoinverse, rank_threshold

_ORDINARY = 1e2  # Columns whose sizes are within this factor keep their units.
# A small residual bounds neither the error nor that of the small entries. So a solve is repeated on
# what is left, to the first share of its digits, until it changes by less than eps to the second.
_AGAIN, _SETTLED = 0.4, 1 / 3
_MOST_SOLVES = 4

Map = Callable[[Array], Array]
Pair = tuple[Array, Array]


def root_tangent(
    residual: Map,
    v: Array,
    drift: Array,
    start: Array | None = None,
    forming: Forming | None = None,
) -> Array:
    """How a root v of `residual` moves when parameters add `drift` to the residual.

    Among the tangents that keep it a root, this is the one nearest to `start`.
    """
    value, push = jax.linearize(residual, v)
    if start is not None:
        drift = drift + push(start)
    if suits_dense(value.size, v.size):
        A = jax.vmap(push, out_axes=1)(identity(v))
        threshold = rank_threshold(value, jnp.abs(A) @ jnp.abs(v))
        step = apply_inverse(A, checked_pseudoinverse(A, A, threshold)[0], drift)
    else:
        step = iterative_inverse(push, v, forming, value)(drift)
    return -step if start is None else start - step


def iterative_inverse(
    push: Map,
    like: Array,
    forming: Forming | None = None,
    residual: Array | float = 0.0,
    fixed_point: bool = False,
) -> Map:
    """Gives A⁺b from products with A and Aᵀ, or NaN if the iteration does not converge.

    Scaling the rows changes A⁺b only if they conflict, and scaling the columns only if they are
    dependent. So a matrix is scaled along its shorter side, and tested if the other needs it too.
    With `forming`, a slow iteration gives way to a factorisation. A is a Jacobian at the point
    `like`, which misses being a root by `residual`. At a `fixed_point` a series may serve.
    """
    pull, (like, residual) = jax.linear_transpose(push, like), lax.stop_gradient((like, residual))

    def fixed(fn: Map) -> Map:
        return lambda v: lax.stop_gradient(fn(v))

    norms = Norms.of_products(fixed(push), fixed(lambda u: pull(u)[0]))
    contracts = series.contracts(fixed(push), like) if fixed_point else jnp.bool_(False)
    rows, columns = equilibrate_roughly(norms, like, ~contracts)
    weights, units = jnp.ones_like(rows), jnp.ones_like(columns)
    if rows.size >= columns.size:
        units = jnp.where(_are_apart(columns) & (columns > 0), columns, 1)
    if rows.size <= columns.size:

        def balance(_: Array) -> Array:
            return unless_alike(jnp.where(rows > 0, divide(1, norms.rows(units)), 0), weights)[0]

        weights = when(jnp.any((columns > 0) & (columns != units)), balance, rows)

    def product(v: Array) -> Array:
        return weights * push(units * v)

    def transposed(u: Array) -> Array:
        return units * pull(weights * u)[0]

    def solve(product: Map, transposed: Map, given: Pair) -> Pair:
        def factorised(given: Pair) -> Pair:
            assert forming is not None
            At = forming.transposed(product, like)
            threshold = rank_threshold(weights * residual, jnp.abs(like / units) @ jnp.abs(At))
            u = _solve_gram_of_full_rank(At, given[0] @ At - given[1], threshold)
            return given[0] - At @ u, u

        def attempt(carry: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
            assert forming is not None
            first = carry[1]
            limit = jnp.where(first, jnp.int32(forming.patience), most_products(rows))
            found = _refined(product, transposed, given, limit)
            slow = first & jnp.isnan(found[1][0])
            found = select(slow, seldom(slow, factorised, given, rows.size * like.size), found)
            return found, jnp.bool_(False), first & jnp.isnan(found[1][0])

        if forming is None:
            return _refined(product, transposed, given, most_products(rows))
        yes = jnp.bool_(True)
        return while_loop(lambda carry: carry[2], attempt, (given, yes, yes))[0]

    def test(_: Array) -> Array:
        b = fixed(push)(columns * jitter(0, columns))
        v, _ = solve(fixed(product), fixed(transposed), (jnp.zeros_like(like), weights * b))
        return largest(rows * (b - fixed(push)(units * v))) <= epsilon(b) ** 0.4

    doubt = _are_apart(divide(rows, weights)) | _are_apart(columns / units)
    whole = when(doubt, test, ~doubt)

    def augmented(both: Pair) -> Pair:
        return both[0] + transposed(both[1]), product(both[0])

    def checked(given: Pair) -> Pair:
        sound = whole | ~(jnp.any(given[0] != 0) | jnp.any(given[1] != 0))
        return jax.tree.map(
            lambda a: jnp.where(sound, a, jnp.nan), solve(product, transposed, given)
        )

    def summed(given: Pair) -> Pair:
        """Where it contracts, A has not been scaled."""
        first, second = (jnp.where(contracts, side, 0) for side in given)
        v = series.solve(push, second)
        found = v, series.solve(lambda u: pull(u)[0], first - v)
        return when(~contracts, checked, select(contracts, found, given))

    def inverse(b: Array) -> Array:
        given = (jnp.zeros_like(units), weights * b)
        return units * linear_solve(augmented, given, summed if fixed_point else checked)[0]

    return inverse


def _refined(product: Map, transposed: Map, given: Pair, limit: Array | int) -> Pair:
    """The v and u for which v + Aᵀu and Av are as `given`; NaN unless v settles.

    v has a sum of its own, since its small entries would cancel in Aᵀu.
    """
    # Where the answer is zero, it is only rounding error of a solution of this size.
    usual = largest(given[0]) + divide(largest(given[1]), largest(product(jitter(0, given[0]))))
    share = epsilon(usual) ** _SETTLED

    def refine(carry: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
        (v, u), solves, _ = carry
        left = product(v) - given[1]
        enough = jnp.where(solves > 0, epsilon(v) ** _AGAIN * largest(left), 0)
        change = solve_gram(product, transposed, left, enough, limit)
        move = transposed(change)
        settled = largest(move) <= share * (largest(given[0] - v + move) + share * usual)
        return (v - move, u + change), solves + 1, settled

    def unsettled(carry: tuple[Pair, Array, Array]) -> Array:
        return ~carry[2] & (carry[1] < _MOST_SOLVES) & ~jnp.isnan(carry[0][1][0])

    start = ((given[0], jnp.zeros_like(given[1])), jnp.int32(0), jnp.bool_(False))
    found, _, settled = while_loop(unsettled, refine, start)
    return jax.tree.map(lambda a: jnp.where(settled, a, jnp.nan), found)


def _solve_gram_of_full_rank(At: Array, b: Array, threshold: Array) -> Array:
    """(AAᵀ)⁺b. It is NaN unless the lines of A that are not zero clearly have full rank."""
    rank = jnp.minimum(*(jnp.sum(jnp.any(At != 0, axis), dtype=jnp.int32) for axis in (0, 1)))
    _, sizes, Ut = jnp.linalg.svd(jnp.nan_to_num(At), full_matrices=False)
    kept = jnp.arange(sizes.size, dtype=jnp.int32) < rank
    clear = jnp.all(~kept | (sizes > threshold * sizes[0])) & jnp.all(jnp.isfinite(At))
    return jnp.where(clear, jnp.where(kept, divide(Ut @ b, sizes**2), 0) @ Ut, jnp.nan)


def _are_apart(factors: Array) -> Array:
    return jnp.max(factors) > _ORDINARY * jnp.min(jnp.where(factors > 0, factors, jnp.inf))
