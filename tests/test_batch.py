import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax.examples import panda
from nlsfp_jax.tracing.lanes import lanewise

pytestmark = pytest.mark.usefixtures("pooled")

KEY = jax.random.key(0)
P = np.r_[np.linspace(0.5, 30, 68), -1, np.nan, 4]


def square(x, p):
    return x**2 - p


def himmelblau(x):
    return jnp.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


def roots(p, **options):
    return nl.solve_batch(square, 1.0, nl.Box(0, 5), args=(p,), batched=("args",), **options)


@pytest.mark.parametrize("options", [{}, {"width": 1}, {"mesh": jax.make_mesh((2,), ("d",))}])
def test_equals_a_loop_of_solve(options):
    batch = roots(P, **options)
    for i, p in enumerate(P):
        sol = nl.solve(square, 1.0, nl.Box(0, 5), args=(p,))
        assert sol.status == batch.status[i]
        assert_allclose(batch.x[i], sol.x, atol=1e-7)
        assert not sol.success or sol.steps == batch.steps[i]


@pytest.mark.parametrize("width", [1, 5])
def test_failures_that_join_the_queue_again_keep_their_places(width):
    p = np.tile([-1.0, 4, 36, np.nan, -9], 7)
    sol, lost = roots(p, width=width, tol=1e-9), [nl.Status.STATIONARY, nl.Status.NONFINITE]
    assert sol.status.tolist() == [lost[0], 0, *lost, lost[0]] * 7
    assert_allclose(sol.x[p == p], np.tile([0, 2, 5, 0], 7), atol=1e-5)


def test_inputs_already_on_an_explicit_mesh():
    mesh = jax.make_mesh((2,), ("d",))
    p = jax.device_put(jnp.array([4.0, 9]), jax.NamedSharding(mesh, jax.P("d")))
    with jax.set_mesh(mesh):
        assert_allclose(roots(p, mesh=mesh).x + p, [6, 12])


def test_batched_sets_history_and_gradient():
    def total(upper):
        sol = nl.solve_batch(
            lambda x: x - 2, 0.0, nl.Box(0, upper), batched="C", history=True, max_steps=20
        )
        return sol.x.sum(), sol

    gradient, sol = jax.jit(jax.grad(total, has_aux=True))(jnp.array([1.0, 3, -1]))
    assert sol.status.tolist() == [nl.Status.STATIONARY, nl.Status.FEASIBLE, nl.Status.INVALID_SET]
    assert_allclose(gradient, [1, 0, np.nan])
    assert sol.history.proximity.shape == (3, 21)


def test_restarts_solve_the_panda():
    starts, targets = panda.random_problems(KEY, 200)
    sol = panda.solve_all(starts, targets)
    assert sol.success.mean() >= 0.99
    assert np.abs(jax.vmap(panda.pose)(sol.x) - targets)[sol.success].max() <= 1.001e-6
    assert (np.clip(np.asarray(sol.x), panda.LOWER, panda.UPPER) == sol.x).all()


def test_restarts_end_truthfully_on_any_mesh():
    one, two = (
        roots(P, restarts=3, key=KEY, mesh=mesh) for mesh in (None, jax.make_mesh((2,), ("d",)))
    )
    assert one.status[-3:].tolist() == [
        nl.Status.STATIONARY,
        nl.Status.NONFINITE,
        nl.Status.FEASIBLE,
    ]
    assert (one.status == two.status).all()
    assert_allclose(one.x, two.x, atol=1e-7)


def test_a_problem_with_no_solution_does_not_pay_in_full_for_every_restart():
    def steps(restarts):
        starts = jnp.ones(1)
        return nl.solve_batch(square, starts, args=(-1.0,), restarts=restarts, key=KEY).steps[0]

    assert 3 * (steps(220) - steps(20)) < 200 * steps(0)


def test_working_memory_follows_the_width():
    def scratch(count):
        compiled = jax.jit(roots).lower(jnp.ones(count)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(100_000) < scratch(1000) + 100_000 * 16


def test_multistart_finds_the_roots_of_himmelblau():
    found = nl.multistart(himmelblau, nl.sample(KEY, nl.Box(-5, 5), jnp.zeros(2), 40))
    expected = [[-3.779310, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]
    assert_allclose(sorted(found.distinct(1e-3).x.tolist()), expected, atol=1e-6)
    assert found.best.success


@pytest.mark.parametrize("mesh", [None, jax.make_mesh((2,), ("d",))])
def test_stop_at_first(mesh):
    starts = nl.sample(KEY, nl.Box(-5, 5), jnp.zeros(2), 301)
    found = nl.multistart(himmelblau, starts, stop_at_first=True, mesh=mesh)
    assert_allclose(himmelblau(found.best.x), 0, atol=1e-8)
    assert (found.all.status == nl.Status.CANCELLED).sum() > 200


@pytest.mark.parametrize(
    "C",
    [
        None,
        nl.Box(-9, 9),
        nl.NonNegative(),
        nl.Ball(0, 9),
        nl.Simplex(9),
        nl.Ellipsoid(0, np.eye(2) / 81),
    ],
)
def test_sample_spreads_over_the_set(C):
    points = nl.sample(KEY, C, jnp.zeros(2), 100)
    assert C is None or jax.vmap(C.contains)(points).all()
    assert len(np.unique(points, axis=0)) == 100
    assert points.std(0).min() > 1
    assert (points == nl.sample(KEY, C, jnp.zeros(2), 100)).all()


def test_lanewise_equals_vmap():
    def fn(x, M):
        y = jnp.einsum("bij,bjk->bik", M, M)[0] @ x[::-1] + jnp.sort(x) + jnp.pad(x[1:], (0, 1))
        y = jax.lax.while_loop(lambda y: y @ y < 50, lambda y: 2 * y, y)
        return jax.lax.cond(x[0] > 0, jnp.sin, jax.nn.relu, y).at[jnp.argmax(x)].add(M.T.max()), 1.0

    x, M = jax.random.normal(KEY, (3, 5)), jax.random.normal(KEY, (2, 3, 3, 5))
    for found, expected in zip(lanewise(fn, x, M), jax.vmap(fn, -1, -1)(x, M), strict=True):
        assert_allclose(found, expected)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA drops barriers before it fuses")
def test_lanewise_computes_each_sine_and_cosine_once():
    def fn(q):
        return panda.pose(q), jax.jacfwd(panda.pose)(q)

    text = jax.jit(lambda q: lanewise(fn, q)).lower(jnp.ones((7, 64))).compile().as_text()
    assert text.count(" sine(") == text.count(" cosine(") == 1


@pytest.mark.parametrize("size", [13, 32, 157])
def test_lanewise_reduces_a_long_axis(size):
    def fn(M):
        return M.sum(0), M.max(1), (M > -2).all(1), M @ M[0]

    M = jax.random.normal(KEY, (size, size, 3))
    for found, expected in zip(lanewise(fn, M), jax.vmap(fn, -1, -1)(M), strict=True):
        assert_allclose(found, expected, atol=1e-12)


def test_a_wide_pool_of_square_systems():
    """One is singular and has roots, one is singular and has none, and one holds a NaN."""
    rng, n = np.random.default_rng(1), 13
    A, roots = rng.normal(size=(70, n, n)), rng.uniform(-1, 1, (70, n))
    A[:2, 0] = A[:2, 1]
    b = np.einsum("kij,kj->ki", A, np.sinh(roots))
    b[1, 0], b[2, 0] = b[1, 0] + 1e-9, np.nan

    def total(b):
        options = {"args": (A, b), "batched": "args", "method": nl.ProjectedNewton()}
        sol = nl.solve_batch(lambda x, A, b: A @ jnp.sinh(x) - b, jnp.zeros(n), **options)
        return sol.x[3:].sum(), sol

    slopes, sol = jax.grad(total, has_aux=True)(b)
    assert sol.success.tolist() == [True, False, False] + [True] * 67
    assert_allclose(A[0] @ np.sinh(sol.x[0]), b[0], atol=1e-13)
    assert_allclose(sol.x[3:], roots[3:], atol=1e-11)
    expected = np.einsum("kj,kji->ki", 1 / np.cosh(roots[3:]), np.linalg.inv(A[3:]))
    assert_allclose(slopes[3:], expected, rtol=1e-7)


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
import nlsfp_jax as nl
from jax.experimental.multihost_utils import process_allgather
p, mesh = np.arange(1.0, 8), jax.make_mesh((2,), ("d",))
sol = nl.solve_batch(lambda x, p: x**2 - p, 1.0, args=(p,), batched="args", mesh=mesh, width=2)
np.testing.assert_allclose(process_allgather(sol.x, tiled=True), np.sqrt(p))
"""


def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, port, rank]) for rank in "01"]
    try:
        assert [worker.wait(timeout=200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
