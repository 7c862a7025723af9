"""`fit` against SciPy, and on points that are stationary but no minimum."""

import fits
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
from helpers import check_jacobian, thermistor
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import nlsfp_jax as nl

matplotlib.use("Agg")
T = np.linspace(0, 4, 40)
NOISE = 0.05 * np.random.default_rng(0).normal(size=T.size)
START, LOWER = np.array([1.0, 1, 3.5, 0.5]), np.array([0, 0, 0, -5.0])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def ringing(p, t=T):
    return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) + p[3]


DATA = np.asarray(2 * np.exp(-0.7 * T) * np.cos(4 * T) + 0.3 + NOISE)
SPOILT = DATA + np.where(np.arange(T.size) % 9 == 4, 1.5, 0)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_cost_and_covariance_are_those_of_scipy(loss):
    jacobian = jax.jit(jax.jacfwd(ringing))
    for ceiling in (9, 1.5):
        upper = np.array([ceiling, 9, 9, 9.0])
        found = nl.fit(
            lambda p: ringing(p) - SPOILT, START, nl.Box(LOWER, upper), loss=loss, scale=0.1
        )
        options = {"bounds": (LOWER, upper), "loss": loss, "f_scale": 0.1, **TIGHT}
        peer = scipy.optimize.least_squares(
            lambda p: ringing(p) - SPOILT, START, jacobian, **options
        )
        _, covariance = scipy.optimize.curve_fit(
            lambda t, *p: ringing(p),
            T,
            SPOILT,
            START,
            jac=lambda t, *p: jacobian(np.array(p)),
            **options,
        )
        assert found.success and found.on_bound.tolist() == [ceiling < 2, False, False, False]
        assert_allclose(found.cost, peer.cost, rtol=1e-12)
        assert_allclose(found.y, peer.fun, atol=1e-7)
        assert_allclose(found.covariance, covariance, rtol=1e-6)
        assert_allclose(found.standard_errors**2, np.diag(covariance), rtol=1e-6)


def test_known_errors_and_a_fixed_parameter():
    A = np.vander(T, 3)
    C = nl.Box([-np.inf, 2, -np.inf], [np.inf, 2, np.inf])
    found = nl.fit(lambda p: (A @ p - DATA) / 0.05, np.zeros(3), C, absolute_sigma=True)
    expected = np.zeros((3, 3))
    expected[::2, ::2] = 0.05**2 * np.linalg.inv(A[:, ::2].T @ A[:, ::2])
    assert found.success
    assert_allclose(found.covariance, expected, rtol=1e-10)


def test_parameters_that_the_data_do_not_determine():
    def F(p):
        return p["a"] * p["b"] * T + p["c"] + 0 * p["idle"] - DATA

    C = {"a": nl.Reals(), "b": nl.Reals(), "c": nl.Box(upper=0.1), "idle": nl.Reals()}
    found = nl.fit(F, {"a": 1.0, "b": 2.0, "c": 0.0, "idle": 7.0}, C)
    line = np.vander(T, 2)
    variance = 2 * found.cost / (T.size - 4) * np.linalg.inv(line.T @ line)[1, 1]
    assert found.success and found.x["idle"] == 7
    assert all(found.standard_errors[name] == np.inf for name in ("a", "b", "idle"))
    assert_allclose(found.standard_errors["c"], variance**0.5)
    rows = {line.split()[0]: line for line in str(found).splitlines()}
    assert rows["x['c']"].endswith("on a bound") and rows["x['a']"].endswith("not determined")
    assert "and 3 more" in found.report(1)
    assert nl.plot.residuals(found, T).lines[0].get_ydata().tolist() == found.y.tolist()


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_derivatives_in_the_data_the_bounds_and_the_scale(loss):
    def fitted(v):
        y, C = SPOILT + v[0] * np.sin(T) + v[1] * NOISE, nl.Box(LOWER, v[2])
        found = nl.fit(lambda p: ringing(p) - y, START, C, loss=loss, scale=v[3])
        return jnp.hstack([found.x, found.cost, found.standard_errors])

    check_jacobian(fitted, [0.1, 0.2, 9, 0.1], [0.1, 0.2, 3.9, 0.1], step=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_batch_in_any_units(dtype):
    rng = np.random.default_rng(1)
    units, size = 10.0 ** rng.uniform(-4, 4, (300, 4)), 10.0 ** rng.uniform(-4, 4, 300)
    data = DATA + NOISE.std() * rng.normal(size=(300, T.size))
    data[:30] = ringing([2, 0.7, 4, 0.3])  # These fit exactly.

    def one(y, units, size):
        return nl.fit(
            lambda p: size * (ringing(p / units, T.astype(dtype)) - y), START.astype(dtype) * units
        )

    call = jax.jit(jax.vmap(one))
    found = call(*(a.astype(dtype) for a in (data, units, size)))
    plain = call(*(a.astype(dtype) for a in (data, 1 + 0 * units, 1 + 0 * size)))
    assert found.success.all() and "300 of 300 fits succeeded" in str(found)
    assert_allclose(np.asarray(found.x) / units, plain.x, rtol=100 * np.finfo(dtype).eps)
    errors = np.asarray(found.standard_errors) / units
    assert_allclose(errors[30:], plain.standard_errors[30:], rtol=1e-4)


STATIONARY = {
    "product": (lambda x: x[0] * x[1] * T - T - NOISE, np.zeros(2), None),
    "product on bounds": (lambda x: jnp.prod(x) * T - T - NOISE, np.zeros(3), nl.NonNegative()),
    "inflection": (lambda x: x[0] ** 3 * T + T + NOISE, np.zeros(1), None),
    "symmetric": (
        lambda x: jnp.exp(-x[0] * T) + jnp.exp(-x[1] * T) - np.exp(-T) - np.exp(-9 * T) - NOISE,
        np.ones(2),
        None,
    ),
    "far side": (lambda x: x - np.array([-2.0, 0]), np.array([1.0, 0]), nl.Sphere()),
}


@pytest.mark.parametrize("name", STATIONARY)
def test_it_goes_on_from_a_stationary_point(name):
    F, start, C = STATIONARY[name]
    found = nl.fit(F, start, C, history=True)
    assert found.success and found.cost <= (
        0.5 + 1e-12 if name == "far side" else NOISE @ NOISE / 2
    )
    costs = found.history.proximity[: found.steps + 1]
    assert_allclose([costs[0], costs[-1]], [nl.proximity(F, start), found.cost])


def test_what_is_no_minimum_fails():
    def wave(x):
        return jnp.cos(x) - np.array([1.7, 1.8])

    starts = 10.0 ** np.random.default_rng(2).uniform(0, 19, 300)
    found = jax.vmap(lambda x: nl.fit(wave, x))(starts)
    assert found.success[starts < 1e6].all()
    x = np.asarray(found.x)[found.success]
    assert (np.abs(np.sin(x / 2)) <= np.clip(np.spacing(x), 1e-14, 0.1)).all()

    def ridge(x):  # Along it the cost falls to zero, but every axis leads uphill.
        return jnp.abs(x[0] - x[1]) + 0.01 * (x[0] + x[1]) ** 2 + np.array([1.0, 2])

    found = jax.vmap(lambda x: nl.fit(ridge, x))(np.random.default_rng(3).normal(size=(100, 2)))
    assert (found.cost[found.success] < 2.5 + 1e-6).all()


def test_a_rotation_has_errors_along_its_sphere():
    rng = np.random.default_rng(4)
    points, turn = rng.normal(size=(30, 3)), Rotation.from_rotvec([0.4, -1, 0.7])
    seen = turn.apply(points) + 0.01 * rng.normal(size=(30, 3))

    def F(q):
        twist = 2 * jnp.cross(q[None, 1:], points)
        return points + q[0] * twist + jnp.cross(q[None, 1:], twist) - seen

    found = nl.fit(F, np.eye(4)[0], nl.Sphere())
    best, _ = Rotation.align_vectors(seen, points)
    assert found.success
    assert_allclose(found.x, best.as_quat(canonical=True)[[3, 0, 1, 2]], atol=1e-12)
    J = jax.jacfwd(lambda q: F(q / jnp.linalg.norm(q)).ravel())(found.x)
    assert_allclose(
        found.covariance, 2 * found.cost / 87 * np.linalg.pinv(J.T @ J, 1e-10), atol=1e-12
    )


@pytest.mark.parametrize("C", [nl.Simplex(), nl.Ball(0, 0.3)], ids=["simplex", "ball"])
def test_other_sets(C):
    A = np.random.default_rng(5).normal(size=(T.size, 4))
    y = A @ [0.6, 0.5, 0.1, -0.3] + NOISE
    found = nl.fit(lambda x: A @ x - y, np.ones(4), C)
    assert found.success and np.isfinite(found.standard_errors).all()
    assert_allclose(found.x, C.project(found.x - A.T @ (A @ found.x - y) / 40), atol=1e-12)
    assert (abs(found.covariance.sum()) < 1e-12) == isinstance(C, nl.Simplex)


def test_failures_restarts_and_options():
    def F(x, y):
        return jnp.log(x) - y, x**2

    def run(x0, lower=-5.0, **options):
        given = {"args": (np.array([0.0, 1]),), "has_aux": True}
        return nl.fit(F, x0, nl.Box(lower, 5), **given, **options)

    assert run(-1.0).status == nl.Status.NONFINITE and np.isnan(run(-1.0).standard_errors)
    assert run(4.0, max_steps=1).status == nl.Status.MAX_STEPS
    assert jax.jit(run)(1.0, 6.0).status == nl.Status.INVALID_SET
    found = run(-1.0, restarts=20, key=jax.random.key(0))
    assert found.success
    assert_allclose([found.x, found.aux], np.exp([0.5, 1]))
    assert "within tol" in str(run(1.1, tol=0.95)) and run(1.1, tol=0.95).steps == 0
    for options, words in [({"loss": "hubber"}, "Did you mean 'huber'"), ({"scale": 0}, "scale")]:
        with pytest.raises(ValueError, match=words):
            run(1.0, **options)
    with pytest.raises(ValueError, match="x0 has 3,000 parameters"):
        nl.fit(jnp.sin, np.ones(3000))


def test_a_failed_lane_adds_nothing_to_a_shared_gradient():
    def errors(shared, starts):
        def one(x0):
            return nl.fit(lambda x: shared * jnp.log(x) * T - DATA, x0)

        found = jax.vmap(one)(starts)
        return jnp.sum(jnp.where(found.success, found.standard_errors + found.x, 0))

    slope = jax.jit(jax.grad(errors))
    assert_allclose(slope(2.0, np.array([1.0, -1])), slope(2.0, np.array([1.0, 2])) / 2)


def test_a_slope_that_does_not_exist_gives_no_standard_error():
    found = nl.fit(lambda p: jnp.stack([jnp.sinc(p) - 1, p * jnp.arctan2(p, p)]), 0.0)
    assert found.success and np.isnan(found.standard_errors)


def test_peaks_on_a_bound_with_the_compiler_optimising():
    """Fused multiplications once made x look lower than itself."""
    batch = jax.jit(lambda y: fits.ours("linear", y))
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        found = batch(fits.data(2000, outliers=False)[:128])
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
    assert found.success.all() and found.on_bound.any() and found.steps.max() < 20


def two_decays(b):
    """Like NIST's MGH17."""
    t = np.linspace(0, 320, 33)
    data = 0.375 + 1.94 * np.exp(-0.0129 * t) - 1.46 * np.exp(-0.0221 * t) + 1e-3 * np.cos(t)
    return b[0] + b[1] * jnp.exp(-b[3] * t) + b[2] * jnp.exp(-b[4] * t) - data


def lifetime(b):
    t = np.linspace(0, 50, 40)
    return b[0] * jnp.exp(-t / b[1]) + b[2] - (2500 * np.exp(-t / 12) - 40 + 100 * NOISE)


@pytest.mark.parametrize(
    ("F", "far", "near"),
    [
        (thermistor, [2, 4e5, 2.5e4], [5.6e-3, 6181, 345]),
        (two_decays, [50, 150, -100, 1, 2], [0.375, 1.94, -1.46, 0.0129, 0.0221]),
        (lifetime, [1, 1, 1], [2500, 12, -40]),
    ],
)
def test_a_start_that_is_decades_off(F, far, near):
    found = nl.fit(F, np.array(far, float), history=True)
    peer = scipy.optimize.least_squares(F, near, x_scale="jac", **TIGHT)
    assert found.success
    assert_allclose(found.objective, peer.cost, rtol=1e-7)
    # No correction of a wild step is wilder still.
    assert np.abs(found.history.trial[: found.steps - 1]).max() < 1e3 * np.abs(far + near).max()
