"""`ProjectedNewton`: the default's dense steps with no jumps and no retries."""

import jax
import jax.numpy as jnp
import numpy as np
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


def test_restarts_end_without_retries():
    options = {"batched": "args", "restarts": 3, "key": jax.random.key(0), "method": QUICK}
    sol = nl.solve_batch(F, 1.0, nl.Box(0, 5), args=(P,), **options)
    assert sol.status.tolist() == STATUSES and sol.x[0] == 2 and sol.steps.max() < 50


@pytest.mark.parametrize("pool", [False, True])
def test_a_root_is_found_under_the_noise_of_cancellation(pool):
    def noisy(x, p):
        return (x**2 + 1000 * jnp.cos(x)) - 1000 * jnp.cos(x) - p

    P, x0 = jnp.linspace(-0.5, 2, 70, dtype="float32"), jnp.float32(1)
    if pool:
        sol = nl.solve_batch(noisy, x0, args=(P,), batched="args", method=QUICK, width=8)
    else:
        sol = jax.vmap(lambda p: nl.solve(noisy, x0, args=(p,), method=QUICK))(P)
    assert sol.success[P > 0.2].all() and not sol.success[P < 0].any()
    assert_allclose(sol.x[sol.success] ** 2, P[sol.success], atol=3e-4)


def test_the_search_is_one_loop():
    solve = jax.vmap(lambda p: nl.solve(F, jnp.ones(2), args=(p,), method=QUICK, tol=1e-8).x)
    assert jax.jit(solve).lower(P).as_text().count("stablehlo.while") == 1


def test_it_needs_boxes():
    with pytest.raises(ValueError, match="C holds another set"):
        nl.solve(jnp.sin, jnp.ones(2), nl.Ball(), method=QUICK)


@pytest.mark.parametrize("n", [1, 30])
def test_halley_and_chord_steps_save_jacobians(n):
    """With a box for Q that is only a point by its values, there are neither."""
    F, x0 = lambda x: jnp.exp(x) + jnp.roll(x, 1) / 4 - 2, jnp.linspace(1.2, 1.5, n)
    chords, plain = (nl.solve(F, x0, Q=Q, method=QUICK) for Q in (nl.Point(0), nl.Box(0, 0)))
    assert chords.success and chords.steps < plain.steps
    assert_allclose(chords.x, plain.x, rtol=1e-14)


def test_a_candidate_that_is_turned_down_has_its_own_values():
    """The steps converge fast to a root at 1, where F jumps over zero."""

    def jumps(x):
        return x**2 - 1 + jnp.where(x > 1 + 1e-13, 0, -1e-3)

    sol = nl.solve(jumps, 2.0, method=QUICK)
    assert not sol.success and sol.violation == abs(sol.y)
    assert_allclose(sol.y, jumps(sol.x), rtol=1e-10)


@pytest.mark.parametrize(("rows", "columns", "count"), [(6, 4, 64), (20, 12, 8)])
def test_a_square_system_with_a_redundant_equation(rows, columns, count):
    """Scale a table to given margins. Both add up to the total, so J is singular everywhere."""
    rng = np.random.default_rng(0)
    tables = 10 ** rng.uniform(8, 11, (count, rows, columns))
    scaled = tables * rng.uniform(0.5, 2, (count, rows, 1))
    scaled *= rng.uniform(0.5, 2, (count, 1, columns))

    def margins(table):
        return table.sum(0), table.sum(1)

    def fit(table, goal):
        x0, Q = (jnp.ones((rows, 1)), jnp.ones((1, columns))), tuple(map(nl.Point, margins(goal)))
        return nl.solve(lambda x: margins(x[0] * table * x[1]), x0, Q=Q, method=QUICK)

    sol = jax.jit(jax.vmap(fit))(tables, scaled)
    assert sol.success.all()
    assert_allclose(sol.x[0] * tables * sol.x[1], scaled, rtol=1e-9)
