"""`minimize` and `keep_feasible`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import check_jacobian
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status


def hs71(scale=1.0, units=1.0):
    def objective(v):
        x = v / units
        return scale * (x[0] * x[3] * x[:3].sum() + x[2])

    def F(v):
        return {"product": jnp.prod(v / units), "norm": jnp.sum((v / units) ** 2)}

    Q = {"product": nl.Box(lower=25), "norm": nl.Point(40)}
    return nl.minimize(objective, F, np.array([1.0, 5, 5, 1]) * units, nl.Box(units, 5 * units), Q)


HS71 = [1, 4.74299963, 3.82114998, 1.37940829]


def test_a_textbook_problem_with_its_multipliers_and_report():
    sol = hs71()
    assert sol.success and "objective 17.014017" in str(sol)
    assert_allclose(sol.x, HS71, atol=1e-7)
    assert_allclose(
        [sol.multipliers["product"], sol.multipliers["norm"]], [-0.55229366, 0.16146857], 1e-6
    )
    lines = sol.report().splitlines()
    assert (
        "F['product']" in lines[2]
        and "F['norm']" in lines[3]
        and "x[0] is at its lower" in lines[5]
    )


def test_units_of_the_objective_and_the_variables_do_not_matter():
    scales = np.array([1e-10, 1e10, 1, 1])
    units = np.array([[1.0] * 4, [1] * 4, [1e6, 1, 1e-6, 1], [1e-9] * 4])
    sol = jax.vmap(hs71)(scales, units)
    assert sol.success.all()
    assert_allclose(sol.x / units, np.tile(HS71, (4, 1)), atol=1e-6)


def test_without_constraints_on_a_pytree():
    sol = nl.minimize(
        lambda p: 100 * (p["y"] - p["x"] ** 2) ** 2 + (1 - p["x"]) ** 2, None, {"x": -1.2, "y": 1.0}
    )
    assert sol.success and sol.y.size == 0
    assert_allclose([sol.x["x"], sol.x["y"]], 1, atol=1e-6)
    assert nl.solve(jnp.sin, 0.1).objective is None


@pytest.mark.parametrize("role", ["C", "Q"])
@pytest.mark.parametrize(
    "S",
    [
        nl.Ball(0, 2),
        nl.Simplex(2),
        nl.SecondOrderCone(),
        nl.PSDCone(),
        nl.Polyhedron(np.vstack([np.eye(4), -np.ones(4)]), np.ones(5)),
    ],
    ids=lambda S: type(S).__name__,
)
def test_every_kind_of_set(S, role):
    def solved(z):
        def objective(x):
            return jnp.sum((x - z.reshape(2, 2)) ** 2)

        return nl.minimize(objective, None, jnp.ones((2, 2)), **{role: S}).x

    z, direction = np.array([1.5, -2, 3, 0.5]), np.arange(4.0)
    expected = jax.jvp(lambda z: S.project(z.reshape(2, 2)), (z,), (direction,))
    assert_allclose(jax.jit(lambda: jax.jvp(solved, (z,), (direction,)))(), expected, atol=1e-6)


def test_dependent_constraints():
    def solved(p):
        return nl.minimize(
            lambda x: x @ x, lambda x: np.array([1.0, 2, 1]) * (x.sum() - p), jnp.zeros(2)
        )

    assert solved(2.0).success
    assert_allclose(solved(2.0).multipliers @ np.array([1.0, 2, 1]), -2)
    assert_allclose(jax.jacrev(lambda p: solved(p).x)(2.0), 0.5)


@pytest.mark.parametrize("method", [None, nl.TrustRegion(matrix_free=True)])
def test_a_start_at_a_saddle(method):
    sol = nl.minimize(
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, None, jnp.zeros(2), method=method
    )
    assert sol.success
    assert_allclose(sol.objective, -0.25)


@pytest.mark.parametrize("off", [1e-5, 1e-8, 1e-16, 1e-100])
def test_a_start_just_off_a_saddle(off):
    sol = nl.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), None, jnp.array([1, off]))
    assert sol.success and sol.steps < 60
    assert_allclose(abs(sol.x), 1)


def test_a_start_where_the_constraint_has_no_slope():
    sol = nl.minimize(jnp.sum, lambda x: x @ x - 2, jnp.zeros(2))
    assert sol.success
    assert_allclose(sol.x, -1)


def test_an_infeasible_problem_ends_as_in_solve():
    def F(x):
        return jnp.array([x @ x, 3 * (x[0] - 2)])

    Q = nl.Box([-np.inf, 0], [1, np.inf])
    sol, plain = nl.minimize(lambda x: x[1], F, jnp.ones(2), Q=Q), nl.solve(F, jnp.ones(2), Q=Q)
    assert sol.status == plain.status == Status.STATIONARY
    assert_allclose(sol.x, plain.x, atol=1e-4)
    assert_allclose(sol.proximity, plain.proximity, rtol=1e-9)


@pytest.mark.parametrize(
    ("objective", "F"),
    [
        (jnp.sum, lambda x: x[0] - 2 * x[1]),
        (lambda x: -x @ x, None),
        (lambda x: -jnp.log(x[0]), None),
    ],
)
def test_an_unbounded_objective(objective, F):
    sol = nl.minimize(objective, F, jnp.ones(2))
    assert sol.status == Status.UNBOUNDED and sol.steps < 100 and "without bound" in str(sol)


def test_bad_input():
    with pytest.raises(ValueError, match="objective must return a scalar"):
        nl.minimize(lambda x: x, None, jnp.ones(2))
    assert "objective is not finite" in str(nl.minimize(jnp.log, None, -1.0))


def test_a_linear_programme():
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(60, 25)), rng.normal(size=25)
    sol = nl.minimize(lambda x: c @ x, A, jnp.zeros(25), nl.Box(-1, 1), nl.Box(upper=1))
    assert sol.success
    assert_allclose(sol.objective, scipy.optimize.linprog(c, A, np.ones(60), bounds=(-1, 1)).fun)


@pytest.mark.parametrize(("n", "area"), [(60, 4.29163), (400, 4.27569)])
def test_a_chain_of_nearly_dependent_rows(n, area):
    """The cam of greatest area, from the COPS collection: dense, and then sparse."""
    angle = 2 * np.pi / (5 * (n + 1))

    def F(r):
        r = jnp.concatenate([jnp.ones(2), r, jnp.array([2.0]), r[-1:]])
        bulge = 2 * r[:-2] * r[2:] * np.cos(angle) - r[1:-1] * (r[:-2] + r[2:])
        return bulge, jnp.diff(r[1:-1]) / angle

    Q = (nl.Box(upper=0), nl.Box(-1.5, 1.5))
    sol = nl.minimize(lambda r: -np.pi * r.mean(), F, np.full(n, 1.5), nl.Box(1, 2), Q)
    assert sol.success and sol.steps < 60
    assert_allclose(-sol.objective, area, rtol=1e-5)


def test_the_multipliers_do_not_run_away_on_a_network():
    rng = np.random.default_rng(1)
    inputs, first, last = rng.normal(size=(20, 3)), rng.normal(size=(3, 20)), rng.normal(size=20)
    sol = nl.minimize(
        lambda w: jnp.sum(w[0] ** 2) + w[1] @ w[1],
        lambda w: jnp.tanh(inputs @ w[0]) @ w[1] - np.sin(inputs).sum(1),
        (first, last / 10),
        Q=nl.Box(-0.1, 0.1),
    )
    assert sol.success and np.abs(sol.multipliers).max() < 100


@pytest.mark.parametrize(
    ("start", "low", "high", "least"),
    [
        ([5.9, 4.1, 16.6, 12.5, 0.5, 1.0], 0, np.inf, 135.075961),  # It needs a rollback.
        ([7.0, 9.6, 29.8, 12.4, 1.1, 1.3], 0, np.inf, 135.075961),  # Its weights go stale.
        ([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 0, np.inf, 135.075961),
        ([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], -np.inf, 0, 130.903559),
    ],
)
def test_a_step_onto_bounds_where_the_constraint_is_flat_is_taken_back(start, low, high, least):
    """Problem 93 of Hock and Schittkowski, and the same with its second inequality reversed."""

    def coils(x):
        return x[0] * x[3] * x[:3].sum(), x[1] * x[2] * (x[0] + 1.57 * x[1] + x[3])

    def cost(x):
        a, b = coils(x)
        return a * (0.0204 + 0.0607 * x[4] ** 2) + b * (0.0187 + 0.0437 * x[5] ** 2)

    def F(x):
        a, b = coils(x)
        return 0.001 * x.prod() - 2.07, 1 - 0.00062 * a * x[4] ** 2 - 0.00058 * b * x[5] ** 2

    sol = nl.minimize(cost, F, start, nl.NonNegative(), (nl.NonNegative(), nl.Box(low, high)))
    assert sol.success
    assert_allclose(sol.objective, least, rtol=1e-6)


def test_derivatives_of_the_point_the_value_and_the_multipliers():
    def solved(p):
        def F(x):
            return jnp.array([jnp.sum(jnp.exp(p[1] * x)), x[0] - x[1] ** 2])

        Q = nl.Box([-np.inf, 0], jnp.array([p[2], 0]))
        sol = nl.minimize(
            lambda x: jnp.sum((x - p[0]) ** 2), F, jnp.ones(3), nl.Box(p[3]), Q, tol=1e-12
        )
        return jnp.concatenate([sol.x, sol.objective[None], sol.multipliers])

    check_jacobian(solved, [2.0, 1, 5, -3], [-1.0, 0.5, 9, 0.25])
    check_jacobian(jax.grad(lambda p: solved(p)[1]), [2.0, 1, 5, -3], reverse=False)


@pytest.mark.parametrize("algebra", ["sparse", "matrix-free"])
def test_a_large_projection_with_its_gradient(algebra):
    z = np.linspace(-1, 2, 3000)

    def projected(z):
        sol = nl.nearest(lambda x: x @ x, z, nl.NonNegative(), nl.Box(upper=1), method=method)
        return sol.x.sum(), sol

    def exact(z):
        return jnp.sum(jax.nn.relu(z)) / jnp.linalg.norm(jax.nn.relu(z))

    method = nl.TrustRegion(matrix_free=algebra == "matrix-free" or None)
    (total, sol), gradient = jax.value_and_grad(projected, has_aux=True)(z)
    assert sol.success and sol.algebra == algebra
    assert_allclose(total, exact(z), rtol=1e-6)
    assert_allclose(gradient, jax.grad(exact)(z), atol=1e-7)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_a_batch_of_projections_onto_a_polyhedron(dtype, atol):
    rng = np.random.default_rng(0)
    G, z = rng.normal(size=(12, 20)), 3 * rng.normal(size=(30, 20))
    sol = jax.vmap(lambda z: nl.nearest(G.astype(dtype), z, Q=nl.Box(upper=0)))(z.astype(dtype))
    assert sol.success.all() and sol.steps.max() <= 8
    assert_allclose(sol.x, [v - G.T @ scipy.optimize.nnls(G.T, v)[0] for v in z], atol=atol)


def test_keep_feasible():
    def F(params, radius):
        return jnp.sum(params["w"] ** 2) - radius**2

    def train(radius):
        constraint = nl.keep_feasible(F, nl.Box(upper=0.7), args=(radius,))
        optimiser, params = optax.chain(optax.sgd(0.3), constraint), {"w": jnp.array([0.6, 0.0])}

        def step(carry, _):
            params, state = carry
            updates, state = optimiser.update({"w": -jnp.array([4.0, 1])}, state, params)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (params, optimiser.init(params)), length=30)[0]

    params, state = jax.jit(jax.vmap(train))(jnp.array([0.8, np.nan]))
    assert_allclose(params["w"], [[0.7, 0.15**0.5], [0.6, 0]], atol=1e-7)
    assert params["w"].max() <= 0.7
    assert state[1].success.tolist() == [True, False] and state[1].failures.tolist() == [0, 30]
    with pytest.raises(ValueError, match="needs params"):
        nl.keep_feasible(F).update(params, state[1])


def test_a_tiny_can():
    sol = nl.minimize(
        lambda x: x[0] * x.sum(),
        lambda x: x[0] ** 2 * x[1],
        [1e-3, 1e-3],
        nl.Box(1e-6),
        nl.Point(2e-12),
    )
    assert sol.success
    assert_allclose(sol.x, [1e-4, 2e-4], rtol=1e-6)


def test_an_objective_that_is_nan_on_the_bound():
    moments = np.vstack([np.ones(6), np.arange(1, 7)])
    sol = nl.minimize(
        lambda p: p @ jnp.log(p), moments, np.full(6, 0.5), nl.NonNegative(), nl.Point([1, 5.5])
    )
    assert sol.success
    assert_allclose(np.diff(np.log(sol.x), 2), 0, atol=1e-6)


def test_history_and_the_budget():
    sol = nl.minimize(jnp.cosh, None, 5.0, history=True, max_steps=3)
    assert (sol.status, sol.steps) == (Status.MAX_STEPS, 3)
    assert (np.diff(sol.history.x) < 0).all() and sol.history.x[-1] == sol.x


def test_newton_steps_do_not_leap_to_and_fro_over_a_sharp_minimum():
    """On |x|^1.5 a whole step leads from x to nearly −x."""
    sol = nl.minimize(lambda x: x**2 + 2 * jnp.abs(x) ** 1.5, None, 1.0)
    assert sol.status != nl.Status.MAX_STEPS and abs(sol.x) < 1e-15
