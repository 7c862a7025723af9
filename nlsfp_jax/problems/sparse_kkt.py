"""Solves with the KKT matrix of a sparse problem, by its factors on the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.host import kkt
from nlsfp_jax.host.workspace import in_workspace
from nlsfp_jax.problems.derivatives import Derivatives, Inverse, Penalty, Scaled
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map, Projector
from nlsfp_jax.sparsity.structure import Structure


def compressed(
    structure: Structure, derivatives: Derivatives, like: Array, needed: Any
) -> tuple[Array, Array]:
    """J and H, if they are `needed`, for `Pattern.expand_whole` on the host."""
    of_j, of_h = structure.jacobian, structure.hessian
    assert of_h is not None

    def compress(_: object) -> tuple[Array, Array]:
        jacobian = jax.lax.stop_gradient(of_j.probed(derivatives.push, like))
        return jacobian, of_h.probed(derivatives.hvp, like, symmetric=True)

    if needed is True:
        return compress(None)
    jacobian, hessian = (jnp.pad(of.blank(like), (0, of.shape[0])) for of in (of_j, of_h))
    return when(needed, compress, (jacobian, hessian))


def inverse(problem: Problem, derivatives: Scaled, penalty: Penalty, damping: Array) -> Inverse:
    """As `Derivatives.inverse`, which it falls back on."""
    on_host = _with_factors(kkt.solve, problem, derivatives, penalty, damping)

    def solve(a: Array, c: Array) -> tuple[Array, Array]:
        v, found = on_host(a.size + c.size, a, c)
        given = v[: a.size], v[a.size :]
        return when(~found, lambda _: derivatives.inverse(penalty, damping)(a, c), given)

    return solve


def softest(
    problem: Problem, derivatives: Scaled, penalty: Penalty, damping: Array, b: Array
) -> Array:
    """As `Derivatives.softest`, which it falls back on."""
    on_host = _with_factors(kkt.softest, problem, derivatives, penalty, damping)
    s, found = on_host(b.size, b, jnp.zeros_like(derivatives.rows))
    return when(~found, lambda _: derivatives.softest(penalty, damping, b), s)


def _with_factors(
    fn: Callable, problem: Problem, derivatives: Scaled, penalty: Penalty, damping: Array
) -> Callable[..., tuple[Array, Array]]:
    """Calls `fn` on the host, with K and two vectors, for a result of a given size."""
    structure, like, (plain, units, rows) = problem.sparsity, damping, derivatives.origin
    # Equilibration magnifies entries that are only rounding errors, so the host tests the patterns
    # before it scales the matrices.
    matrices = (*compressed(structure, plain, like, True), units, rows)
    on_x = _columns(problem.C, lambda v: damping * v + penalty.on_x(v), like)
    on_y = _columns(problem.Q, penalty.on_y, derivatives.rows)
    fn = functools.partial(fn, kkt.Factors(problem.C.blocks, problem.Q.blocks))
    return lambda size, a, c: in_workspace(structure, fn, size, True, *matrices, on_x, on_y, a, c)


def _columns(S: Projector, product: Map, like: Array) -> Array:
    """Of a matrix with the blocks of S: row k holds the k-th column of every block."""
    places = np.zeros(like.size, int)
    for blocks in S.blocks:
        places[blocks.index] = np.arange(blocks.index.shape[1])
    seeds = (places == np.arange(places.max(initial=0) + 1)[:, None]).astype(like.dtype)
    return jax.vmap(lambda seed: product(seed * jnp.ones_like(like)))(seeds)
