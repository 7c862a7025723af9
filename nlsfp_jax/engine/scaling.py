"""Scales for variables and outputs of unlike size. The paper has neither."""

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.linalg.equilibration import Norms, equilibrate, inverse
from nlsfp_jax.linalg.numerics import divide, epsilon, share_of_digits
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Projector

# Sizes within these factors are taken as the user's choice, and left alone. Then steps have
# minimum norm, and p is the user's, on any problem of ordinary scale.
_ORDINARY_COLUMNS, _ORDINARY_PARAMETERS = 10.0, 3.0
_ORDINARY_SIZES = 1e3
_ORDINARY_ROWS = 1e4
_LONGEST_STRETCH = 1e15
# A parameter may be near zero, or far from it, by chance. So its size raises its norm by at most
# eps to minus this power, which leaves JᵀJ half of its digits.
_SWAY = 0.25


def of_variables(C: Projector, norms: Array, fits: bool = False) -> Array:
    """The diagonal D, from the norms of the columns of J.

    It is constant on each block of C, so it commutes with P_C.
    """
    norms = C.block_max(norms)
    ordinary = _ORDINARY_PARAMETERS if fits else _ORDINARY_COLUMNS
    relative = divide(ordinary * norms, jnp.max(norms))
    return jnp.where(relative > 0, jnp.clip(relative, 1 / _LONGEST_STRETCH, 1), 1)


def of_parameters(columns: Array, x: Array) -> Array:
    """Norms that measure the step of a fit relative to each |x|.

    By its column alone, a parameter that has little effect here would be thrown far past its own
    size, where the model has no meaning. Sizes count only as far as the columns are unlike.
    """
    terms = columns * jnp.abs(x)
    spread = jnp.max(divide(jnp.max(columns), columns)) / _ORDINARY_PARAMETERS
    most = jnp.clip(spread, 1, epsilon(x) ** -_SWAY)
    return columns * jnp.clip(divide(jnp.max(terms), terms), 1, most)


def typical_sizes(x: Array, first: Array) -> Array:
    """|x|. A zero in the `first` point says nothing, and gets the largest size."""
    return jnp.where(first & (x == 0), jnp.max(jnp.abs(x)), jnp.abs(x))


def relative(C: Projector, sizes: Array) -> Array:
    """The D that measures each variable by its typical size, if those are far apart."""
    sizes = C.block_max(sizes)
    top = jnp.max(sizes)
    apart = _ORDINARY_SIZES * jnp.min(sizes) < top
    return jnp.where(apart, top / jnp.maximum(sizes, top / _LONGEST_STRETCH), 1)


def of_outputs(
    Q: Projector, sizes: Array, stuck: bool = False, allowed: Array | bool = True
) -> tuple[Array, Array]:
    """Weights that bring the largest output to 1, and all of them if their sizes are far apart.

    Returns the weights, and whether they differ. For a run that is `stuck`, the limit falls with
    the precision, since it must leave JᵀJ about half of its digits.
    """
    sizes = Q.block_max(sizes)
    top = jnp.max(sizes)
    sizes = jnp.where(sizes > 0, sizes, top)
    digits = share_of_digits(sizes) if stuck else 1
    apart = allowed & (_ORDINARY_ROWS**digits * jnp.min(sizes) < top)
    return divide(1, jnp.where(apart, sizes, top)), apart


def of_equations(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The same for a large system, from the rows of J at x. It takes a few products."""
    push = jax.linearize(lambda x: problem.weigh(problem.F(x)), x)[1]
    pull, ones = jax.linear_transpose(push, x), jnp.ones_like(x)
    norms = Norms.of_products(push, lambda u: pull(u)[0])
    sizes = inverse(inverse(norms.rows(ones)))
    apart = of_outputs(problem.Q, sizes)[1]
    return of_outputs(problem.Q, when(apart, lambda _: inverse(equilibrate(norms, ones)[0]), sizes))
