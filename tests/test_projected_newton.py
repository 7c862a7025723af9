"""The opening as a method of its own."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status

QUICK = nl.ProjectedNewton()
P = jnp.array([4.0, -1, jnp.nan])
STATUSES = [Status.FEASIBLE, Status.STALLED, Status.NONFINITE]


def F(x, p):
    return x**2 - p


def test_statuses_and_the_derivative():
    def root(p):
        sol = nl.solve(F, 1.0, nl.NonNegative(), args=(p,), method=QUICK)
        return sol.x, sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(root, has_aux=True)))(P)
    assert sol.status.tolist() == STATUSES and sol.steps.max() < 20
    assert_allclose(slopes, [0.25, jnp.nan, jnp.nan])


def test_restarts_never_fall_back_on_full_solves():
    options = {"batched": "args", "restarts": 3, "key": jax.random.key(0), "method": QUICK}
    sol = nl.solve_batch(F, 1.0, nl.Box(0, 5), args=(P,), **options)
    assert sol.status.tolist() == STATUSES and sol.x[0] == 2 and sol.steps.max() < 50


def test_the_search_is_one_loop():
    solve = jax.vmap(lambda p: nl.solve(F, jnp.ones(2), args=(p,), method=QUICK, tol=1e-8).x)
    assert jax.jit(solve).lower(P).as_text().count("stablehlo.while") == 1


def test_it_needs_boxes():
    with pytest.raises(ValueError, match="C holds another set"):
        nl.solve(jnp.sin, jnp.ones(2), nl.Ball(), method=QUICK)
