"""Inputs that break solvers of this kind, with answers derived on paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status

INF = np.inf


def ends_at(sol, x, status=Status.FEASIBLE, rtol=1e-7):
    assert sol.status == status
    assert sol.success == (status == Status.FEASIBLE)
    assert_allclose(sol.x, x, rtol=rtol, atol=1e-8)


def test_start_on_a_bound():
    sol = nl.solve(lambda x: jnp.array([x[0] - 2, x[0] * x[1] - 1]), jnp.zeros(2), nl.Box(0, 5))
    ends_at(sol, [2, 0.5])


def test_clipped_step_goes_uphill():
    def F(x):
        return jnp.array([10 * (x[0] - x[1]), x[0] + x[1] - 4])

    ends_at(nl.solve(F, [0, 1], nl.Box(upper=[0, INF])), [0, 4 / 101], Status.STATIONARY)


def test_f_is_never_called_outside_c():
    seen = []

    def F(x):
        jax.debug.callback(seen.append, x)
        return x**1.5 + x + 1

    ends_at(nl.solve(F, 4.0, nl.NonNegative()), 0, Status.STATIONARY)
    jax.effects_barrier()
    assert min(seen) == 0


def test_fixed_variable():
    ends_at(nl.solve(lambda x: x.sum() - 5, [0, 0], nl.Box([2, -INF], [2, INF])), [2, 3])


def test_infinite_bounds():
    sol = nl.solve(lambda x: jnp.array([x[0] + x[1], x[0] - x[1]]), [0, 0], Q=nl.Box([2, -INF]))
    ends_at(sol, [1, 1])


@pytest.mark.parametrize(
    ("F", "x0", "C"),
    [
        (lambda x: x**2 - 9, 0.0, None),
        (lambda x: x**3 + 8, 0.0, None),
        (lambda x: jnp.prod(x) - 1, jnp.zeros(3), nl.NonNegative()),
        (lambda x: jnp.array([x[0] - 1, x[1] ** 2 - x[0]]), jnp.zeros(2), None),
    ],
)
def test_saddle_or_maximum_of_p(F, x0, C):
    sol = nl.solve(F, x0, C)
    assert sol.success
    assert_allclose(F(sol.x), 0, atol=1e-8)


def test_inconsistent():
    sol = nl.solve(lambda x: jnp.array([x - 1, x - 3]), 10.0)
    ends_at(sol, 2, Status.STATIONARY)
    assert sol.steps <= 5
    assert_allclose([sol.proximity, sol.violation, sol.optimality], [1, 1, 0], atol=1e-8)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_minimum_where_the_jacobian_vanishes(dtype):
    sol = nl.solve(lambda x: x**2 + 1, dtype(3))
    assert sol.status == Status.STATIONARY
    assert abs(sol.x) < 2e-3


def test_tolerance_below_precision():
    ends_at(nl.solve(lambda x: x**2 - 2e6, jnp.float32(1000)), 1414.2136, rtol=2e-7)
    sol = nl.solve(lambda x: x**2 - 2e6, jnp.float32(1000), tol=1e-5)
    ends_at(sol, 1414.2136, Status.STALLED, rtol=2e-7)
    assert sol.steps < 40


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_unlike_scales(dtype):
    sol = nl.solve(lambda x: jnp.array([1e-8 * x[0] - 3, 1e4 * x[1] - 2]), jnp.ones(2, dtype))
    ends_at(sol, [3e8, 2e-4], rtol=1e-5)


@pytest.mark.parametrize(
    ("x0", "root"), [(jnp.float32(1), 1e9), (1.0, 1e25), (1e-200, 1.0), (1e12, 1.0)]
)
def test_root_on_another_scale_than_the_start(x0, root):
    ends_at(nl.solve(lambda x: x, x0, Q=nl.Point(root)), root, rtol=1e-6)


def test_ill_conditioned_jacobian():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(8, 8)))[0] for _ in range(2))
    A = U * np.logspace(3, -6, 8) @ V
    sol = nl.solve(A, np.zeros(8), Q=nl.Point(A @ np.ones(8)))
    assert sol.success
    assert sol.steps <= 10


def test_nan_at_a_trial_point():
    ends_at(nl.solve(jnp.log, 10.0), 1)


def test_no_derivative_at_the_start():
    sol = nl.solve(lambda x: jnp.linalg.norm(x) - 2, jnp.zeros(2))
    assert sol.success
    assert_allclose(np.linalg.norm(sol.x), 2)


def test_no_derivative_anywhere():
    sol = nl.solve(lambda x: jnp.sqrt(0 * x) + 1, 1.0)
    assert sol.status == Status.NONFINITE
    assert sol.steps < 10


@pytest.mark.parametrize("C", [None, nl.Box(0, 1), nl.Point(1.0)])
def test_nan_start(C):
    sol = nl.solve(lambda x: x - 1, jnp.nan, C)
    assert (sol.status, sol.steps) == (Status.NONFINITE, 0)


@pytest.mark.parametrize("value", [jnp.nan, jnp.inf])
def test_nonfinite_f_is_not_in_an_unbounded_set(value):
    assert nl.solve(lambda x: x + value, 1.0, Q=nl.NonNegative()).status == Status.NONFINITE


def test_underdetermined():
    ends_at(nl.solve(lambda x: x @ x - 4, jnp.full(4, 3.0)), np.ones(4))


def test_rank_deficient_steps_have_minimum_norm():
    A = np.array([[1.0, 2], [2, 4]])
    ends_at(nl.solve(A, [0, 0], Q=nl.Point([5, 10])), [1, 2])
    sol = nl.solve(A, [0, 0], Q=nl.Point([7, 9]))
    ends_at(sol, [1, 2], Status.STATIONARY, rtol=1e-4)


def test_pytrees():
    def F(x):
        return x["a"] - 2, x["B"] - x["a"] * jnp.eye(2)

    sol = nl.solve(F, {"a": 0.0, "B": jnp.ones((2, 2))})
    assert_allclose(sol.x["a"], 2)
    assert_allclose(sol.x["B"], 2 * np.eye(2), atol=1e-8)
    assert sol.y[1].shape == (2, 2)


@pytest.mark.parametrize("x0", [3, [3], np.array([3]), np.float64(3), jnp.array([[3]])])
def test_integer_list_or_numpy_start(x0):
    sol = nl.solve(lambda x: 2 * x - 1, x0)
    ends_at(sol, 0.5)
    assert sol.x.shape == np.shape(x0)


def test_complex_start():
    with pytest.raises(TypeError, match="real and imaginary"):
        nl.solve(lambda z: z**2 + 4, 1 + 1j)


@pytest.mark.lax_promotion
def test_float32_with_x64_on():
    sol = nl.solve(lambda x: x**2 - np.float64(4), jnp.float32(1), nl.Box(np.zeros(()), 9))
    ends_at(sol, 2, rtol=1e-5)
    assert sol.x.dtype == jnp.float32


def test_reverse_mode_only():
    @jax.custom_vjp
    def decay(k):
        return jnp.exp(-k)

    def backward(k, cotangent):
        like = jax.ShapeDtypeStruct((), k.dtype)
        product = jax.pure_callback(
            lambda k, c: -c * np.exp(-k), like, k, cotangent, vmap_method="sequential"
        )
        return (product,)

    decay.defvjp(lambda k: (decay(k), k), backward)
    ends_at(nl.solve(lambda k: decay(k) - 0.5, 0.0), np.log(2))


@pytest.mark.parametrize("method", [None, nl.CQ()])
def test_forward_mode_only(method):
    def F(x):
        return jax.lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + x.sum()), (0, 0.0)
        )[1]

    ends_at(nl.solve(F, jnp.zeros(3), Q=nl.Point(9), method=method), np.ones(3))


def test_one_bad_lane():
    p = jnp.array([0.5, 4, jnp.nan])
    sol = jax.vmap(lambda p: nl.solve(lambda x: x - p, 0.0, nl.Box(0, 1)))(p)
    assert sol.status.tolist() == [Status.FEASIBLE, Status.STATIONARY, Status.NONFINITE]
    assert_allclose(sol.x[:2], [0.5, 1])


@pytest.mark.parametrize("role", ["C", "Q"])
@pytest.mark.parametrize(
    "make",
    [
        lambda s: nl.Box(0.0, s),
        lambda s: nl.Ball(0.0, s),
        lambda s: nl.Halfspace(jnp.zeros(2), s),
        lambda s: nl.Polyhedron(jnp.array([[1.0, 0], [-1, 0]]), jnp.array([s, 0])),
    ],
)
def test_traced_empty_set(make, role):
    sol = jax.vmap(lambda s: nl.solve(lambda x: x, jnp.ones(2), **{role: make(s)}))(
        jnp.array([1.0, -1])
    )
    assert sol.status.tolist() == [Status.FEASIBLE, Status.INVALID_SET]


def test_budget():
    for steps in (0, 3):
        sol = nl.solve(lambda x: x**4, 100.0, max_steps=steps)
        assert (sol.status, sol.steps, sol.evaluations) == (Status.MAX_STEPS, steps, steps + 1)


def test_units_that_die_cost_no_steps():
    """The terms of their equations tend to zero, which says nothing of their units."""
    rng = np.random.default_rng(0)
    W, inputs = np.float32(rng.normal(size=(64, 64)) / 9), np.float32(rng.normal(size=(30, 64)))
    sol = jax.vmap(lambda u: nl.solve(lambda z: jax.nn.relu(z @ W + u) - z, 0 * u, tol=1e-4))(
        inputs
    )
    assert sol.success.all() and sol.steps.max() <= 7
