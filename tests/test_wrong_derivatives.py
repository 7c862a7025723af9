"""Derivatives are as accurate as plain linear algebra, or NaN."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import nlsfp_jax as nl

MODES = pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])


def error(found, exact):
    return np.abs(np.asarray(found) - exact).max() / np.abs(exact).max()


def table(rows, columns, phase):
    """Numbers with no pattern, and about the spread of a standard normal."""
    k = np.arange(1, rows * columns + 1).reshape(rows, columns)
    return np.sqrt(2) * np.sin(phase * k * k)


@MODES
def test_a_quintic_fit_in_float32(jacobian):
    t = np.linspace(0, 1, 30)
    A = np.vander(t, 6).astype(np.float32)
    data = (np.sin(3 * t) + 0.05 * table(1, 30, 1.0)[0]).astype(np.float32)

    def fit(data):
        return nl.solve(lambda c: A @ c - data, jnp.zeros(6, jnp.float32)).x

    assert error(jacobian(fit)(data), np.linalg.pinv(A.astype(float))) < 1e-3


def test_a_fit_with_a_spare_parameter_moves_least():
    t, data = jnp.linspace(0, 1, 8), jnp.asarray(table(1, 8, 2.0)[0])

    def fit(data):
        return nl.solve(lambda c: (c[0] + 2 * c[1]) * t + c[2] - data, jnp.zeros(3)).x

    assert error(jax.jacrev(fit)(data), np.linalg.pinv(np.c_[t, 2 * t, 1 + 0 * t])) < 1e-10


@pytest.mark.parametrize("bend", [0.0, 1e-14], ids=["affine", "not affine"])
def test_hilberts_matrix_with_a_loose_tol(bend):
    H = scipy.linalg.hilbert(8)

    def root(b):
        F = (lambda x: H @ x + bend * jnp.sin(x) - b) if bend else (lambda x: H @ x - b)
        return nl.solve(F, jnp.zeros(8), tol=1e-6).x

    assert error(jax.jacrev(root)(H @ np.ones(8)), scipy.linalg.invhilbert(8)) < 1e-3


def test_a_matrix_that_is_singular_to_rounding_has_no_inverse():
    H = scipy.linalg.hilbert(14)
    found = jax.jacfwd(lambda b: nl.solve(lambda x: H @ x - b, jnp.ones(14)).x)(H @ np.ones(14))
    assert np.isnan(found).all()


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_equations_that_repeat_one_another_are_no_singularity(tol):
    def on_circle(p):
        def F(x):
            return jnp.stack([x @ x - p, (x @ x - p) * jnp.exp(x[0])])

        x = nl.solve(F, jnp.array([1.0, 2.0]), tol=tol).x
        return x @ x

    assert np.isclose(jax.grad(on_circle)(2.0), 1, rtol=1e-6)


def test_faint_curvature_in_float32():
    B, G = table(3, 10, 1.0), table(20, 10, 2.0).astype(np.float32)
    H = (B.T @ B + 1e-4 * np.eye(10)).astype(np.float32)
    linear = (table(48, 3, 3.0) @ B + 1e-4 * table(48, 10, 4.0)).astype(np.float32)
    direction = table(1, 10, 5.0)[0].astype(np.float32)

    def solved(q):
        def least(q):
            x0, Q = jnp.zeros(10, jnp.float32), nl.Box(upper=1.0)
            sol = nl.minimize(lambda x: x @ (H @ x / 2 + q), lambda x: G @ x, x0, Q=Q)
            return sol.x, sol

        return jax.jvp(least, (q,), (direction,), has_aux=True)[1:]

    slopes, sol = jax.jit(jax.vmap(solved))(linear)
    assert sol.success.mean() > 0.9

    def exact(active):
        A = G[active].astype(float)
        K = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]])
        return np.linalg.solve(K, np.pad(-direction, (0, len(A))))[:10]

    # A row that is on its bound with no multiplier is at a kink, and may count as either.
    pressed = np.asarray(sol.multipliers != 0)
    touched = pressed | np.asarray(sol.y > 1 - 1e-5)
    for k in np.flatnonzero(sol.success):
        assert min(error(slopes[k], exact(rows[k])) for rows in (pressed, touched)) < 0.05


def test_the_apex_of_a_cone_does_not_move():
    G = table(20, 10, 2.0).astype(np.float32)
    z = ((1.5 + np.tanh(table(16, 20, 3.0))) @ G).astype(np.float32)

    def projected(z):
        return nl.nearest(lambda x: G @ x, z, Q=nl.Box(upper=0.0)).x

    assert np.abs(jax.vmap(jax.grad(lambda z: projected(z).sum()))(z)).max() < 1e-4


@MODES
@pytest.mark.parametrize("x0", [0.0, 1.0])
def test_a_singular_root_has_no_finite_derivative(jacobian, x0):
    slope = jacobian(lambda p: nl.solve(lambda x: x**3 - p, x0).x)(0.0)
    assert not abs(slope) < 1e100


def test_nor_does_a_tangency():
    def root(p):
        return nl.solve(lambda x: jnp.stack([x @ x - 1, x[1] - p]), jnp.array([0.0, 1.0])).x[0]

    assert np.isnan(jax.grad(root)(1.0))


def test_a_singular_root_among_many():
    p = jnp.ones(1000).at[3].set(0)
    slopes = jax.grad(lambda p: nl.solve(lambda x: x**3 - p, p).x.sum())(p)
    assert np.isnan(slopes[3]) and np.allclose(slopes[4:], 1 / 3)


def test_an_inequality_that_moved_x_follows_its_bound():
    def product(bound):
        x0 = jnp.array([1.39, 1.36])
        return jnp.prod(nl.solve(jnp.prod, x0, nl.Box(0.5, 4.0), nl.Box(lower=bound)).x)

    assert np.isclose(jax.grad(product)(8.76), 1)
    assert jax.grad(product)(1.0) == 0


def test_a_function_is_differentiated_by_its_own_rule():
    def factory():
        own = types.SimpleNamespace(scale=1.0)
        identity = jax.custom_vjp(lambda p: p)
        identity.defvjp(lambda p: (p, None), lambda _, g: (own.scale * g,))
        return own, lambda p: nl.solve(lambda x, p: x - identity(p), 0.0, args=(p,)).x

    (owner, first), (_, second) = factory(), factory()
    first(2.0)
    owner.scale = 5.0
    assert jax.grad(second)(2.0) == 1
    assert jax.grad(first)(2.0) == 5
