"""Implicit derivatives of `solve`, against values on paper and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_jacobian, with_jacobians
from numpy.testing import assert_allclose

import nlsfp_jax as nl


def both_modes(fn, p, expected, atol=1e-7):
    for jacobian in with_jacobians(fn)(p)[1]:
        assert_allclose(jacobian, expected, atol=atol)


def test_rank_deficient():
    def F(x, p):
        return jnp.array([x[0] + 2 * x[1] - p, 2 * x[0] + 4 * x[1] - 2 * p])

    both_modes(lambda p: nl.solve(F, jnp.zeros(2), args=(p,)).x, 5.0, [0.2, 0.4])


def test_slack_inequality():
    Q = (nl.Point(0), nl.Box(upper=10))
    both_modes(lambda p: nl.solve(lambda x: (x - p, x), 0.0, Q=Q).x, 1.0, 1)


def test_nonzero_residual_uses_the_full_hessian():
    def solved(p):
        sol = nl.solve(lambda x: jnp.array([x, x**2 - p]), 2.0)
        return jnp.array([sol.x, sol.y[1], sol.proximity])

    both_modes(solved, 1.5, [0.5, 0, 0.5])
    assert_allclose(jax.hessian(lambda p: solved(p)[0])(1.5), -0.25, atol=1e-7)


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_masked_failure_adds_zero(bad):
    def loss(p, shared):
        sol = jax.vmap(lambda p: nl.solve(lambda x: shared * x**2 - p, 1.0))(p)
        return jnp.sum(jnp.where(sol.success, sol.x, 0))

    gradient = jax.grad(loss, (0, 1))(jnp.array([4.0, bad]), 1.0)
    assert_allclose(np.hstack(gradient), [0.25, 0, -1], atol=1e-8)


def test_unconverged_lane_is_visible_when_used():
    gradient = jax.grad(lambda p: nl.solve(lambda x: x**3 - p, 100.0, max_steps=1).x)(8.0)
    assert np.isnan(gradient)


def test_captured_tracer_to_second_order():
    def root(p):
        return nl.solve(lambda x: x**3 - p, 1.0).x

    assert_allclose(jax.grad(root)(8.0), 1 / 12)
    assert_allclose(jax.grad(jax.grad(root))(8.0), -1 / 144)
    assert_allclose(jax.vmap(jax.hessian(root))(jnp.array([8.0, 1])), [-1 / 144, -2 / 9])


def test_infinite_bounds_and_the_start():
    def solved(p):
        Q = nl.Box(jnp.array([p[2], -jnp.inf]))
        return nl.solve(lambda x: jnp.array([x[0] + x[1], x[0] - x[1]]), p[:2], Q=Q).x

    both_modes(solved, jnp.array([0.0, 0, 2]), [[0.5, -0.5, 0.5], [-0.5, 0.5, 0.5]])


def test_bound_where_f_has_no_hessian():
    both_modes(lambda p: nl.solve(lambda x: x**1.5 + x + p, 4.0, nl.NonNegative()).x, 1.0, 0)


def test_active_curved_sets_give_the_nearest_tangent():
    def solved(p):
        return nl.solve(lambda x: x, p[:2], Q=nl.Ball(0, p[2])).x

    normal = np.array([0.6, 0.8])
    expected = np.column_stack([np.eye(2) - np.outer(normal, normal), normal])
    both_modes(solved, jnp.array([3.0, 4, 1]), expected, atol=1e-6)


def test_reverse_mode_only():
    @jax.custom_vjp
    def decay(k):
        return jnp.exp(-k)

    decay.defvjp(lambda k: (decay(k), decay(k)), lambda y, c: (-c * y,))
    both_modes(lambda p: nl.solve(lambda k: decay(k * p) - 0.5, 0.0).x, 1.0, -np.log(2))


def test_exact_overdetermined_fit_to_second_order():
    t = jnp.arange(1.0, 4)

    def rate(data):
        return nl.solve(lambda k: jnp.exp(k * t) - data, 0.0, tol=1e-13).x

    check_jacobian(rate, jnp.exp(0.3 * t))
    check_jacobian(jax.grad(rate), jnp.exp(0.3 * t), reverse=False)


def test_a_long_exact_fit_to_second_order_in_a_parameter_that_moves_its_slopes():
    t = np.linspace(0, 1, 40)

    def rate(p):
        def F(x):
            return x[0] * jnp.exp(x[1] * t) * (1 + p[1] * t**2) - np.exp(t) - p[0] * np.cos(5 * t)

        return nl.solve(F, jnp.array([0.9, 1.1])).x[1]

    check_jacobian(jax.grad(rate), np.zeros(2), reverse=False)


@pytest.mark.parametrize("kind", ["redundant root", "bounds", "curved"])
def test_random_isolated_answers_match_finite_differences(kind):
    A = np.random.default_rng(1).normal(size=(5, 3))

    def solved(p):
        def F(x):
            return A @ (x + 0.1 * jnp.sin(x) - p[:3])

        if kind == "redundant root":
            sol = nl.solve(
                lambda x: (F(x), x), jnp.zeros(3), Q=(nl.Point(0), nl.Ball(0, 50 + p[3])), tol=1e-13
            )
        elif kind == "bounds":
            sol = nl.solve(
                F, jnp.zeros(3), nl.Box(-p[3], jnp.array([p[3], 9, 9])), nl.Box(-0.01, 0.01)
            )
        else:
            sol = nl.solve(F, jnp.zeros(3), nl.Ball(0.1 * p[0], p[3]), nl.Ball(0, 0.2 * p[3]))
        return jnp.concatenate([sol.x, jax.tree.leaves(sol.y)[0], sol.proximity[None]])

    points = np.random.default_rng(2).uniform([1, 0, -1, 0.3], [2, 1, 1, 0.6], (4, 4))
    check_jacobian(solved, *points)


def test_float32():
    gradient = jax.grad(lambda p: nl.solve(lambda x: x**2 - p, jnp.float32(1000)).x)(
        jnp.float32(2e6)
    )
    assert_allclose(gradient, 0.5 / np.sqrt(2e6), rtol=1e-5)


def test_memory_does_not_grow_with_the_budget():
    def memory(steps):
        loss = jax.grad(
            lambda p: nl.solve(lambda x: x**3 - p, jnp.ones(5), max_steps=steps).x.sum()
        )
        return jax.jit(loss).lower(jnp.ones(5)).compile().memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(1000)
