import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import check_jacobian
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax.examples import constrained_network, dc3


def on_sphere(z):
    return nl.nearest(lambda x: x @ x, z, Q=nl.Point(1))


def test_sphere_to_second_order():
    z = jnp.array([3.0, -1, 2])
    for transform in (lambda f: f, jax.jacrev, jax.hessian):
        expected = transform(lambda z: z / jnp.linalg.norm(z))(z)
        assert_allclose(jax.jit(transform(lambda z: on_sphere(z).x))(z), expected, atol=1e-7)


def test_any_distance_and_float32():
    z = np.random.default_rng(0).normal(size=(60, 3)) * np.logspace(-2, 2, 60)[:, None]
    for dtype, atol in ((np.float64, 1e-6), (np.float32, 2e-3)):
        sol = jax.vmap(on_sphere)(z.astype(dtype))
        assert sol.success.all()
        assert_allclose(sol.x, z / np.linalg.norm(z, axis=1, keepdims=True), atol=atol)


def test_identity_on_feasible_points():
    z = jnp.array([0.3, 0.1])
    sol = nl.nearest(jnp.sin, z, Q=nl.Ball(), x0=-z)
    assert sol.success
    assert (sol.x == z).all()
    assert_allclose(jax.jacfwd(lambda z: nl.nearest(jnp.sin, z, Q=nl.Ball()).x)(z), np.eye(2))


def test_convex_problems_agree_with_slsqp():
    A = np.random.default_rng(1).normal(size=(2, 3))

    def solved(p):
        def F(x):
            return jnp.sum(jnp.exp(x)), A @ x, jnp.array([1.0, 2]) * (x[0] - x[1] / 2)

        Q = (nl.Box(upper=p[3]), nl.Ball(0, p[4]), nl.Point(0))
        return nl.nearest(F, p[:3], nl.Box(lower=-p[4] / 4), Q, tol=1e-11).x

    points = np.c_[3 * np.random.default_rng(2).normal(size=(5, 3)), np.full(5, 4.0), np.ones(5)]
    constraints = [
        {
            "type": "ineq",
            "fun": lambda x: np.r_[4 - np.exp(x).sum(), 1 - np.sum((A @ x) ** 2), x + 0.25],
        },
        {"type": "eq", "fun": lambda x: x[0] - x[1] / 2},
    ]
    for p, x in zip(points, jax.vmap(solved)(points), strict=True):
        reference = scipy.optimize.minimize(
            lambda x, p=p: np.sum((x - p[:3]) ** 2), np.zeros(3), constraints=constraints, tol=1e-13
        )
        assert_allclose(x, reference.x, atol=1e-5)
    check_jacobian(solved, *points)


def test_a_maximum_of_the_distance_is_not_an_answer():
    sol = nl.nearest(lambda x: x[1] - x[0] ** 2, [0.0, 2.0])
    assert sol.success
    assert_allclose(np.abs(sol.x), [1.5**0.5, 1.5], atol=1e-7)


def test_failure_is_reported_and_can_be_masked():
    def loss(r):
        sol = jax.vmap(lambda r: nl.nearest(lambda x: x**2 - r, 3.0))(r)
        return jnp.sum(jnp.where(sol.success, sol.x, 0)), sol.status

    gradient, status = jax.grad(loss, has_aux=True)(jnp.array([4.0, -1]))
    assert status.tolist() == [nl.Status.FEASIBLE, nl.Status.STATIONARY]
    assert_allclose(gradient, [0.25, 0])


@pytest.mark.lax_promotion
def test_training_through_nearest():
    figures = constrained_network.compare(steps=60, tests=200)
    assert figures["nearest"]["feasible"] == 1
    assert figures["nearest"]["rms error"] < 0.2
    assert figures["penalty"]["feasible"] < 0.1


@pytest.mark.lax_promotion
def test_a_network_for_curved_programmes():
    task = dc3.Task.random(jax.random.key(0), 8, curved=True)
    inputs = task.inputs(jax.random.key(2), 32)
    y, success = task.project(dc3.network(dc3.train(task, task.project, 150), inputs), inputs)
    gaps, violations = dc3.scores(task, y, inputs, dc3.optima(task, inputs))
    assert success.all() and violations.max() < 1e-12 and np.median(gaps) < 0.2


def test_projections_under_shared_rows_need_no_search(monkeypatch):
    """The first z is feasible, and the last set is empty. One row is constant, and one repeats."""
    monkeypatch.setattr("nlsfp_jax.control.turns._CPU_ENTRIES", 700)  # five derivatives in a turn
    rng = np.random.default_rng(3)
    A, G = rng.normal(size=(2, 8)), rng.normal(size=(5, 8)) * np.logspace(-3, 3, 5)[:, None]
    G = np.vstack([G, 0 * G[0], 2 * G[1]])
    z, b, w = rng.normal(size=(12, 8)), rng.normal(size=(12, 2)) / 4, rng.normal(size=8)
    z[0], b[0], b[-1] = 0, 0, 100

    def onto(z, b):
        Q = (nl.Point(b), nl.Box(upper=np.abs(G).max(1) / 4))
        sol = nl.nearest(lambda x: (A @ x, G @ x), z, nl.Box(-1, 1), Q)
        return jnp.where(sol.success, w @ sol.x, 0), sol

    slopes = jax.grad(onto, (0, 1), has_aux=True)
    found, sol = jax.jit(jax.vmap(slopes))(z, b)
    expected, alone = jax.lax.map(lambda given: slopes(*given), (z, b))
    assert sol.status.tolist() == alone.status.tolist() == [0] * 11 + [nl.Status.STATIONARY]
    assert (sol.x[0] == 0).all() and np.median(sol.steps) == 1 < np.median(alone.steps)
    assert_allclose(sol.x[:-1], alone.x[:-1], atol=1e-12)
    assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-9)


@pytest.mark.parametrize("inequalities", [0, 5])
def test_shared_equations_that_repeat_one_another(inequalities):
    """In lane 1 they conflict, z is NaN in lane 2 and far away in lane 3."""
    rng = np.random.default_rng(4)
    A, G = rng.normal(size=(3, 12)), rng.normal(size=(inequalities, 12))
    A, G = np.vstack([A, 1e3 * (A[0] + A[1])]), G + 30 * rng.normal(size=12)
    z, inside, w = 3 * rng.normal(size=(16, 12)), rng.normal(size=(16, 12)), rng.normal(size=12)
    b, h = inside @ A.T, inside @ G.T
    b[1, 3], z[2, 0], z[3] = 0, np.nan, 1e6 * z[3]

    def onto(z, b, h):
        sol = nl.nearest(lambda x: (G @ x, A @ x), z, Q=(nl.Box(upper=h), nl.Point(b)))
        return jnp.where(sol.success, w @ sol.x, 0), sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(onto, has_aux=True)))(z, b, h)
    assert sol.status.tolist() == [0, nl.Status.STATIONARY, nl.Status.NONFINITE] + [0] * 13
    for k in np.flatnonzero(sol.success):
        x, pulls, more = (np.asarray(v[k]) for v in (sol.x, *sol.multipliers))
        blur, active = 1e-11 * np.abs(z[k]).max(), pulls > 0
        rows = np.vstack([A[:3], G[active]])
        assert_allclose(rows @ x, np.r_[b[k, :3], h[k, active]], atol=blur)
        assert_allclose(z[k] - x, pulls @ G + more @ A, atol=blur)
        assert (pulls >= 0).all() and (G @ x <= h[k] + blur).all()
        assert_allclose(slopes[k], w - np.linalg.pinv(rows) @ (rows @ w), atol=1e-9)


def test_the_units_of_one_lane_do_not_spoil_the_derivative_of_another():
    rng = np.random.default_rng(5)
    A, z, w = rng.normal(size=(3, 6)), rng.normal(size=6), rng.normal(size=6)

    def onto(z, factor):
        return w @ nl.nearest(lambda x: factor * (A @ x - 1), z, Q=nl.Point(0)).x

    slopes = jax.vmap(jax.grad(onto), (None, 0))(z, np.array([1e-8, 1, 1e8]))
    assert_allclose(slopes, np.tile(w - np.linalg.pinv(A) @ (A @ w), (3, 1)), atol=1e-12)
