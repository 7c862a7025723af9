"""Restarts and warm starts of a single call."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status

KEY = jax.random.key(0)


def well(x, depth):
    """It has roots only within the narrow well at 7, if that is deep enough."""
    return 1 + x**2 / 100 - depth * jnp.exp(-4 * (x - 7) ** 2)


def test_restarts_of_solve():
    def solved(depth, key):
        sol = nl.solve(well, 0.0, nl.Box(-10, 10), args=(depth,), restarts=60, key=key)
        return sol.x, sol

    depths = jnp.array([2.0, 3.0, 0.1])
    slopes, sol = jax.jit(jax.vmap(jax.grad(solved, has_aux=True)))(
        depths, jax.random.split(KEY, 3)
    )
    assert sol.status.tolist() == [Status.FEASIBLE, Status.FEASIBLE, Status.STATIONARY]
    dx, ddepth = jax.vmap(jax.grad(well, (0, 1)))(sol.x, depths)
    assert_allclose(slopes[:2], -(ddepth / dx)[:2])
    assert_allclose(sol.x[2], 0, atol=1e-6)


def test_restarts_of_nearest():
    @jax.jit
    def solved(depth, z):
        C, Q = nl.Box(-10, 10), nl.Box(upper=0)
        options = {"restarts": 60, "key": KEY, "max_steps": 200, "history": True}
        return nl.nearest(well, z, C, Q, args=(depth,), **options)

    sol, easy, never = solved(2.0, 0.0), solved(2.0, 7.0), solved(0.1, 6.9)
    assert sol.success and abs(sol.x - 7) < 0.3 and abs(sol.y) < 1e-14
    assert sol.history.x[0] == 0 and np.isfinite(sol.history.x[: min(sol.steps, 200) + 1]).all()
    assert easy.success and easy.x == 7 and easy.steps == 0
    assert never.status == Status.STATIONARY and never.steps > 60
    assert_allclose(never.violation, 1)


def test_multipliers_start_a_minimisation():
    """All the curvature is that of the constraint, which only a multiplier shows."""

    @jax.jit
    def solved(x0, multipliers):
        F, Q = lambda x: {"size": x**2 @ jnp.array([1.0, 4, 9])}, nl.Point(1.0)
        return nl.minimize(jnp.sum, F, x0, Q=Q, multipliers={"size": multipliers})

    exact = solved(-jnp.ones(3), 0.0)
    x0 = exact.x + jnp.array([0.01, -0.01, 0.01])
    warm, cold = solved(x0, exact.multipliers["size"]), solved(x0, 0.0)
    assert warm.steps < cold.steps
    for sol in (warm, cold, solved(x0, -100.0), solved(x0, np.nan)):
        assert sol.success
        assert_allclose(sol.x, -6 / 7 / np.array([1, 4, 9]))


def test_keep_feasible_remembers_its_multipliers():
    optimiser = nl.keep_feasible(lambda w: w @ w, Q=nl.Point(1.0))
    w = jnp.array([1.0, 0.0])

    def step(carry, update):
        move, state = optimiser.update(update, carry[1], carry[0])
        return (optax.apply_updates(carry[0], move), state), state.multipliers

    updates = jnp.array([[2.0, 4.0], [np.nan, 0.0]])
    (w, state), multipliers = jax.lax.scan(step, (w, optimiser.init(w)), updates)
    assert_allclose(w, [0.6, 0.8])
    assert_allclose(multipliers, 2)
    assert state.failures == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"restarts": 3}, "needs a key"),
        ({"restarts": 3, "key": 0}, "key must be"),
        ({"restarts": -1, "key": KEY}, "restarts must be"),
        ({"multipliers": np.ones(3)}, "multipliers is"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        nl.nearest(jnp.sin, jnp.ones(2), **options)
