"""A minimum is a point that nothing nearby beats, and a relaxation is one that mends."""

import jax.numpy as jnp
import numpy as np
import pytest

import nlsfp_jax as nl


def test_an_inflection_is_passed():
    sol = nl.minimize(lambda x: 3 * x**4 - 4 * x**3, None, -1.0)
    assert sol.success and np.isclose(sol.x, 1)


def test_a_product_grows_from_zero():
    C, Q = nl.Box(lower=0.0), nl.Box(upper=3.0)
    sol = nl.minimize(lambda x: -jnp.prod(x), jnp.sum, jnp.zeros(3), C, Q)
    assert sol.success and np.isclose(sol.objective, -1)


def test_a_rod_buckles():
    def energy(x):
        return 301 / 2 * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) + 20 / 301 * jnp.sum(jnp.cos(x))

    sol = nl.minimize(energy, None, jnp.zeros(300))
    assert sol.success and sol.objective < 14.3


def test_a_saddle_is_left_from_its_plane_of_symmetry():
    sol = nl.minimize(lambda x: x[0] ** 2 - x[1] ** 2, None, jnp.array([0.5, 0]), nl.Box(-1.0, 1.0))
    assert sol.success and np.isclose(sol.objective, -1)


def test_a_reciprocal_has_no_minimum():
    assert not nl.minimize(lambda x: 1 / x, None, 1.0).success


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_nor_has_the_gap_to_an_asymptote(dtype):
    def F(v):
        return jnp.stack([v[1], jnp.ones_like(v[0]), v[0]])

    x0 = jnp.array([2.0, 0.0], dtype)
    assert not nl.minimize(lambda v: v[0] - v[1], F, x0, Q=nl.SecondOrderCone()).success


def test_a_ray_of_minima_far_away_is_no_asymptote():
    sol = nl.minimize(lambda x: jnp.maximum(1e3 - x, 0) ** 2, None, jnp.float32(0))
    assert sol.success and sol.objective == 0


ROWS = np.array(
    [
        [1.3, -0.4, 0.7, 0.2, -1.1, 0.5, 0.9],
        [-0.6, 1.2, 0.3, -0.8, 0.4, 1.0, -0.2],
        [0.2, 0.5, -1.4, 0.6, 0.9, -0.3, 0.7],
        [0.8, -0.9, 0.1, 1.1, 0.3, 0.6, -1.2],
        [-0.7, 0.3, 0.8, 0.4, -0.5, -1.3, 0.6],
    ]
)


@pytest.mark.parametrize("far", [1e8, 1e10, 1e12, np.finfo(float).max])
def test_a_relaxation_mends_within_far_bounds(far):
    A, C = np.vstack([ROWS, -np.array([1, 0.7, 1.3, 0.4, 2]) @ ROWS]), nl.Box(-far, far)
    b = np.array([0.3, -0.2, 0.1, 0.4, -0.5, -1.7])
    found = nl.explain(lambda x: A @ x, jnp.zeros(7), C, nl.Box(upper=b))
    assert found.proven and found.conflict["y"].all()
    assert np.all(A @ found.x <= b + found.relaxation + 1e-9)
    assert nl.solve(lambda x: A @ x, jnp.zeros(7), C, nl.Box(upper=b + found.relaxation)).success
