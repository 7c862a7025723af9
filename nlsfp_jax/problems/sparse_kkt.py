"""Solves with the KKT matrix of a sparse problem, by its factors on the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.host import kkt
from nlsfp_jax.host.call import on_host
from nlsfp_jax.host.jacobian import Jacobian, agrees, probe
from nlsfp_jax.problems.derivatives import Derivatives, Inverse, Penalty
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map, Projector
from nlsfp_jax.sparsity.structure import Structure

_AGREES = 1e-3  # A pattern that misses a smaller share of each row still gives a good step.


def compressed(
    structure: Structure, derivatives: Derivatives, like: Array, needed: Any
) -> tuple[Jacobian, Array, Array]:
    """J and H for the host, and whether they are `needed` and their patterns miss no entry."""
    of_j, of_h, no = structure.jacobian, structure.hessian, jnp.bool_(False)
    assert of_h is not None

    def compress(_: object) -> tuple[Array, Array, Array]:
        jacobian = jax.lax.stop_gradient(of_j.compress(derivatives.push, like))
        hessian = of_h.compress(derivatives.hvp, like, symmetric=True)
        ones, rows = jnp.ones_like(like), jnp.ones_like(derivatives.rows)
        probes = probe(derivatives.push, (rows, ones)), probe(derivatives.hvp, (ones, ones))
        whole = on_host(compare, 1, True, jacobian, *probes[0], hessian, *probes[1])[0][0] > 0
        return jacobian, hessian, whole

    def compare(*arrays: np.ndarray) -> bool:
        return agrees(of_j, _AGREES, *arrays[:4]) and agrees(of_h, _AGREES, *arrays[4:])

    blank = (of_j.blank(like), of_h.blank(like), no)
    products, hessian, whole = compress(None) if needed is True else when(needed, compress, blank)
    return Jacobian(structure, products), hessian, whole


def inverse(problem: Problem, derivatives: Derivatives, penalty: Penalty, ridge: Array) -> Inverse:
    """As `Derivatives.inverse`, which it falls back on, for equilibrated `derivatives`."""
    structure, like = problem.sparsity, ridge
    jacobian = Jacobian.of(structure, derivatives.push, like)
    hessian = structure.hessian.compress(derivatives.hvp, like, symmetric=True)
    # Equilibration magnifies entries that are only rounding errors, so the test comes before it.
    whole = compressed(structure, derivatives.unscaled(), like, True)[2]
    on_x = _columns(problem.C, lambda v: ridge * v + penalty.on_x(v), like)
    on_y = _columns(problem.Q, penalty.on_y, derivatives.rows)
    on_host = functools.partial(kkt.solve, kkt.Factors(problem.C.blocks, problem.Q.blocks))

    def solve(a: Array, c: Array) -> tuple[Array, Array]:
        v, found = jacobian.call(on_host, a.size + c.size, whole, hessian, on_x, on_y, a, c)
        given = v[: a.size], v[a.size :]
        return when(~found, lambda _: derivatives.inverse(penalty, ridge)(a, c), given)

    return solve


def _columns(S: Projector, product: Map, like: Array) -> Array:
    """Of a matrix with the blocks of S: row k holds the k-th column of every block."""
    places = np.zeros(like.size, int)
    for blocks in S.blocks:
        places[blocks.index] = np.arange(blocks.index.shape[1])
    seeds = (places == np.arange(places.max(initial=0) + 1)[:, None]).astype(like.dtype)
    return jax.vmap(lambda seed: product(seed * jnp.ones_like(like)))(seeds)
