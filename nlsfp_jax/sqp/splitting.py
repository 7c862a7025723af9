"""A first guess at a projection under linear rows, by ADMM in the form of OSQP.

Its one factorisation does not depend on which rows are active. So if all the problems of a batch
share J, each step is a product of matrices for all of them, and polishing can finish.
"""

import functools

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nlsfp_jax.control.loops import fori_loop, over_lanes
from nlsfp_jax.engine.job import Guess
from nlsfp_jax.linalg.dense import cholesky
from nlsfp_jax.linalg.numerics import divide, identity, largest, norm
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Problem

_STEPS = 50  # They cost less than a factorisation for each problem, and find most active sets.
# The penalties on rows of length 1. An equation is always active, so it bears a larger one.
_PENALTY, _EQUATION_PENALTY = 3.0, 300.0
_RELAXATION = 1.6
_NEAR = 0.01  # of the first violation. A guess that leaves more may be of an empty set.


def suits(nlp: NLP) -> bool:
    return nlp.is_linear_projection and nlp.algebra == "dense" and nlp.problem.has_boxes


def slopes(problem: Problem, like: Array) -> Array:
    """The transpose of J, from no point of any one problem."""
    return problem.jacobian(jnp.zeros(like.shape, like.dtype))[1]


def guess(problem: Problem, z: Array) -> Guess:
    """Minimise ½‖s‖² with lower ≤ As ≤ upper, where A holds J's rows and those of the bounds."""
    C, Q, Jt, y = problem.C, problem.Q, slopes(problem, z), problem.Q.mask_free(problem.F(z))
    scale = divide(1, norm(Jt, 0))
    At, limits = Jt * scale[None], jnp.stack([(b - y) * scale for b in Q.bounds(y)])
    if not C.is_whole:
        At = jnp.hstack([At, identity(Jt[:, 0])])
        limits = jnp.hstack([limits, jnp.stack([b - z for b in C.bounds(z)])])
    lower, upper = jnp.where(jnp.isnan(limits), 0, limits)  # A constant row has no scale.
    penalty = jnp.where(
        over_lanes(lower < upper), _PENALTY, jnp.full_like(At[0], _EQUATION_PENALTY)
    )
    factor = cholesky(identity(At[:, 0]) + (At * penalty[None]) @ At.T)
    W = solve_triangular(factor, At, lower=True)
    matrices = [W.T @ W] if W.shape[1] < 2 * len(W) else [W.T, W]  # whichever is less work

    def advance(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image, shift = carry
        aim = functools.reduce(jnp.matmul, matrices, penalty * (image - shift))
        pressed = image + _RELAXATION * (aim - image) + shift
        image = jnp.clip(pressed, lower, upper)
        return image, pressed - image

    first = jnp.clip(0, lower, upper)
    multipliers = penalty * fori_loop(_STEPS, advance, (first, 0 * first))[1]
    move = -At @ multipliers
    left = move @ At - jnp.clip(move @ At, lower, upper)
    multipliers = scale * multipliers[: problem.m]
    return Guess(
        C.project(z - Jt @ multipliers), multipliers, largest(left) <= _NEAR * largest(first)
    )
