"""What the backward pass of a batch costs, and that its lanes stay apart."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax.control import turns
from nlsfp_jax.examples import dc3

N = 12
A = 3 * np.eye(N) + np.random.default_rng(0).normal(size=(N, N)) / 4


def test_memory_follows_the_data():
    """Neither the Jacobians nor the shared matrix are held for every lane."""

    def total(W, inputs):
        def layer(u):
            return nl.solve(lambda z: jnp.tanh(z @ W + u) - z, u, tol=1e-6).x

        return jax.vmap(layer)(inputs).sum()

    W, inputs = jnp.eye(100), jnp.ones((4000, 100))
    planned = jax.jit(jax.grad(total)).lower(W, inputs).compile().memory_analysis()
    assert planned.temp_size_in_bytes < 40 * inputs.nbytes


def test_lanes_of_every_kind_take_turns(monkeypatch):
    """Regular roots, one with a repeated equation, a fit on a bound, and a failure."""
    monkeypatch.setattr(turns, "_CPU_ENTRIES", 2 * N * N)
    repeated = np.eye(N)[[0, *range(N - 1)]]
    mixes = np.stack([np.eye(N), repeated, np.eye(N), np.eye(N), np.eye(N)])
    sides = np.outer([1, 2, 3, np.nan, 4], np.linspace(1, 2, N))
    uppers = np.array([9, 9, 1.0, 9, 9])

    def solved(shared, b, mix, upper):
        def F(x):
            return mix @ (A @ x + shared * x**3 - b)

        return nl.solve(F, jnp.zeros(N), nl.Box(upper=upper))

    def total(shared, sides):
        sol = jax.vmap(solved, (None, 0, 0, 0))(shared, sides, mixes, uppers)
        kept = sol.status != int(nl.Status.NONFINITE)
        return jnp.where(kept[:, None], sol.x, 0).sum(), sol

    (of_shared, of_sides), sol = jax.jit(jax.grad(total, (0, 1), has_aux=True))(1.0, sides)
    assert sol.status.tolist() == [0, 0, nl.Status.STATIONARY, nl.Status.NONFINITE, 0]
    assert not of_sides[3].any()
    expected = 0
    for lane in (0, 1, 2, 4):
        x, r = np.asarray(sol.x[lane]), np.asarray(sol.residual[lane])
        free, J = x < uppers[lane], mixes[lane] @ (A + np.diag(3 * x**2))
        pull = np.linalg.pinv((J.T @ J + np.diag(6 * x * r))[free][:, free], 1e-10).sum(0)
        of_b = pull @ J[:, free].T @ mixes[lane]
        assert_allclose(of_sides[lane], of_b, atol=1e-9)
        expected -= of_b @ x**3 + pull @ (3 * x**2 * r)[free]
    assert_allclose(of_shared, expected)


def test_second_derivatives_through_an_lu():
    def total(p):
        method = nl.ProjectedNewton()
        return nl.solve(lambda x: A @ x + p * x**3 - p, jnp.zeros(N), method=method, tol=1e-13).x[0]

    both = jax.jit(jax.value_and_grad(jax.grad(total)))
    assert_allclose(both(2.0)[1], (both(2.0001)[0] - both(1.9999)[0]) / 2e-4, rtol=1e-6)


def test_a_whole_batch_as_one_problem():
    """Its matrix needs no scaling, and estimates of its norms must not give it one."""
    rng = np.random.default_rng(0)
    W, inputs = (rng.normal(size=(rows, 128)).astype("float32") for rows in (128, 64))
    W *= 0.4 / 128**0.5

    def solved(W):
        method = nl.TrustRegion(matrix_free=True)
        return nl.solve(lambda z: jnp.tanh(z @ W + inputs) - z, inputs, tol=1e-4, method=method).x

    def unrolled(W):
        return jax.lax.fori_loop(0, 40, lambda _, z: jnp.tanh(z @ W + inputs), inputs)

    found, exact = (jax.grad(lambda W, f=f: jnp.sum(f(W) ** 2))(W) for f in (solved, unrolled))
    assert_allclose(found, exact, atol=3e-5 * np.abs(exact).max())


def test_lanes_that_are_split_over_a_mesh():
    def total(b):
        method = nl.ProjectedNewton()
        return nl.solve(lambda x: A @ x - b, jnp.zeros(N), method=method, tol=1e-12).x.sum()

    mesh = jax.make_mesh((2,), ("d",))
    sides = jax.device_put(jnp.ones((4, N)), jax.NamedSharding(mesh, jax.P("d")))
    with jax.set_mesh(mesh):
        slopes = jax.grad(lambda sides: jax.vmap(total)(sides).sum())(sides)
    assert_allclose(slopes, np.tile(np.linalg.inv(A).sum(0), (4, 1)))


def test_an_iterative_derivative_that_is_zero():
    """Neither the loss nor the start has a part that the equations can move."""
    rows = np.random.default_rng(0).normal(size=(40, 600))
    rows -= rows.mean(1, keepdims=True)

    def total(b):
        method = nl.TrustRegion(matrix_free=True)
        return nl.solve(lambda x: rows @ x - b, jnp.zeros(600), method=method, tol=1e-9).x.sum()

    assert_allclose(jax.grad(total)(jnp.ones(40)), 0, atol=1e-12)


def test_terms_that_cancel_in_two_probes_give_no_nan():
    """One projection in 64,000 of a training run, in float32."""
    z = [-0.90744084, 0.4981346, -0.8865807, -0.7934098, -0.52325505, -0.78922266, 0.67607385]
    z += [-1.5001194, 0.27012488, -1.3215268, -0.41287068, 0.29924583, -0.6075974, -0.89702576]
    z += [-1.1071644, -0.12038112, -0.2519403, -1.2032723, -0.1968634, 0.042303957]
    x = [-0.31115294, 0.45444918, 0.17019987, -0.8256817, -0.9112797, 0.099589825, 0.70512486]
    x += [0.70991874, -0.9209764, -0.83844924]
    with jax.enable_x64(False):
        task = dc3.Task.random(jax.random.key(0), 20, curved=True)

    def slope(dtype):
        own, given = jax.tree.map(lambda a: np.asarray(a, dtype), (task, np.array(x)))

        def loss(z):
            sol = nl.nearest(own.constraints, z, own.bounds, dc3.GOALS, args=(given,))
            return own.objective(sol.x, given)

        return jax.jit(jax.grad(loss))(np.array(z, dtype))

    assert_allclose(slope("float32"), slope("float64"), atol=1e-5)
