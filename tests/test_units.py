"""Properties: answers do not depend on units, and a success survives a recheck."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nlsfp_jax as nl

seeded = settings(max_examples=120, derandomize=True, deadline=None, database=None)
seeds, places = st.integers(0, 10**6), st.integers(0, 3)
factors = st.floats(-12, 12).map(lambda power: 10.0**power)


def monotone(u, M, xp=jnp):
    return M @ u + u**3 / 2 + 0.3 * xp.tanh(u)


def F(x, M, b, rows, units):
    """Three equations with one root, and an inequality that is slack there."""
    u = x / units[:3]
    return rows * jnp.append(monotone(u, M) - b, u @ u - 50)


Q = nl.Box(np.array([0, 0, 0, -np.inf]), 0)


def problem(seed):
    rng = np.random.default_rng(seed)
    B, root = rng.normal(size=(3, 3)), rng.uniform(-2, 2, 3)
    M = np.eye(3) + B - B.T
    return M, monotone(root, M, np), root, rng.uniform(-3, 3, 3) * rng.integers(0, 2)


def scales(place, factor):
    return np.where(np.arange(4) == place, factor, 1)


@jax.jit
def single(x0, M, b, rows, units):
    return nl.solve(F, x0, nl.Box(-4 * units[:3], 4 * units[:3]), Q, args=(M, b, rows, units))


@jax.jit
def batch(x0, M, b, rows, units):
    C = nl.Box(-4 * units[:3], 4 * units[:3])
    sol = nl.solve_batch(F, jnp.stack([-x0, x0]), C, Q, args=(M, b, rows, units))
    return jax.tree.map(lambda leaf: leaf[1], sol)


@pytest.mark.parametrize("solver", [single, batch])
@seeded
@given(seeds, places, factors, st.booleans())
def test_units_change_nothing(solver, seed, place, factor, of_output):
    M, b, root, start = problem(seed)
    rows, units = (scales(place, factor), np.ones(4))[:: 1 if of_output else -1]
    sol = solver(start * units[:3], M, b, rows, units)
    assert sol.success
    assert_allclose(sol.x / units[:3], root, atol=1e-6)


@jax.jit
def projected(z, rows):
    def convex(x):
        return rows * jnp.array([x.sum() - 1, x @ x - 2, jnp.exp(x[0]) - 2, x[1] - x[2] - 0.5])

    return nl.nearest(convex, z, Q=nl.Box(np.array([0, -np.inf, -np.inf, -np.inf]), 0))


@seeded
@given(seeds, places, factors)
def test_units_of_outputs_do_not_move_the_nearest_point(seed, place, factor):
    z = 3 * np.random.default_rng(seed).normal(size=3)
    plain, scaled = projected(z, np.ones(4)), projected(z, scales(place, factor))
    assert plain.success and scaled.success
    assert_allclose(scaled.x, plain.x, atol=1e-6)


@jax.jit
def overdetermined(x0, M, b, gap, rows):
    def conflicting(x):
        y = monotone(x, M) - b
        return rows * jnp.append(y, y[0] + y[1] + gap)

    return nl.solve(conflicting, x0)


@seeded
@given(seeds, places, factors, st.sampled_from([0.0, 1e-5, 1e-2, 10.0]))
def test_success_survives_a_recheck(seed, place, factor, gap):
    M, b, _, start = problem(seed)
    rows = scales(place, factor)
    sol = overdetermined(start, M, b, gap, rows)
    assert sol.success == (gap == 0) == (sol.violation <= sol.tol)
    if sol.success:
        y = monotone(np.asarray(sol.x), M, np) - b
        assert (np.abs(rows * np.append(y, y[0] + y[1])) <= sol.tolerances + 1e-14 * rows).all()
        assert np.abs(y).max() < 1e-6
