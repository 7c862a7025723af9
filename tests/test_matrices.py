"""Semidefinite matrices whose rows are in units of unlike size, or vanish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.tracing.layout import Layout
from nlsfp_jax.verdict.failure import of_solve
from nlsfp_jax.verdict.feasible import on_its_own

pytestmark = pytest.mark.lax_promotion


def positive_part(Z):
    values, basis = np.linalg.eigh(Z)
    return basis * np.maximum(values, 0) @ basis.T


def symmetric(rng, order):
    Z = rng.normal(size=(order, order))
    return Z + Z.T


def test_only_a_stable_system_has_a_lyapunov_matrix_in_any_units():
    def inequalities(x, A, units):
        P = x + x.T
        return (jnp.stack([P, -A.T @ P - P @ A]) - np.eye(3)) * units

    rng = np.random.default_rng(0)
    for decades in (0, 4, 6, 9):
        rows = 10.0 ** np.array([decades, 0, -decades])
        for growth in (-0.3, 0.3, -0.3, 0.3):
            A = rng.normal(size=(3, 3))
            A += (growth - np.linalg.eigvals(A).real.max()) * np.eye(3)
            sol = nl.solve(
                inequalities, np.eye(3), Q=nl.Each(nl.PSDCone()), args=(A, np.outer(rows, rows))
            )
            assert sol.success == (growth < 0)
            assert growth > 0 or np.linalg.eigvalsh(inequalities(sol.x, A, 1)).min() > -1e-10


def test_the_derivative_of_a_root_on_the_boundary_of_the_cone():
    def root(t, units):
        return nl.solve(lambda x: jnp.array([[x, t], [t, 1]]) * units, 0.1, Q=nl.PSDCone()).x

    for size in (1, 1e8):
        found = jax.value_and_grad(root)(2.0, np.array([[size, 1], [1, 1 / size]]))
        assert_allclose(found, [4, 4], rtol=1e-12)  # x is t².


def test_a_zero_on_the_diagonal_empties_its_row():
    start = symmetric(np.random.default_rng(1), 4)
    sol = nl.solve(lambda X: (X[1, 1], jnp.trace(X) - 1, X[0, 2] - 0.2), start, nl.PSDCone())
    assert sol.success and not sol.x[1].any()


def test_what_a_projection_leaves_in_an_entry_is_no_clear_violation():
    """Or a minimisation that stalls there would be called infeasible."""

    def F(x):
        return x[1:2]

    C, Q = nl.PSDCone()._bind(Layout.of(np.eye(2))), nl.Point(0)._bind(Layout.of(np.zeros(1)))
    eps = np.array(2.0**-52)
    problem = Problem(F=F, native=F, raw=F, C=C, Q=Q, n=4, m=1, tol=None, x_eps=eps, y_eps=eps)
    for entry, clear in ((1e-16, False), (1e-9, True)):
        at = problem.evaluate(jnp.array([1, entry, entry, 1]))
        assert of_solve(problem, at, jnp.bool_(True)).is_violated == clear


@pytest.mark.parametrize("place", ["C", "Q"])
def test_a_minimum_and_its_derivative_row_by_row(place):
    """The answer is the positive part of Z, in other units."""

    def least(t, Z, change, units):
        def objective(X):
            return jnp.sum((X / units - Z - t * change) ** 2)

        F = None if place == "C" else lambda X: X
        sol = nl.minimize(objective, F, np.eye(4) * units, **{place: nl.PSDCone()})
        return sol.x / units, (sol.x / units, sol.success)

    call, rng = jax.jit(jax.jacfwd(least, has_aux=True)), np.random.default_rng(0)
    problems = [(symmetric(rng, 4), 10.0 ** np.array([1, 0, -1, 0.5])) for _ in range(4)]
    problems.append((-np.eye(4) - np.ones((4, 4)), np.ones(4)))  # the tip of the cone
    for share in (0, 1e-12, 1e-8, 1e-4):  # A row all but vanishes, though its unit is ordinary.
        rows = np.array([1, share, 1, 1])
        problems.append((symmetric(rng, 4) * np.outer(rows, rows) - np.diag(rows < 1), np.ones(4)))
    for Z, rows in problems:
        change = symmetric(rng, 4)
        slope, (X, success) = call(0.0, Z, change, np.outer(rows, rows))
        ahead, behind = (positive_part(Z + t * change) for t in (1e-6, -1e-6))
        assert success
        assert_allclose(X, positive_part(Z), atol=1e-12)
        assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)


def test_a_singular_matrix_does_not_pass_for_the_minimum_of_a_log_determinant():
    """From the identity the first steps land on the boundary of the cone, which is a pole."""

    def fit(S, start):
        def cost(K):
            return jnp.sum(S * K) - jnp.linalg.slogdet((K + K.T) / 2)[1]

        return nl.minimize(cost, lambda K: K[0, 2], start, nl.PSDCone())

    def outcome(decades, seed, scaled_start=False):
        rng, sizes = np.random.default_rng(seed), 10 ** (decades * np.array([0.6, 0.1, -0.4]))
        X = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 3))
        S, units = X.T @ X / 50, np.outer(sizes, sizes)
        sol = fit(S * units, np.eye(3) / (units if scaled_start else 1))
        error = np.linalg.pinv(sol.x * units) - S
        error[0, 2] = error[2, 0] = 0
        assert not sol.success or np.abs(error).max() < 1e-8
        return bool(sol.success)

    assert all(outcome(decades, seed) for decades in (1, 2) for seed in range(6))
    assert sum(outcome(5, seed, scaled_start=True) for seed in range(6)) >= 3
    for seed in range(4):
        outcome(6, seed)


def test_constant_zeros_off_the_diagonal():
    """The least eigenvalue's rounding error reaches them, though they have none of their own."""
    Y = jnp.array([[1.0, 1, 0], [1, 2, 1], [0, 1, 1 - 4e-15]])
    Q, y = nl.PSDCone()._bind(Layout.of(Y)), Y.ravel()
    r = Q.residual(y)
    assert r[2] != 0 and (jnp.abs(r) <= on_its_own(Q, y, r, 16 * 2.0**-52 * jnp.abs(y))).all()
