"""No wrong answer is a success, and no right one a failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status


def agrees(sol):
    """The status, the numbers and the report tell one story."""
    within = jax.tree.map(lambda r, tol: np.all(np.abs(r) <= tol), sol.residual, sol.tolerances)
    stories = {bool(sol.violation <= sol.tol), all(jax.tree.leaves(within)), bool(sol.success)}
    return stories == {sol.report().startswith("No constraint")}


def finds(sol, x, rtol=1e-6):
    assert sol.success and agrees(sol)
    assert_allclose(sol.x, x, rtol=rtol)


@pytest.mark.parametrize("tol", [None, 1e-12])
def test_a_root_is_not_left(tol):
    a, b, RT = 1.6691564051102954, 4.095587459056368e-5, 8.314462618 * 298
    sol = nl.solve(
        lambda v: RT / (v - b) - a / (v**2 + 2 * b * v - b**2) - 101325, 1.1 * b, tol=tol
    )
    assert_allclose(sol.x, 4.762056e-5, rtol=1e-6)
    assert sol.status == (Status.STALLED if tol else Status.FEASIBLE) and agrees(sol)


def test_small_outputs():
    def F(c):
        balances = [c[0] + c[1] - 0.1, c[2] + c[4] - c[3] - c[1]]
        return jnp.array([*balances, c[2] * c[3] - 1e-14, 1.8e-5 * c[0] - c[1] * c[2], c[4] - 0.1])

    sol = nl.solve(F, [0, 0.1, 1e-7, 1e-7, 0.1], nl.NonNegative())
    assert sol.success and agrees(sol)
    assert_allclose(sol.x[2], 1.3416e-9, rtol=1e-4)


def test_small_data():
    t = np.linspace(0, 2, 9)
    sol = nl.solve(lambda p: p[0] * jnp.exp(p[1] * t) - 3e-12 * np.exp(0.7 * t), [1e-12, 1])
    finds(sol, [3e-12, 0.7])


def test_large_outputs():
    flows = np.array([-5.2, 1.3, 2.1, 3.7])
    rate = 1 / max(np.roots(flows[::-1]).real) - 1

    def solved(k):
        return nl.solve(lambda r: jnp.sum(k * 1e8 * flows / (1 + r) ** np.arange(4.0)), 0.1)

    sol = jax.vmap(solved)(np.linspace(1, 9, 50))
    assert sol.success.all() and (sol.violation <= sol.tol).all()
    assert_allclose(sol.x, rate, rtol=1e-12)


def test_many_large_outputs():
    def radiating_fin(T):
        conduction = 8e7 * jnp.diff(jnp.concatenate([jnp.array([1500.0]), T, T[-1:]]), 2)
        return conduction - 5.67e-8 * 400 * (T**4 - 300.0**4)

    sol = nl.solve(radiating_fin, np.full(2000, 300.0))
    assert sol.success and agrees(sol) and sol.violation < 1e-3
    assert_allclose(sol.x[-1], 300.01077, rtol=1e-7)


def test_huge_root():
    finds(nl.solve(lambda n: n - 7.5e20 * jnp.log(n / 1.45e16), 1e21), 1.008965436536e22, 1e-11)


def test_one_coarse_output_loosens_no_other():
    def F(x):
        return {"a": 1e6 * x[0], "b": x[1].astype("float32")}

    sol = nl.solve(F, jnp.ones(2), Q={"a": nl.Point(1e6 + 0.4), "b": nl.Box(0, 2)}, tol=1e-9)
    assert sol.success and sol.violation <= 1e-9 and agrees(sol)


def test_tol_as_a_pytree():
    def F(x):
        return {"loose": x[0] ** 3, "tight": (x[1:] ** 3,)}

    sol = nl.solve(F, [1.0, 1e-3], tol={"loose": 1e-2, "tight": 1e-12})
    assert sol.success and agrees(sol)
    assert 1e-9 < abs(sol.y["loose"]) <= 1e-2 and abs(sol.y["tight"][0]) <= 1e-12
    short = nl.solve(F, [0.1, 1e-3], tol={"loose": 1e-2, "tight": 1e-12}, max_steps=0)
    assert agrees(short) and "tight" in short.report() and "loose" not in short.report()
    with pytest.raises(ValueError, match="tol"):
        nl.solve(F, [1.0, 1.0], tol={"other": 1.0})


def test_a_stated_tol_is_absolute():
    sol = nl.solve(lambda x: 1e-12 * (x - 3), 0.0, tol=1e-6)
    assert sol.success and sol.steps == 0 and sol.tol == 1e-6


@pytest.mark.parametrize("cube", [0.0, 1e-36])
def test_a_root_at_or_near_zero(cube):
    sol = nl.solve(lambda x, c: x**3 - c, 1.0, args=(cube,))
    finds(sol, np.cbrt(cube))
    assert cube or sol.steps <= 60


def test_a_small_root_behind_cancellation():
    sol = nl.solve(lambda x: jnp.sin(x + np.pi) + 0 * x, 0.0)
    assert sol.success and abs(sol.x) < 1e-14
    finds(nl.solve(lambda x: jnp.exp(x) - 1 + 1e-12, 1.0), -1e-12, rtol=1e-2)


@pytest.mark.parametrize(
    ("F", "x0"),
    [
        (lambda x: jnp.sqrt(x**2 + 1) - x + 1e-3, 1.0),
        (lambda x: jnp.array([x[0] - x[1], x[0] - x[1] - 1, 1 / x[0]]), [1.0, 1.0]),
        (lambda x: jnp.array([x[0] - x[1], x[0] - x[1] - 1]), [1e9, 1e9]),
        (lambda x: x**2 + 1e-20, 1e3),
    ],
)
def test_a_gap_is_never_hidden(F, x0):
    sol = nl.solve(F, x0)
    assert not sol.success and agrees(sol)


def test_an_infeasible_problem_keeps_the_users_weights():
    sol = nl.solve(lambda x: jnp.array([1e4 * (x - 1), x - 3]), 10.0)
    assert sol.status == Status.STATIONARY
    assert_allclose(sol.x, 1 + 2 / (1 + 1e8), rtol=1e-10)


DOSES = np.r_[0, np.logspace(-3, 2, 6)]


@pytest.mark.parametrize("method", [None, nl.TrustRegion(matrix_free=True)])
def test_a_row_of_j_that_the_chain_rule_makes_nan(method):
    def hill(p):
        return p[1] + (p[0] - p[1]) / (1 + (DOSES / p[2]) ** p[3])

    true = np.array([5, 95, 0.3, 1.2])
    finds(nl.solve(hill, [0, 100, 1, 1], Q=nl.Point(hill(true)), method=method), true)


def test_a_row_of_j_that_stays_nan():
    def hill(p):
        return p[0] / (1 + jnp.exp(p[2] * jnp.log(DOSES / p[1])))

    true = jnp.array([5, 0.3, 1.2])
    finds(nl.solve(hill, [1, 1, 1], Q=nl.Point(hill(true))), true)


def test_a_flat_start():
    def call(sigma):
        spread = sigma * 0.02**0.5
        d = np.log(100 / 130) / spread + spread / 2
        return 100 * norm.cdf(d) - 130 * norm.cdf(d - spread)

    sol = jax.vmap(lambda s: nl.solve(call, s, nl.Box(0.01, 5), nl.Point(call(0.9))))(
        jnp.array([0.2, 0.01, 0.05])
    )
    assert sol.success.all()
    assert_allclose(sol.x, 0.9, rtol=1e-7)


@pytest.mark.parametrize("method", [None, nl.TrustRegion("gauss_newton")])
def test_p_overflows_and_f_does_not(method):
    sol = nl.solve(lambda v: (12 - v) / 1000 - 1e-13 * jnp.exp(v / 0.025), 12.0, method=method)
    finds(sol, 0.636407)


@pytest.mark.parametrize("free", [nl.Reals(), nl.Box()])
@pytest.mark.parametrize("method", [None, nl.TrustRegion(matrix_free=True)])
def test_a_free_output_need_not_be_finite(free, method):
    def solved(p):
        Q = (nl.Point(0), free)
        return nl.solve(lambda y: (y**2 - p, jnp.log(y - 1)), 1.0, Q=Q, method=method)

    finds(solved(2.0), 2**0.5)
    if method is None:
        assert_allclose(jax.grad(lambda p: solved(p).x)(0.25), 1)


def test_a_failure_names_the_output_and_the_cause():
    def F(x):
        return {"fine": x - 1, "bad": jnp.log(x - 5)}

    assert "F['bad'] is not finite" in str(nl.solve(F, 1.0))
    assert "F['bad'] has no finite derivative" in str(
        nl.solve(lambda x: {"bad": jnp.sqrt(0 * x) + 1}, 1.0)
    )


M = np.array([[0.0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]])


@pytest.mark.parametrize("C", [nl.NonNegative(), nl.Projection(jax.nn.relu)])
def test_a_monotone_complementarity_problem_from_any_start(C):
    starts = np.random.default_rng(0).uniform(0, 10, (200, 4))
    q = np.array([2.0, 2, -2, -6])
    sol = jax.vmap(lambda x0: nl.solve_split_vi(None, x0, C, f=lambda x: M @ x + q))(starts)
    assert sol.success.all()
    assert_allclose(sol.x, np.tile([2.8, 0, 0.8, 1.2], (200, 1)), atol=1e-6)


@pytest.mark.parametrize("C", [nl.Simplex(), nl.Ball(), nl.Box(-1, 2)])
def test_monotone_inequalities_on_other_sets(C):
    rng = np.random.default_rng(1)
    B, q, starts = rng.normal(size=(60, 6, 6)), rng.normal(size=(60, 6)), rng.normal(size=(60, 6))
    skew, units = B - B.mT, np.logspace(-3, 3, 60)

    def solved(A, q, x0, unit):
        return nl.solve_split_vi(None, x0, C, f=lambda x: unit * (A @ x + 0.1 * x**3 + 3 * q))

    sol = jax.vmap(solved)(skew, q, starts, units)
    assert sol.success.all()
    push = np.einsum("bij,bj->bi", skew, sol.x) + 0.1 * sol.x**3 + 3 * q
    assert_allclose(jax.vmap(C.project)(sol.x - push), sol.x, atol=1e-4)


def test_the_units_of_an_operator_do_not_matter():
    def solved(unit):
        return nl.solve_split_vi(None, [1.0, 0, 0], nl.Simplex(), f=lambda x: unit * (x - goal))

    goal = np.array([0.2, 0.3, 0.5])
    sol = jax.vmap(solved)(np.array([1e-12, 1, 1e12]))
    assert sol.success.all()
    assert_allclose(sol.x, [goal] * 3, atol=1e-7)
