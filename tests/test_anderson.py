"""`Anderson`: fixed points with no Jacobian."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_jacobian
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status

ANDERSON = nl.Anderson()
W = np.random.default_rng(0).normal(size=(40, 40)) * 0.9 / 40**0.5


def test_an_equilibrium_and_its_derivatives():
    def equilibrium(p):
        u = p[0] * np.cos(np.arange(40))
        return nl.solve(lambda z: jnp.tanh(p[1] * W @ z + u) - z, 0 * u, method=ANDERSON).x

    check_jacobian(equilibrium, [1.0, 1.0], [0.2, -0.5])


def test_no_jacobian_is_formed():
    def total(u):
        return nl.solve(lambda z: jnp.tanh(jnp.roll(z, 1) / 2 + u) - z, u, method=ANDERSON).x.sum()

    assert not re.search("<37x37x", jax.jit(jax.grad(total)).lower(jnp.ones(37)).as_text())


def test_any_sign_and_size_of_F_and_its_failures():
    def solved(factor, shift, upper):
        def F(z):
            return factor * (jnp.tanh(W @ z + 1) - z + shift * jnp.sqrt(1 + z * z) + 9 * shift)

        return nl.solve(F, jnp.zeros(40), nl.Box(upper=upper), method=ANDERSON)

    factors = np.array([1, -1, 1e-8, -1e6, 1, 1, np.nan])
    shifts, uppers = np.eye(7)[4], np.where(np.arange(7) == 5, 0.1, np.inf)
    sol = jax.jit(jax.vmap(solved))(factors, shifts, uppers)
    assert sol.success[:4].all() and (sol.steps[:4] < 150).all()
    assert_allclose(sol.x[:4], np.tanh(np.asarray(sol.x[:4]) @ W.T + 1), atol=1e-14)
    assert set(sol.status[4:6].tolist()) <= {Status.STALLED, Status.MAX_STEPS}
    assert sol.x[5].max() <= 0.1 and sol.optimality[4] > 0 and sol.status[6] == Status.NONFINITE


def test_a_map_that_does_not_contract():
    sol = nl.solve(lambda z: 3.9 * z * (1 - z) - z, 0.6, method=ANDERSON, tol=1e-12)
    assert sol.success
    assert_allclose(sol.x, 1 - 1 / 3.9)


@pytest.mark.parametrize(
    ("F", "Q", "words"), [(jnp.sum, None, "for each unknown"), (jnp.sin, nl.Box(0, 1), "a Point")]
)
def test_what_it_refuses(F, Q, words):
    with pytest.raises(ValueError, match=words):
        nl.solve(F, jnp.ones(2), Q=Q, method=ANDERSON)


def test_a_batch_with_restarts():
    def F(z, u):
        return jnp.tanh(W @ z / 2 + u) - z

    inputs, options = np.linspace(-1, 1, 70), {"restarts": 2, "key": jax.random.key(0)}
    sol = nl.solve_batch(
        F, np.zeros(40), args=(inputs,), batched="args", method=ANDERSON, **options
    )
    assert sol.success.all()
    assert_allclose(jax.vmap(F)(sol.x, inputs), 0, atol=1e-14)


def test_the_default_opens_without_a_jacobian_where_that_is_costly():
    """In any units and with either sign, but not with both signs. The last lane has no root."""
    V = np.random.default_rng(1).normal(size=(64, 64)) / 10

    def solved(factor, shift):
        def F(z):
            return factor * (jnp.tanh(V @ z + 1) - z + shift * (2 + jnp.sqrt(1 + z * z)))

        return nl.solve(F, jnp.zeros(64), tol=1e-8)

    factors = np.array([[1], [-1e4], [1], [1]]) * np.ones(64)
    factors[2, ::2] = -1
    sol = jax.vmap(solved)(factors, np.array([0.0, 0, 0, 2]))
    assert sol.success.tolist() == (sol.violation <= sol.tol).tolist() == [True, True, True, False]
    assert sol.steps[0] == sol.steps[1] == 1 < sol.steps[2] and 1 < sol.evaluations[0] <= 64
    assert_allclose(sol.x[:3], np.tanh(np.asarray(sol.x[:3]) @ V.T + 1), atol=1e-8)


def test_that_opening_keeps_to_the_nearest_root_and_to_the_budget():
    """From 1, a plain step on z² − 4 would land on −2."""

    def solved(start, most):
        return nl.solve(lambda z: z * z - 4, start, max_steps=most)

    starts = np.array([np.ones(20), -np.linspace(1, 3, 20), np.ones(20)])
    sol = jax.vmap(solved)(starts, np.array([99, 99, 2]))
    assert sol.status.tolist() == [0, 0, Status.MAX_STEPS] and (sol.steps <= 2).all()
    assert_allclose(sol.x[:2], 2 * np.sign(starts[:2]), rtol=1e-15)


def test_after_that_opening_a_root_is_exact_and_has_its_derivative():
    V = np.random.default_rng(1).normal(size=(64, 64)) / 10

    def equilibria(p):
        def F(z, u):
            return jnp.tanh(p[0] * V @ z + u) - z

        return nl.solve_batch(F, jnp.zeros(64), args=(p[1] * jnp.arange(3.0),), batched="args").x

    check_jacobian(equilibria, [1.0, 0.3])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_opening_counts_its_steps(dtype):
    """The eigenvalues lie on a circle, or are real. Each needs about 17 plain steps."""

    def solved(matrix, most):
        def F(z):
            return matrix @ z + jnp.cos(jnp.arange(40, dtype=dtype) ** 2) - z

        return nl.solve(F, jnp.zeros(40, dtype), method=ANDERSON, tol=1e-5, max_steps=most)

    turning, real = np.roll(np.eye(40), 1, 0) / 2, np.diag(np.resize([0.5, -0.5], 40))
    matrices = np.array([turning, real, turning], dtype)
    sol = jax.jit(jax.vmap(solved))(matrices, np.array([99, 99, 4]))
    assert sol.status.tolist() == [0, 0, Status.MAX_STEPS] and (sol.violation[:2] <= 1e-5).all()
    assert sol.steps.tolist() == [19, 11, 4] and sol.evaluations[0] == 20


def test_the_derivative_where_the_map_contracts_and_where_it_does_not():
    """In mixed units; expanding; slow in one direction; and with a line of fixed points."""
    units, ones = np.logspace(-8, 8, 40), np.ones(40) / 40**0.5
    across = np.eye(40) - np.outer(ones, ones)
    maps = [units[:, None] * W / 2 / units[None], W / 2 - 2 * np.eye(40)]
    maps += [0.9999 * np.outer(ones, ones) + across @ W / 2, np.eye(40) - across + across @ W / 2]
    sides = np.array([units, ones, across[0] + 1e-9 * ones, across[0]])

    def root(t, M, b):
        return nl.solve(lambda z: M @ z + t * b - z, jnp.zeros(40), method=ANDERSON).x

    expected = [
        units * np.linalg.solve(np.eye(40) - W / 2, np.ones(40)),
        *(
            np.linalg.pinv(np.eye(40) - M, 1e-12) @ b
            for M, b in zip(maps[1:], sides[1:], strict=True)
        ),
    ]
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jax.vmap(mode(root), (None, 0, 0)))(0.0, np.array(maps), sides)
        assert_allclose(found, expected, rtol=1e-8)
