"""A status is right in any units and from any origin."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status
from nlsfp_jax.problems import inequalities
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.tracing.layout import Layout
from nlsfp_jax.verdict.failure import of_solve

# These families differ only in their data, so they share a compilation.
SOLVED_AS = {
    "linear programme, with a ridge": "linear programme",
    "minimum, strong bounds": "linear programme",
    "minimum in a ball, nearly linear": "minimum in a ball",
}


@functools.cache
def solver(name):
    return planted.with_slopes(planted.FAMILIES[name])


def missed(name, dtype, seed, numbers):
    family, run = planted.FAMILIES[name], solver(SOLVED_AS.get(name, name))
    cases = {k: planted.draw(family, dtype, seed, k) for k in numbers}
    grades = {
        k: planted.grade(family, case, *jax.tree.map(np.asarray, run(case.x0, case.data)))
        for k, case in cases.items()
    }
    return {k: grade.name for k, grade in grades.items() if grade != planted.Grade.RIGHT}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("root, solve_batch", "float32"),
        ("fixed point, 24 unknowns", "float32"),
        ("conflict", "float64"),
        ("minimum", "float64"),
        ("projection, linear rows", "float32"),
        ("projection, shared rows", "float32"),
        ("complementarity", "float64"),
        ("linear programme", "float32"),
        ("linear programme, with a ridge", "float32"),
        ("minimum, strong bounds", "float32"),
        ("linear programme, with a ridge", "float64"),
        ("minimum in a ball", "float64"),
        ("minimum in a ball, nearly linear", "float64"),
    ],
)
def test_planted_answers(name, dtype):
    assert not missed(name, dtype, 0, range(128))


def test_a_steep_normal_of_a_ball_does_not_make_a_root_singular():
    assert not missed("inequality in a ball", "float64", 123190, [153, 233, 425])


RARE = {
    "an inequality in mixed units": ("complementarity", "float64", 281226, [275, 327, 1257, 2983]),
    "a large force hides a distance": ("linear programme", "float32", 261224, [1803, 2229, 4625]),
    "one probe cancels": ("linear programme", "float32", 261224, [372, 3679]),
    "a Newton step spoils a good point": (
        "linear programme, with a ridge",
        "float32",
        261224,
        [38, 387, 2234, 6574, 14759],
    ),
    "restoring among unlike rows": ("linear programme", "float64", 241226, [119, 331, 639]),
    "restoring needs balanced rows": ("linear programme", "float64", 281226, [2091, 2191, 2343]),
    "float32 needs them sooner": ("inequalities", "float32", 122526, [459, 891, 1047]),
    "small entries of an iterative derivative": (
        "fixed point, 24 unknowns",
        "float32",
        123190,
        [19, 275, 337],
    ),
    "a ball of a few hundred ulps": ("minimum in a ball", "float32", 281226, [327]),
}


@pytest.mark.parametrize("fault", RARE)
def test_rare_planted_answers(fault):
    assert not missed(*RARE[fault])


def test_a_variable_on_a_bound_stays_there_in_the_derivative():
    """Its small coefficient gives it large units, in which the solve's error would show."""
    case = planted.draw(planted.FAMILIES["linear programme"], "float64", 2112, 297)
    slope = solver("linear programme")(case.x0, case.data)[2][0]
    assert_allclose(slope / case.data["scale"], case.slope, rtol=1e-6, atol=1e-15)


def test_a_vertex_is_polished_though_its_error_could_be_rounding():
    """The search ends 26 spacings off, which rounding the large terms of the rows might explain."""
    assert not missed("linear programme, with a ridge", "float32", 122531, [542])


def test_the_curvature_of_a_ball_far_from_the_origin():
    case = planted.draw(planted.FAMILIES["minimum in a ball"], "float64", 2412, 454)
    slope = solver("minimum in a ball")(case.x0, case.data)[2][0]
    assert_allclose(slope / case.data["scale"], case.slope, atol=1e-6)


def test_a_steep_ramp_that_is_crossed_twice_is_not_noise(monkeypatch):
    """The ramp is the residual of an inequality whose operator is left in its own units."""
    monkeypatch.setattr(inequalities.Pair, "calibrated", lambda pair, *_: pair)
    monkeypatch.setattr("nlsfp_jax.api.split_vi.steps", inequalities.steps.__wrapped__)
    family = planted.FAMILIES["complementarity"]
    case = planted.draw(family, "float64", 271226, 257)
    sol = family.solve(case.x0, case.data, 0.0)
    assert planted.grade(family, case, np.asarray(sol.x), sol.status, ()) == planted.Grade.RIGHT


def test_a_vertex_at_the_origin():
    family, rng = planted.FAMILIES["linear programme"], np.random.default_rng(0)
    for number in range(0, 64, 4):
        case = planted.draw(family, "float64", 0, number)
        data = case.data | {"u": np.zeros(4), "C": case.data["C"] - case.data["x"]}
        x, status, _ = solver("linear programme")(rng.normal(size=4), data)
        assert status == Status.FEASIBLE
        assert_allclose(x, 0, atol=1e-30)


def test_a_pole_is_not_a_root():
    for ulps in (0, 1, 4):
        sol = nl.solve(lambda x: jnp.tan(x) + 1, np.pi / 2 + ulps * 2.0**-52)
        assert sol.success
        assert_allclose(np.tan(sol.x), -1, rtol=1e-12)


def test_a_pole_is_not_a_minimum():
    def run(x0):
        """The first variable has a pole in the objective, and the second in its constraint."""
        cost, limit = lambda x: jnp.sum(x) - jnp.log(x[0] - 1), lambda x: 1 / (x[1] - 1)
        return nl.minimize(cost, limit, x0, nl.Box(1, 3), nl.Box(upper=2.0))

    for ulps in (1, 2, 4):
        for x0 in ([1 + ulps * 2.0**-52, 1.5], [2, 1 + ulps * 2.0**-52]):
            sol = run(np.array(x0))
            assert sol.success
            assert_allclose(sol.x, [2, 1.5], rtol=1e-12)


def test_a_nearly_linear_objective_at_a_vertex_of_a_simplex_far_from_the_origin():
    origin = np.array([0, 2e6, 3e6])

    def vertex(total):
        def cost(x):
            return total * jnp.array([1.0, 3, 2]) @ (x - origin) + 1e-12 * jnp.sum(
                (x - origin) ** 2
            )

        return nl.minimize(cost, lambda x: x - origin, origin + 1, Q=nl.Simplex(total)).x

    assert_allclose(jax.jit(jax.jacfwd(vertex))(1.0), [1, 0, 0], atol=1e-8)


def test_one_variable_does_not_hide_another():
    sol = nl.minimize(lambda v: (v[0] - 1e5) ** 2 + (v[1] - 3) ** 2, None, [1.2e5, 0])
    assert sol.success
    assert_allclose(sol.x, [1e5, 3], rtol=1e-14)


def test_multipliers_do_not_excuse_themselves():
    costs = np.array([[1.0, 7, 7], [8, 2, 1]])
    Q = nl.Box(upper=[7e7, 4e7]), nl.Box(lower=[5e7, 1e7, 3e7])
    sol = nl.minimize(
        lambda x: jnp.sum(costs * x), lambda x: (x.sum(1), x.sum(0)), 0 * costs, nl.NonNegative(), Q
    )
    assert sol.success
    assert_allclose(sol.objective, 1e8, rtol=1e-13)


def test_nearly_is_not_enough():
    """A safety filter: the least control that keeps five barriers, and one goal up to a slack."""

    def drawn(count, kept):
        rng = np.random.default_rng(0)
        A, b = rng.normal(size=(count, 6, 3)), rng.uniform(0.1, 1, (count, 6))
        A[:, :, 2], b[:, 0] = np.eye(6)[0] * -1, -rng.uniform(0, 3, count)
        return A[kept], b[kept]

    # In the last three, float32 can barely tell the sign of a bound's force.
    both = zip(drawn(2000, slice(None)), drawn(20_000, [2637, 5600, 14305]), strict=True)
    A, b = map(np.concatenate, both)

    def solved(A, b):
        def cost(v):
            return (v[0] ** 2 + v[1] ** 2 + 1000 * v[2] ** 2) / 2

        C = nl.Box([-1, -1, -np.inf], [1, 1, np.inf])
        return nl.minimize(cost, A, jnp.zeros(3, A.dtype), C, nl.Box(upper=b))

    single, double = (jax.vmap(solved)(A.astype(t), b.astype(t)) for t in ("float32", "float64"))
    assert double.success.all() and single.success.all() and single.steps.max() < 15
    assert_allclose(single.x, double.x, atol=1e-3)


def test_a_gap_behind_a_large_x():
    def solved(gap):
        return nl.solve(lambda t: jnp.array([t - 1.7e9, t - 1.7e9 - gap]), 0.0)

    sol = jax.vmap(solved)(np.array([20, 1e-4, 0]))
    assert sol.status.tolist() == [Status.STATIONARY, Status.STATIONARY, Status.FEASIBLE]
    assert_allclose(sol.x - 1.7e9, [10, 5e-5, 0], atol=1e-6)


def heated_rod(T, ends, k=1.0):
    T = jnp.pad(T, 1, constant_values=ends)
    return (k * T[2:] - 2 * k * T[1:-1] + k * T[:-2]) * (T.size - 1) ** 2 + 80 * k


@pytest.mark.parametrize("k", [1.0, 1.1])
def test_a_small_residual_with_a_large_error(k):
    def solved(max_steps):
        start = np.full(1000, 300, "float32")
        return nl.solve(heated_rod, start, nl.Box(lower=300), args=(300.0, k), max_steps=max_steps)

    sol = solved(1000)
    assert sol.success
    assert_allclose(sol.x.max(), 310, atol=0.01 if k == 1 else 0.5)
    assert solved(0).status == Status.MAX_STEPS and solved(0).violation > solved(0).tol


def test_a_small_residual_with_no_root():
    """Bratu's equation has none past 3.52, though at the start its residual is within rounding."""
    start = np.full(1000, 300, "float32")
    sol = nl.solve(lambda T: heated_rod(T, 300.0, 1.1) + 1.1 * (8 * jnp.exp(T - 300) - 80), start)
    assert not sol.success


def test_a_root_is_no_failure():
    sol = nl.solve(heated_rod, np.zeros(30_000), args=(0.0,))
    t = np.arange(1, 30_001) / 30_001
    assert sol.success
    assert_allclose(sol.x, 40 * t * (1 - t), atol=1e-9)


def test_a_degenerate_minimum_is_no_failure():
    """A network whose optimal flows and multipliers are not unique, and mostly zero."""
    rng = np.random.default_rng(0)
    tails, heads = rng.integers(0, 80, (2, 300))
    A = np.eye(80)[:, tails] - np.eye(80)[:, heads]
    flows, costs = rng.integers(0, 3, 300) * 1e3, rng.integers(1, 4, 300) * 1.0
    sol = nl.minimize(
        lambda x: costs @ x + x[:5] @ x[:5], A, 0 * costs, nl.NonNegative(), nl.Point(A @ flows)
    )
    reduced = costs + 2 * sol.x * (np.arange(300) < 5).astype(float) + sol.multipliers @ A
    assert sol.success and np.abs(A @ (sol.x - flows)).max() < 1e-9
    assert reduced.min() > -1e-11 and np.abs(reduced * sol.x).max() < 1e-8


def test_a_large_x_is_not_unbounded():
    def solved(total):
        costs = np.array([2, 3, 5], "float32")
        return nl.minimize(lambda x: costs @ x, jnp.sum, 0 * costs, nl.NonNegative(), nl.Box(total))

    totals = np.array([1e7, 1e12], "float32")
    sol = jax.vmap(solved)(totals)
    assert sol.success.all()
    assert_allclose(sol.objective, 2 * totals, rtol=1e-6)


def test_an_objective_that_levels_off_or_turns_is_not_unbounded():
    def solved(p):
        return nl.minimize(lambda x: p[0] / x - p[1] * x, None, 1.0, nl.Box(1, p[2]))

    sol = jax.vmap(solved)(np.array([[1, 0, np.inf], [0, 1, 1e30], [0, 1, np.inf]]))
    assert (sol.status == Status.UNBOUNDED).tolist() == [False, False, True]
    assert sol.success[1] and sol.x[1] == 1e30


def test_curvature_on_a_bound_freezes_no_other_variable():
    g = np.array([0, 1, 30.0])
    sol = nl.minimize(
        lambda x: x @ (g + jnp.log(x)), jnp.sum, np.ones(3) / 3, nl.Box(1e-12), nl.Point(1)
    )
    assert sol.success and sol.steps < 60
    assert_allclose(sol.x, [0.7310586, 0.2689414, 1e-12], rtol=1e-7)


@pytest.mark.parametrize("origin", [0.0, 1.0])
def test_a_minimum_with_no_curvature(origin):
    sol = nl.minimize(
        lambda x, c: (x[0] - x[1]) ** 2 + (x[1] - c) ** 4, None, [3.0, 2], args=(origin,)
    )
    assert sol.success
    assert_allclose(sol.x, origin, atol=1e-6)


@pytest.mark.parametrize(
    "F",
    [
        lambda x: x + jnp.where(x >= 0, 1e-3, -1e-3),
        lambda x: x + jax.lax.stop_gradient(jnp.round(x) - x) - 0.4,
        lambda x: jnp.sin(1e10 * x) + 2,
    ],
    ids=["jump", "straight through", "ripple"],
)
def test_only_rounding_counts_as_noise(F):
    assert not nl.solve(F, 0.3).success


def test_derivatives_in_mixed_units():
    def solved(p, weight, unit):
        def objective(v):
            return weight * (v[0] - p) ** 2 + (v[1] / unit - p) ** 2

        return nl.minimize(objective, None, jnp.ones(2)).x

    weights, units = np.array([1, 1e12, 1e30]), np.array([1e4, 1, 1e-9])
    for transform in (jax.jacfwd, jax.jacrev):
        slopes = jax.vmap(transform(solved), (None, 0, 0))(1.0, weights, units)
        assert_allclose(slopes, np.c_[np.ones(3), units], rtol=1e-10)


def test_the_derivative_where_a_sparse_jacobian_is_singular():
    n = 400
    t = np.arange(n) / n
    k, source, weights = 1.5 + np.sin(2 * np.pi * t), np.cos(2 * np.pi * t), 1 + t

    def diffusion(u):
        flux = k * (jnp.roll(u, -1) - u) * n
        return (flux - jnp.roll(flux, 1)) * n

    def total(strength):
        sol = nl.solve(lambda u: diffusion(u) + strength * source, jnp.zeros(n))
        return weights @ sol.x, sol

    slope, sol = jax.grad(total, has_aux=True)(1.0)
    assert sol.success and sol.algebra == "sparse"
    assert_allclose(
        slope, -weights @ np.linalg.pinv(jax.jacfwd(diffusion)(t), 1e-10) @ source, 1e-7
    )


def test_a_minimum_as_flat_as_a_sixth_power():
    def objective(x):
        return (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6

    A = np.array([[1.0, 1, 1, 4, 0], [0, 0, 1, 0, 5]])
    sol = nl.minimize(objective, A, [10, 7, 2, -3, 0.8], Q=nl.Point([7, 6]))
    assert sol.success and sol.steps < 50
    assert_allclose(sol.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("roundings", "clear"),
    [((1, 1e5), False), ((0, 1e5), True), ((1e5, 0), True), ((1, 1e9), True)],
)
def test_a_violation_that_is_lost_in_the_rounding_of_p_is_not_clear(roundings, clear):
    """Or a minimisation that stalls there would be called infeasible."""
    sizes, eps = np.array([2.0**40, 1]), np.array(2.0**-52)

    def F(x):
        return sizes * (x - 1)

    C, Q = (S._bind(Layout.of(sizes)) for S in (nl.Box(), nl.Point(0)))
    problem = Problem(F=F, native=F, raw=F, C=C, Q=Q, n=2, m=2, tol=None, x_eps=eps, y_eps=eps)
    at = problem.evaluate(1 + eps * jnp.array(roundings))
    assert of_solve(problem, at, jnp.bool_(True)).is_violated == clear
