"""What the solver does to F never changes an answer."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose

import nlsfp_jax as nl


def test_no_branch_is_flipped():
    sol = nl.solve(lambda x, t: x**2 + 1 + jnp.where(t - 1.0 >= 0, 0, 100), 1.0, args=(1.0,))
    assert sol.status == nl.Status.STATIONARY


def test_a_python_int_stays_one():
    for n in (3, 30):
        sol = nl.solve(lambda x, n: x - 10 ** (-n), 1.0, args=(n,))
        assert sol.success
        assert_allclose(sol.x, 10.0**-n, rtol=1e-15)


def test_a_guard_does_not_certify():
    def objective(w):
        return 0.5 * w - logsumexp(jnp.log(jnp.array([w, 1.0])) + jnp.array([1.0, 0]))

    sol = nl.minimize(objective, None, 0.0, nl.Box(0, 1))
    assert sol.success and sol.x == 1


def test_a_guard_differentiates_only_where_it_is_right():
    def root(p, datum):
        return nl.solve(lambda x: x - jnp.cos(jnp.sqrt(datum * p)), 0.0).x

    slopes = jax.vmap(jax.grad(root))(np.array([0.0, 1, np.pi**2 / 4]), np.array([1.0, 0, 1]))
    assert_allclose(slopes, [np.nan, 0, -1 / np.pi])


def test_a_slack_output_may_be_singular():
    def solved(p):
        Q = (nl.Point(0), nl.Box(upper=1))
        return nl.solve(lambda x: (x - jnp.array([0, p]), jnp.sqrt(x[0] ** 2)), jnp.zeros(2), Q=Q).x

    assert_allclose(jax.jacrev(solved)(2.0), [0, 1])


def roots(x):
    return jnp.sum(jnp.sqrt(jnp.array([0.0, 4]) * x)) - 4


def inside_everything(x):
    def body(total, _):
        return total + jax.lax.cond(x > 0, jax.checkpoint(roots), jnp.sin, x), None

    return jax.lax.scan(body, 0 * x, length=1)[0]


@pytest.mark.parametrize("F", [jax.checkpoint(roots), inside_everything])
def test_guards_enter_calls_loops_and_branches(F):
    value, slope = jax.value_and_grad(lambda p: nl.solve(lambda x: F(x) - p, 1.0).x)(0.0)
    assert_allclose([value, slope], [4, 2])


def test_programs_that_differ_in_a_flag_are_not_shared():
    key = jax.random.key(0)
    for flag in (True, False):
        with jax.threefry_partitionable(flag):
            sol = nl.solve(lambda x: x - jax.random.normal(key, (2,)), jnp.zeros(2))
            assert_allclose(sol.x, jax.random.normal(key, (2,)))


def test_programs_that_differ_in_a_nested_rule_are_not_shared():
    c = types.SimpleNamespace()

    def solved(p):
        slope, outer = jax.custom_jvp(lambda p: 2 * p), jax.custom_jvp(lambda p: p**2)
        slope.defjvps(lambda t, _, p: c.curvature * t)
        outer.defjvps(lambda t, _, p: slope(p) * t)
        return nl.solve(lambda x: x - outer(p), 0.0).x

    for c.curvature in (2.0, 5.0):
        assert_allclose(jax.grad(jax.grad(solved))(1.0), c.curvature)


@jax.custom_jvp
def next_one(x):
    """Its program shows no dependence on the neighbour, and its rule does."""
    return jax.lax.stop_gradient(jnp.roll(x, -1))


next_one.defjvps(lambda t, _, x: jnp.roll(t, -1))


@pytest.mark.parametrize("given", [False, True])
def test_a_pattern_that_misses_entries_costs_only_time(given):
    z, A = np.sin(np.arange(300.0)), np.eye(300) + 0.8 * np.roll(np.eye(300), 1, 1)
    method = nl.TrustRegion(sparsity=scipy.sparse.eye_array(150, 300) if given else None)
    sol = nl.nearest(lambda x: (x + 0.8 * next_one(x))[:150] - 1, z, method=method)
    assert sol.success
    assert_allclose(sol.x, z - np.linalg.pinv(A[:150]) @ (A[:150] @ z - 1), atol=1e-12)


def test_keep_feasible_lands_in_c():
    params, optimiser = (
        -jnp.linspace(0, 20, 150),
        nl.keep_feasible(jnp.sum, nl.Box(0.1), nl.Reals()),
    )
    updates, state = optimiser.update(0 * params, optimiser.init(params), params)
    landed = optax.apply_updates(params, updates)
    assert state.success and landed.min() >= 0.1 and landed.max() < 0.1 + 1e-14
