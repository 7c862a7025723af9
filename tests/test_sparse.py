"""Large problems that need a sparse factorisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status

N = 2000
T = np.arange(1, N + 1) / (N + 1)


def curvature(u):
    return jnp.diff(jnp.pad(u, 1), 2) * (u.size + 1) ** 2


def boundary_value(u, p=1.0):
    """Its condition number is in the millions, and its root is near p·t(1 − t)."""
    return curvature(u) + 2 * p + 1e-3 * jnp.sin(u)


def bratu(u, strength):
    v = jnp.pad(u, 1)
    stencil = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u
    return stencil * (len(u) + 1) ** 2 + strength * jnp.exp(u)


def test_a_gradient_through_a_pde():
    def total(strength):
        sol = nl.solve(bratu, jnp.zeros((100, 100)), args=(strength,))
        return sol.x.sum(), sol

    call = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, sol), gradient = call(6.0)
    assert sol.success and sol.steps <= 8 and sol.algebra == "sparse" and "sparse" in str(sol)
    assert_allclose(gradient, (call(6.001)[0][0] - call(5.999)[0][0]) / 0.002, rtol=1e-5)


def test_a_gradient_where_iteration_would_fail():
    def total(p):
        return nl.solve(lambda x: jnp.diff(x, 3, prepend=jnp.zeros(3)) - p, jnp.zeros(1000)).x[-1]

    k = np.arange(1000.0)[::-1]
    assert_allclose(jax.grad(total)(jnp.zeros(1000)), (k + 1) * (k + 2) / 2, rtol=1e-6)


def steer(z, goal):
    """A car whose knots are position, heading, speed and turning rate. The duration is free."""
    knots, step = z["knots"], z["duration"] / len(z["knots"])
    rates = jnp.stack(
        [knots[:, 3] * jnp.cos(knots[:, 2]), knots[:, 3] * jnp.sin(knots[:, 2]), knots[:, 4]], 1
    )
    return {
        "dynamics": jnp.diff(knots[:, :3], axis=0) - step / 2 * (rates[1:] + rates[:-1]),
        "ends": jnp.concatenate([knots[0, :3], knots[-1, :2] - goal]),
        "clearance": (knots[:, 0] - 2) ** 2 + (knots[:, 1] + 0.2) ** 2,
        "distance": step * knots[:, 3].sum(),
    }


START = {"knots": np.linspace([0, 0, 0, 1, 0], [4, 0, 0, 1, 0], 300), "duration": 4.0}
LIMITS = {
    "knots": nl.Box(np.array([-9, -9, -9, 0, -1.5]), np.array([9, 9, 9, 1.2, 1.5])),
    "duration": nl.Box(1, 9),
}
GOALS = {
    "dynamics": nl.Point(0),
    "ends": nl.Point(0),
    "clearance": nl.Box(0.5),
    "distance": nl.Box(upper=6),
}


def test_a_trajectory_with_an_obstacle_a_free_time_and_a_total():
    goals = jnp.array([[4.0, 0], [4, 1]])
    sol = nl.solve_batch(steer, START, LIMITS, GOALS, args=(goals,), batched="args")
    assert sol.success.all() and sol.algebra == "sparse" and sol.steps.max() < 40
    assert_allclose(sol.x["knots"][:, -1, :2], goals, atol=1e-7)


def test_the_quickest_trajectory_and_its_derivative():
    def duration(goal):
        sol = nl.minimize(lambda z, _: z["duration"], steer, START, LIMITS, GOALS, args=(goal,))
        return sol.objective, sol

    goal = jnp.array([4.0, 0])
    (value, sol), gradient = jax.value_and_grad(duration, has_aux=True)(goal)
    assert sol.success and sol.algebra == "sparse" and 4 / 1.2 < value < 3.7
    assert (sol.multipliers["clearance"] != 0).sum() < 30 and sol.multipliers["distance"] == 0
    assert_allclose(gradient, -sol.multipliers["ends"][3:], rtol=1e-3)


def test_vmap_and_a_compromise_with_its_derivative():
    def middle(p):
        sol = nl.solve(boundary_value, jnp.zeros(N), nl.Box(upper=0.3), args=(p,))
        return sol.x[N // 4], sol.status

    (value, status), slope = jax.vmap(jax.value_and_grad(middle, has_aux=True))(
        jnp.array([1.0, 2, 2.001])
    )
    assert status.tolist() == [Status.FEASIBLE, Status.STATIONARY, Status.STATIONARY]
    assert_allclose([value[0], slope[0]], T[N // 4] * (1 - T[N // 4]), rtol=1e-3)
    assert_allclose(slope[1], (value[2] - value[1]) / 0.001, rtol=1e-2)


def test_several_sets_and_a_curved_one():
    sol = nl.solve_multiset(
        boundary_value, np.zeros(N), [nl.NonNegative()], [nl.Point(0)], C=nl.Ball(0, 99)
    )
    assert sol.success and sol.algebra == "sparse"
    assert_allclose(sol.x, T * (1 - T), atol=1e-4)


def test_an_obstacle_problem():
    y, x = np.mgrid[-1:1:60j, -1:1:60j]
    floor = 0.3 - 2 * (x**2 + y**2)
    sol = nl.solve_split_vi(None, jnp.zeros((60, 60)), nl.Box(floor), f=lambda u: -bratu(u, 0.0))
    push, gap = -bratu(sol.x, 0.0), sol.x - floor
    assert sol.success and sol.algebra == "sparse" and sol.steps < 60 and (gap == 0).sum() > 50
    assert np.abs(np.minimum(push, gap)).max() < 1e-7


def test_a_given_pattern_even_an_incomplete_one():
    def F(x, p):
        return 3 * x + x**3 - 1.4 * (jnp.roll(x, 1) + jnp.roll(x, -1)) - p * np.cos(7 * T[:300])

    def total(p, sparsity):
        sol = nl.solve(F, jnp.zeros(300), args=(p,), method=nl.TrustRegion(sparsity=sparsity))
        return jnp.sum(sol.x**2), sol.algebra == "sparse"

    expected = jax.value_and_grad(total, has_aux=True)(1.0, False)
    found = jax.value_and_grad(total, has_aux=True)(1.0, scipy.sparse.eye_array(300))
    assert found[0][1] and not expected[0][1]
    assert_allclose([found[0][0], found[1]], [expected[0][0], expected[1]], rtol=1e-6)
    with pytest.raises(ValueError, match="sparsity has shape"):
        total(1.0, np.eye(3))


def test_a_singular_jacobian():
    def ring(u):
        return (jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u) * N**2 - np.sin(
            2 * np.pi * np.arange(N) / N
        )

    sol = nl.solve(ring, jnp.zeros(N), tol=1e-6)
    assert sol.success and abs(sol.x.mean()) < 1e-3


def test_new_indices_give_a_new_pattern():
    for seed in (0, 1):
        order = np.random.default_rng(seed).permutation(N)
        sol = nl.solve(lambda u, order=order: boundary_value(u[order]), jnp.zeros(N))
        assert sol.success and sol.steps < 10


def test_export_and_lowering_need_no_host():
    def F(x):
        return 3 * x - jnp.roll(x, 1) + x**3 - 3

    solve = jax.jit(lambda x0: nl.solve(F, x0).x)
    with pytest.warns(UserWarning, match="cannot call the host"):
        exported = jax.export.export(solve)(jnp.zeros(N))
    assert_allclose(exported.call(jnp.zeros(N)), 1)
    with pytest.warns(UserWarning, match="cannot call the host"):
        lowered = solve.trace(jnp.zeros(N)).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in exported.mlir_module() + lowered
    assert "callback" in solve.lower(jnp.zeros(N)).as_text()


def test_a_dense_map_stays_matrix_free():
    assert nl.solve(lambda x: x + x.mean() - 1, jnp.zeros(N)).algebra == "matrix-free"


def test_float32_stops_at_the_rounding_of_the_stencil():
    sol = nl.solve(lambda u: curvature(u) + 2, np.zeros(299, np.float32))
    assert sol.success
    assert_allclose(sol.x[149], 0.25, rtol=1e-3)


def test_a_batch_on_a_mesh():
    p, mesh = jnp.array([1.0, 2, 3]), jax.make_mesh((2,), ("d",))
    sol = nl.solve_batch(boundary_value, jnp.zeros(N), args=(p,), batched="args", mesh=mesh)
    assert sol.success.all() and sol.algebra == "sparse"
    assert_allclose(sol.x[:, N // 2], p / 4, rtol=1e-3)
