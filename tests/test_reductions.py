"""Multiple sets, the first-order methods and split variational inequalities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl

A = np.random.default_rng(0).normal(size=(5, 4))
LOWER = A @ np.full(4, 0.9)
C, Q, X0 = nl.Box(0, 1), nl.Box(LOWER, LOWER + 0.1), np.zeros(4)
STEP = 0.9 / np.linalg.norm(A, 2) ** 2


def gradient(x):
    return A.T @ (A @ x - np.clip(A @ x, LOWER, LOWER + 0.1))


def test_cq_and_algorithm_4_1_equal_a_numpy_loop():
    expected = [X0]
    for _ in range(10):
        expected.append(np.clip(expected[-1] - STEP * gradient(expected[-1]), 0, 1))
    options = {"max_steps": 10, "history": True}
    for sol in (
        nl.solve(A, X0, C, Q, method=nl.CQ(STEP), **options),
        nl.solve_split_vi(A, X0, C, Q, method=nl.CensorGibaliReich(gamma=STEP), **options),
    ):
        assert_allclose(sol.history.x, expected, atol=1e-13)
        assert_allclose(sol.x, expected[-1], atol=1e-13)


def test_linear_model_is_projected_gradient():
    h = nl.solve(A, X0, C, Q, method=nl.TrustRegion("linear"), max_steps=10, history=True).history
    for x, t, trial in zip(h.x[:10], h.t_a, h.trial, strict=False):
        assert_allclose(trial, np.clip(x - t * gradient(x), 0, 1), atol=1e-13)


@pytest.mark.parametrize(
    "method",
    [nl.CQ(), nl.SelfAdaptive(), nl.TrustRegion(matrix_free=True)]
    + [nl.TrustRegion(model) for model in ("linear", "exact", "newton", "lbfgs")],
)
def test_every_method_solves_and_reports_a_compromise(method):
    def solved(radius):
        return nl.solve(
            lambda x: x + 0.1 * x**3,
            jnp.array([0.5, -0.2]),
            nl.Ball(0, radius),
            nl.Box(lower=1.1),
            method=method,
        )

    sol = jax.vmap(solved)(jnp.array([3.0, 1]))
    assert sol.status.tolist() == [nl.Status.FEASIBLE, nl.Status.STATIONARY]
    assert_allclose(sol.x[1], 0.5**0.5, atol=1e-6)


@pytest.mark.parametrize("method", [None, nl.CQ()])
def test_multiset_weights_shape_the_compromise(method):
    def solved(alpha):
        return nl.solve_multiset(
            lambda x: 2 * x,
            0.0,
            [nl.Box(upper=0)],
            [nl.Box(lower=2), nl.Box(upper=9)],
            alpha=alpha,
            beta=[3, 1],
            method=method,
        )

    sol = solved(4.0)  # It minimises 4x²/2 + 3(2x − 2)²/2.
    assert sol.status == nl.Status.STATIONARY
    assert_allclose([sol.x, sol.y, sol.proximity, sol.violation], [0.75, 1.5, 1.5, 0.75], atol=1e-7)
    assert_allclose(jax.grad(lambda a: solved(a).x)(4.0), -12 / 256, atol=1e-7)


def test_multiset_keeps_c_hard():
    sol = nl.solve_multiset(
        A, X0, [nl.Ball(0, 1.9), nl.Halfspace(np.ones(4), 3.7)], [Q], C=C, history=True
    )
    assert sol.success
    assert np.nanmin(sol.history.x) >= 0 and np.nanmax(sol.history.x) <= 1
    assert_allclose(sol.y, A @ sol.x)


def kojima_shindo(x):
    a, b, c, d = x
    return jnp.array(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def test_kojima_shindo():
    starts = jnp.array([[0.0, 0, 0, 0], [1, 1, 1, 1], [1, 0, 0, 1], [1, 0, 4, 0]])
    sol = jax.vmap(lambda x0: nl.solve_split_vi(None, x0, nl.NonNegative(), f=kojima_shindo))(
        starts
    )
    distances = np.linalg.norm(
        np.asarray(sol.x)[:, None] - np.array([[6**0.5 / 2, 0, 0, 0.5], [1, 0, 3, 0]]), axis=-1
    )
    assert sol.success.all()
    assert distances.min(1).max() < 1e-6 and distances.min(0).max() < 1e-6


@pytest.mark.parametrize("method", [None, nl.CensorGibaliReich()])
def test_braess(method):
    links = np.array([[1.0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]])

    def costs(flows):
        return links.T @ (
            np.array([10.0, 1, 1, 10, 1]) * (links @ flows) + np.array([0.0, 50, 50, 0, 10])
        )

    sol = nl.solve_split_vi(links, [6, 0, 0], nl.Simplex(6), f=costs, method=method)
    assert sol.success
    assert_allclose([sol.x, costs(sol.x)], [[2] * 3, [92] * 3], atol=1e-6)


def test_nonlinear_split_inequality():
    def solved(p):
        # f pins x[0] to its bound 1 and leaves x[1] free; g asks for y = p.
        return nl.solve_split_vi(
            lambda x, p: x[0] * x[1] ** 3,
            [3.0, 1.0],
            nl.Box(lower=1),
            nl.NonNegative(),
            f=lambda x, p: jnp.array([x[0], 0]),
            g=lambda y, p: y - p,
            args=(p,),
        )

    assert solved(8.0).success
    assert_allclose(solved(8.0).x, [1, 2])
    assert_allclose(jax.jacrev(lambda p: solved(p).x)(8.0), [0, 1 / 12], atol=1e-8)
    assert not solved(0.5).success


@pytest.mark.parametrize("method", [None, nl.CensorGibaliReich()])
def test_several_operators(method):
    e = np.eye(3)
    sol = nl.solve_split_vi(
        2 * e,
        np.zeros(3),
        [nl.Reals(), nl.Box(upper=2)],
        [nl.NonNegative(), nl.Ball(0, 20)],
        f=[lambda x: e[0] * (x - 1), lambda x: e[1] * (x - 5)],
        g=[lambda y: e[2] * (y - 3), None],
        method=method,
    )
    assert sol.success
    assert_allclose(sol.x, [1, 2, 1.5], atol=1e-7)
