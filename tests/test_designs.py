"""Engineering designs from many starts. Their constraints are products, far from linear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl

DRAWS = np.random.default_rng(0).uniform(size=(400, 4))


def each(design, *arrays):
    return jax.jit(lambda *a: jax.lax.map(lambda row: design(*row), a))(*arrays)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_cans_of_least_area_that_hold_a_few_microlitres(dtype):
    def can(x0, volume):
        return nl.minimize(
            lambda x: 2 * jnp.pi * x[0] * (x[0] + x[1]),
            lambda x: jnp.pi * x[0] ** 2 * x[1],
            x0,
            nl.Box(1e-5, 1.0),
            nl.Box(lower=volume),
        )

    starts, volumes = 1e-3 * (0.5 + DRAWS[:, :2]), 10 ** (3 * DRAWS[:, 3] - 10)
    sol = each(can, starts.astype(dtype), volumes.astype(dtype))
    assert sol.success.all() and sol.steps.mean() < 55
    assert_allclose(sol.x, np.outer(np.cbrt(volumes / (2 * np.pi)), [1, 2]), rtol=1e-4)


def test_tiny_boxes_whose_two_constraints_are_in_unlike_units():
    def box(x0, volume):
        Q = (nl.Box(lower=volume), nl.NonNegative())
        return nl.minimize(
            lambda x: x @ jnp.roll(x, 1), lambda x: (x.prod(), x[0] - 2 * x[1]), x0, C, Q
        )

    C, volumes = nl.Box(1e-5, 1.0), 10 ** (3 * DRAWS[:, 3] - 10)
    sol = each(box, 1e-3 * (0.5 + DRAWS[:, :3]), volumes)
    assert sol.success.all()
    assert_allclose(sol.x, np.outer(np.cbrt(3 * volumes / 8), [2, 1, 4 / 3]), rtol=1e-9)


def test_a_spring_whose_first_linearisations_conflict():
    """The tension spring of Belegundu and Arora: wire diameter, coil diameter and turns."""

    def F(x):
        d, D, turns = x
        deflection = D**3 * turns / (71785 * d**4)
        shear = (4 * D - d) * D / (12566 * d**3 * (D - d)) + 1 / (5108 * d**2)
        surge = 140.45 * d / (D**2 * turns)
        return jnp.stack([1 - deflection, shear - 1, 1 - surge, (d + D) / 1.5 - 1])

    def spring(x0):
        return nl.minimize(lambda x: (x[2] + 2) * x[1] * x[0] ** 2, F, x0, C, nl.Box(upper=0.0))

    lower, upper = np.array([0.05, 0.25, 2]), np.array([0.2, 1.3, 15])
    C = nl.Box(lower, upper)
    sol = each(spring, np.stack([lower + draw * (upper - lower) for draw in DRAWS[:, :3]]))
    assert sol.success.mean() > 0.99 and sol.steps.mean() < 40  # One of these starts stalls.
    assert_allclose(sol.objective[sol.success], 0.0126652, rtol=1e-5)
