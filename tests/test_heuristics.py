"""Heuristics that change little in the ablation, each on a problem that needs it."""

import ablation
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlsfp_jax as nl

RNG = np.random.default_rng(0)
TALL, DATA = RNG.normal(size=(6, 3)) * [1, 0.5, 0.2], RNG.normal(size=6)


def rosenbrock(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def nearly_parallel(x):
    return jnp.array([x[0] + x[1], x[0] + (1 + 1e-5) * x[1] - 1])


def graded(x):
    return x * np.array([1, 0.3, 0.1]) - 1


PROBLEMS = {
    "Uphill steps": (rosenbrock, [-2.1, 2.8], {}),
    "Long steps where F is linear": (nearly_parallel, [1.0, 2.0], {}),
    "Ending at a standstill": (TALL, np.zeros(3), {"Q": nl.Point(DATA), "method": nl.CQ()}),
    "Fast growth of the radius": (
        lambda x: x - 1e9,
        1.0,
        {"method": nl.TrustRegion("gauss_newton")},
    ),
    "Shrinking it after a poor step": (
        graded,
        [0.3, 0.4, 1.3],
        {"method": nl.TrustRegion("linear")},
    ),
}


def with_and_without(name, call):
    @jax.jit
    def run(off):
        switches = ablation.OF_SOLVE | ablation.OF_OTHER_METHODS | ablation.OF_MINIMIZE
        with ablation.switched({name: switches[name]}, off):
            return call()

    jax.clear_caches()  # A cached program has the constant built in.
    solutions = run(0), run(1)
    jax.clear_caches()
    return solutions


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_heuristic_saves_steps(name):
    F, x0, options = PROBLEMS[name]
    on, off = with_and_without(name, lambda: nl.solve(F, x0, tol=1e-6, **options))
    assert 5 * on.steps <= 4 * off.steps


def test_retries_that_settle_behind_end_early():
    def F(x):
        return jnp.array([jnp.prod(jnp.cos(x)) - 1.7, x[0] * x[1] - 1, x[0] - jnp.sin(x[1])])

    name = "Ending retries that settle behind"
    on, off = with_and_without(name, lambda: nl.solve(F, [1.0, 2.0], tol=1e-6))
    assert on.status == nl.Status.STATIONARY and 10 * on.steps <= 9 * off.steps
    np.testing.assert_allclose(on.proximity, off.proximity, rtol=1e-12)


def steeply_concave():
    A = np.array([[10, -8, 17, -1], [7, -6, -9, 8], [-8, -8, 9, -12], [-14, 5, -20, -8]]) / 10
    q, row = np.array([-0.4, -1.3, -1.1, 0.7]), np.array([[0.3, -0.9, 0.5, 1.5]])
    return nl.minimize(
        lambda x: q @ x + x @ A @ x + x @ x / 2 - 50 * x[0] ** 2,
        row,
        jnp.full(4, 0.1),
        nl.Box(-3, 3),
        nl.Box(-1, 1),
    )


def noisy():
    far, aim = np.array([9e8, 1e8, -7e8, -9e8]), np.array([-0.5, 0.2, -1, -0.2])
    shift = jax.lax.optimization_barrier  # XLA would otherwise cancel the constants.
    return nl.minimize(
        lambda x: jnp.sum((shift(x + far) - far - aim) ** 2 + jnp.cos(x)),
        None,
        [-0.2, 0.5, 0.2, 0.4],
    )


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("Lowering the QP's damping", steeply_concave),
        ("Offering a point where the run idles", noisy),
    ],
)
def test_a_heuristic_of_minimize_saves_steps(name, call):
    on, off = with_and_without(name, call)
    assert on.success and 3 * on.steps <= 2 * off.steps


@pytest.mark.parametrize("method", [None, nl.TrustRegion("gauss_newton")])
def test_products_that_vanish_on_a_bound(method):
    A = np.array([[-0.1, -0.4, 0.2, 1.4], [-0.5, -0.7, 1, -0.4], [0.1, -0.1, 1.9, -1.7]])
    x0, Q = np.array([2.2, 1.5, 1.7, 1.6, 1.4, 1.5, 1.9]), nl.Point([-0.8, 0.7, 1.2])
    sol = nl.solve(lambda x: A @ x[:4] * x[4:], x0, nl.NonNegative(), Q, tol=1e-6, method=method)
    assert sol.success


def no_slope_at_the_start():
    return nl.minimize(lambda x: jnp.sum((x - 1) ** 2) + jnp.arctan2(*x) ** 2, None, jnp.zeros(2))


def flat_at_zero():
    return nl.minimize(lambda x: x[0] ** 6 + (x[1] - 1) ** 2, None, [1.0, 2.0])


NEEDS = {
    "Jumps from saddles": no_slope_at_the_start,
    "Trying zeros while polishing": flat_at_zero,
}


@pytest.mark.parametrize("name", NEEDS)
def test_a_heuristic_solves_a_problem(name):
    on, off = with_and_without(name, NEEDS[name])
    assert on.success and not off.success
