"""Inputs at the edge of a precision or of a limit, which solve or are refused at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import nlsfp_jax as nl


def test_an_amount_decays_to_underflow():
    def step(y, _):
        sol = nl.solve(lambda z: z - y - jnp.stack([-3 * z[0], 3 * z[0]]), y)
        return sol.x, sol.success

    last, successes = jax.lax.scan(step, jnp.array([1, 0], jnp.float32), length=100)
    assert successes.all() and np.allclose(last, [0, 1])


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_a_first_step_onto_a_flat_tail_is_taken_back(dtype):
    def F(x):
        return (jax.nn.sigmoid((x + 3) / 0.4) + jax.nn.sigmoid((x - 3) / 0.4)) / 2 - 0.1

    sol = nl.solve(F, dtype(0))
    assert sol.success and np.isclose(sol.x, -3 - 0.4 * np.log(4))


def test_every_step_of_robertsons_kinetics_succeeds_in_single_precision():
    def remaining(k):
        def step(y, h):
            def F(z):
                a, b, c = k * z[0], 2e7 * z[1] ** 2, 3e4 * z[1] * z[2]
                return z - y - h * jnp.stack([c - a, a - b - c, b])

            sol = nl.solve(F, y, nl.NonNegative())
            return sol.x, sol.success

        lengths = np.diff(np.geomspace(1e-5, 1e6, 100), prepend=0).astype(np.float32)
        last, successes = jax.lax.scan(step, jnp.array([1, 0, 0], jnp.float32), lengths)
        return last[0], successes

    (amount, successes), slope = jax.jit(jax.value_and_grad(remaining, has_aux=True))(
        jnp.float32(0.07)
    )
    # The values are from plain Newton steps in float64.
    assert successes.all() and np.allclose([amount, slope], [0.010343, -0.26864], rtol=5e-3)


def test_far_bounds_on_a_semidefinite_programme_are_none():
    def F(x):
        return jnp.diag(x) + jnp.eye(8, k=1) + jnp.eye(8, k=-1)

    sol = nl.minimize(jnp.sum, F, jnp.zeros(8), nl.Box(-1e20, 1e20), nl.PSDCone())
    assert sol.success and np.isclose(sol.objective, 14)


def test_a_number_that_a_rule_saves_may_change():
    times = jax.custom_vjp(lambda x, a: a * x)
    times.defvjp(lambda x, a: (a * x, a), lambda a, g: (a * g, None))
    for a in (2.0, 3.0):
        assert np.isclose(nl.solve(lambda x, a=a: times(x, a) - 1, jnp.float32(0)).x, 1 / a)


def test_an_endless_history_is_refused():
    with pytest.raises(ValueError, match="max_steps must be at most"):
        nl.solve(jnp.sin, 1.0, history=True, max_steps=10**9)


def test_a_huge_jacobian_by_forward_mode_is_refused():
    def F(x):
        return jax.lax.while_loop(lambda y: y[0] < 1, lambda y: y + 1, x)

    with pytest.raises(ValueError, match="too large"):
        nl.solve(F, jnp.zeros(30_000))


@pytest.mark.parametrize(("dtype", "condition"), [("float32", 1e2), ("float64", 1e6)])
def test_an_ill_conditioned_fit_is_as_accurate_as_its_data(dtype, condition):
    """The misfit is orthogonal to the columns, so the answer is 1, to about eps·condition²."""
    U, V = (np.linalg.qr(np.sin(np.arange(n * n).reshape(n, n) ** 2 + 1.0))[0] for n in (12, 5))
    A = U[:, :5] * np.geomspace(1, 1 / condition, 5) @ V
    A, b = A.astype(dtype), (A.sum(1) + U[:, 5]).astype(dtype)
    sol = nl.solve(lambda x: A @ x - b, jnp.zeros(5, dtype))
    assert sol.status == nl.Status.STATIONARY and np.abs(sol.x - 1).max() < 1e-3


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_wide_system_with_conflicting_rows_ends_at_its_least_squares(dtype):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(50, 8, 5)) @ rng.normal(size=(50, 5, 20))).astype(dtype)
    b, x0 = rng.normal(size=(50, 8)).astype(dtype), np.zeros(20, dtype)
    sol = jax.vmap(lambda A, b: nl.solve(lambda x: A @ x - b, x0))(A, b)
    assert (sol.status == nl.Status.STATIONARY).all()
    U = np.linalg.svd(A.astype(float))[0][..., :5]
    in_reach = np.einsum("kmr,km->kr", U, np.einsum("kmn,kn->km", A, sol.x) - b)
    assert np.abs(in_reach).max() < np.finfo(dtype).eps ** 0.5


def test_a_heavy_inequality_on_its_bound_does_not_block_a_light_one():
    rng = np.random.default_rng(0)
    A, inside = rng.normal(size=(2000, 7, 4)), rng.normal(size=(2000, 4))
    A *= 10 ** rng.uniform(-2, 2, (2000, 7, 1))
    y, room = np.einsum("kmn,kn->km", A, inside), 0.3 * np.linalg.norm(A, axis=2)

    def solve(A, y, room):
        return nl.solve(lambda x: A @ x, np.zeros(4, "float32"), Q=nl.Box(y - room, y + room))

    assert jax.vmap(solve)(*(a.astype("float32") for a in (A, y, room))).success.all()


def test_a_root_where_exponentials_overflow():
    @jax.jit
    def F(x):
        return 1 / (1 + jnp.exp(x[0])) + jnp.exp(-jnp.exp(x[1])) + jnp.cosh(x[2]) ** -2 + x - 200

    sol = nl.solve(F, jnp.array([60, 88.5, 150], jnp.float32))
    assert sol.success and sol.steps < 5 and (sol.x == 200).all()


def test_logistic_fits_whose_exponentials_overflow():
    def model(x, t, xp=jnp):
        return x[0] / (1 + xp.exp(-x[1] * (t - x[2]))) + x[3]

    rng, t = np.random.default_rng(0), np.linspace(0, 100, 60)
    truths = rng.uniform([1, 1, 50, -1], [5, 2.5, 90, 1], (30, 4))
    data = np.array([model(x, t, np) for x in truths]) + 0.02 * rng.normal(size=(30, 60))
    starts = truths * [1.2, 0.9, 1, 0.5] + [0, 0, 1, 0]
    costs = [
        scipy.optimize.least_squares(lambda x, y=y: model(x, t, np) - y, x0).cost
        for x0, y in zip(starts, data, strict=True)
    ]
    times, starts, data = (v.astype("float32") for v in (t, starts, data))
    sol = jax.vmap(lambda x0, y: nl.solve(lambda x: model(x, times) - y, x0))(starts, data)
    assert (sol.status == nl.Status.STATIONARY).all() and np.allclose(
        sol.proximity, costs, rtol=1e-3
    )


def test_a_shipping_plan_in_single_precision():
    costs = np.array([[4, 8, 2], [6, 7, 8]], "float32")
    Q = nl.Box(upper=np.float32([5e5, 4e5])), nl.Box(lower=np.float32([3e5, 2e5, 2e5]))
    sol = nl.minimize(
        lambda x: jnp.sum(costs * x), lambda x: (x.sum(1), x.sum(0)), 0 * costs, nl.NonNegative(), Q
    )
    assert sol.success and np.isclose(sol.objective, 3e6)
