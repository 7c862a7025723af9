"""Matrix-free steps and sparse storage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax.examples import radiotherapy


def test_dense_jacobian_too_large():
    n = 200_000
    solved = jax.value_and_grad(lambda p: nl.solve(lambda x: x + x**3 - p, jnp.zeros(n)).x.sum())
    compiled = jax.jit(solved).lower(jnp.full(n, 2.0)).compile()
    value, gradient = compiled(jnp.full(n, 2.0))
    assert_allclose(value, n)
    assert_allclose(gradient, 0.25)
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * n


def test_large_captured_array_is_an_argument():
    A = np.random.default_rng(0).normal(size=(20_000, 200))
    b = A @ np.ones(200)
    assert_allclose(nl.solve(lambda x: A @ x - b, np.zeros(200)).x, 1)
    call = jax.make_jaxpr(lambda x: nl.solve(lambda x: A @ x - b, x))(np.zeros(200)).eqns[-1]
    assert A.shape in [operand.aval.shape for operand in call.invars]


def test_wide_badly_scaled_and_preconditioned():
    assert nl.solve(lambda x: jnp.array([x @ x - 4, x.sum()]), np.linspace(0, 1, 5000)).success
    d = np.logspace(-4, 4, 2000)
    for method in (None, nl.TrustRegion(preconditioner=lambda x, v: v / d**2)):
        sol = nl.solve(lambda x: d * x - 1, np.zeros(2000), method=method)
        assert sol.success
        assert sol.steps < 25


def test_slow_iterations_give_way_to_a_factorisation():
    """Only the lanes that need a Jacobian form it, and they take turns."""
    n, rng = 513, np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    sizes, root = np.geomspace(1, [0.5, 1e-4, 1e-7], n, axis=1), rng.normal(size=n)

    def solved(b, sizes):
        sol = nl.solve(lambda x: U @ (sizes * (V @ (x + 0.3 * jnp.tanh(x)))) - b, jnp.zeros(n))
        return sol.x[:2], sol

    batch = jax.jit(jax.vmap(jax.jacrev(solved, has_aux=True)))
    b = sizes * (V @ (root + 0.3 * np.tanh(root))) @ U.T
    slopes, sol = batch(b, sizes)
    assert sol.success.all() and (sol.steps < 30).all()
    assert_allclose(sol.x, np.broadcast_to(root, b.shape), atol=1e-6)
    for found, own in zip(slopes, sizes, strict=True):
        exact = (V.T[:2] / own @ U.T) / (1 + 0.3 / np.cosh(root[:2, None]) ** 2)
        assert_allclose(found, exact, atol=1e-6 * np.abs(exact).max())


def test_lbfgs_steps_reach_the_flat_directions():
    """They take about 3,200 steps, and 4,800 or more if their model is minimised only roughly."""
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(rng.normal(size=(2, 8, 40, 40)))[0]
    options = {"tol": 1e-6, "method": nl.TrustRegion("lbfgs"), "max_steps": 5000}

    def solved(A, x):
        return nl.solve(A, jnp.zeros(40), Q=nl.Point(A @ x), **options)

    sol = jax.jit(jax.vmap(solved))(U * np.geomspace(1, 1e-3, 40) @ V, rng.normal(size=(8, 40)))
    assert sol.success.all() and sol.steps.mean() < 4000


def test_failed_backward_solve_is_visible():
    def total(p):
        def F(x):
            return jnp.diff(x, 4, prepend=jnp.zeros(4)) - p

        return nl.solve(F, jnp.zeros(3000), method=nl.TrustRegion(sparsity=False)).x.sum()

    assert np.isnan(jax.grad(total)(jnp.zeros(3000))).all()


@pytest.mark.parametrize(("shape", "density"), [((37, 53), 0.1), ((1100, 600), 0.6), ((5, 3), 0.0)])
def test_sparse_products(shape, density):
    rng = np.random.default_rng(0)
    S = scipy.sparse.random_array(shape, density=density, rng=rng)
    A, D, x, y = (
        nl.SparseMatrix(S),
        S.toarray(),
        rng.normal(size=shape[1]),
        rng.normal(size=shape[0]),
    )
    y[40:] = 0
    assert_allclose(A @ x, D @ x, atol=1e-12)
    assert_allclose(y @ A, y @ D, atol=1e-12)
    assert_allclose(jax.jit(jax.grad(lambda x, A: y @ (A @ x)))(x, A), y @ D, atol=1e-12)
    assert_allclose(jax.jacfwd(lambda x: A @ x)(x), D, atol=1e-12)
    assert_allclose(jax.jacrev(lambda x: A @ x)(x), D, atol=1e-12)


def test_very_sparse_matrix_is_small():
    n = 200_000
    S = scipy.sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(n, n))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(nl.SparseMatrix(S))) < 60 * S.nnz
    assert_allclose(nl.solve(S, np.zeros(n), Q=nl.Point(S @ np.ones(n))).x, 1, atol=1e-7)


@pytest.mark.parametrize("goals", ["nonlinear", "dose-volume"])
def test_radiotherapy_phantom(goals):
    patient = radiotherapy.phantom()
    sol = radiotherapy.plan(
        nl.SparseMatrix(patient.influence), patient.rows, radiotherapy.GOALS[goals]
    )
    dose = patient.influence @ np.asarray(sol.x)
    target, core = dose[patient.rows["target"]], dose[patient.rows["core"]]
    assert sol.success and sol.x.min() >= 0
    assert radiotherapy.dose_at_volume(target, 95) >= 49.99
    if goals == "nonlinear":
        assert np.mean(core**8) ** (1 / 8) <= 14.01
    else:
        assert radiotherapy.dose_at_volume(core, 5) <= 10.01
        assert radiotherapy.dose_at_volume(target, 10) <= 55.01


def test_dose_at_a_whole_number_of_voxels():
    doses = np.arange(1.0, 21)
    assert [radiotherapy.dose_at_volume(doses, x) for x in (5, 12, 95)] == [20, 18, 2]


def test_a_product_that_skips_zeros_misses_no_entry():
    """Each column in turn, of a band that is large enough to be read only in part."""
    rng = np.random.default_rng(0)
    S = scipy.sparse.diags_array(
        list(rng.normal(size=(70, 6000))), offsets=range(70), shape=(6000, 6070)
    )
    A = nl.SparseMatrix(S)
    assert len(A._tiles[0].values) > 1024 and A._tiles[0].values.shape[2] > 1
    columns = np.r_[:100, 5970:6070]
    found = jax.lax.map(lambda k: A @ jax.nn.one_hot(k, 6070), columns)
    np.testing.assert_array_equal(found, S.tocsc()[:, columns].toarray().T)
