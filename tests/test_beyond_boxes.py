"""Cones, costly sets and large minimisations: their answers, their steps and their derivatives."""

import dataclasses

import conic_problems
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from helpers import thermistor
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status
from nlsfp_jax.conic.form import Cone, ConicForm, to_triangle
from nlsfp_jax.conic.pieces import Piece, Shape
from nlsfp_jax.conic.refinement import refined
from nlsfp_jax.conic.solvers import Finding, interior_point
from nlsfp_jax.examples.tomography import phantom, projector
from nlsfp_jax.linalg.blocks import Blocks

pytestmark = pytest.mark.lax_promotion


def lanes_and_slope(fn, p, step=1e-4):
    """The solutions at p and either side of it, after checking the gradient against differences."""
    call = jax.jit(jax.vmap(jax.value_and_grad(fn, has_aux=True)))
    (values, sol), slopes = call(p + step * jnp.array([0, -1, 1.0]))
    assert sol.success.all()
    assert_allclose(slopes[0], (values[2] - values[1]) / (2 * step), rtol=1e-4)
    return sol


def test_a_landing_is_sparse_and_takes_one_conic_step():
    def height_halfway(height):
        sol = nl.minimize(*conic_problems.landing(24, start=(400, 300, height)))
        return sol.x["state"][12, 2], sol

    sol = lanes_and_slope(height_halfway, 1500.0, 1e-2)
    assert sol.algebra == "sparse" and sol.steps.max() <= 2
    assert_allclose(np.linalg.norm(sol.x["thrust"], axis=-1), sol.x["throttle"], rtol=1e-12)


def test_narrow_cones_that_end_at_their_tips():
    """A rendezvous in orbit, in metres and seconds. The thrust is tiny, and mostly off."""
    rate, steps, M = 1.1e-3, 40, np.eye(9, k=3)
    M[[3, 3, 4, 5], [0, 4, 3, 2]] = 3 * rate**2, 2 * rate, -2 * rate, -(rate**2)
    A, B = np.split(scipy.linalg.expm(200 * M)[:6], [6], axis=1)

    def F(x, start):
        state, thrust = x[:, :6], x[:, 6:]
        defects = state - jnp.vstack([start, state[:-1]]) @ A.T - thrust[:, :3] @ B.T
        return defects, state[-1], thrust

    def least_fuel(size):
        lower, upper = jnp.full((2, steps, 10), jnp.inf)
        C = nl.Box(-lower.at[:, 9].set(0), upper.at[:, 9].set(4e-4 * size))
        Q = (nl.Point(0), nl.Point(0), nl.Each(nl.SecondOrderCone()))
        start = size * np.array([100, -1000, 50, 0, 0, 0])
        return nl.minimize(
            lambda x, _: x[:, 9].sum(), F, np.zeros((steps, 10)), C, Q, args=(start,)
        )

    sizes = jnp.logspace(0, -3, 7)
    sol = jax.vmap(least_fuel)(sizes)
    assert sol.success.all() and (np.sum(sol.x[..., 9] == 0, axis=1) >= 30).all()
    assert_allclose(200 * sol.objective / sizes, 0.38697896568)


def test_a_nonlinear_chain_with_balls_for_c():
    """The longest way that steps of at most unit length lead, where the ground resists."""

    def F(x):
        place = jnp.concatenate([jnp.zeros((1, 2)), x["place"]])
        return jnp.diff(place, axis=0) - x["step"] / (1 + 0.01 * place[:-1] ** 2)

    start = {"place": np.zeros((40, 2)), "step": np.zeros((40, 2))}
    C = {"place": nl.Reals(), "step": nl.Each(nl.Ball())}
    sol = nl.minimize(lambda x: -x["place"][-1].sum(), F, start, C)
    assert sol.success and sol.algebra == "sparse" and sol.steps < 40
    assert_allclose(np.linalg.norm(sol.x["step"], axis=1), 1, rtol=1e-12)


def test_a_semidefinite_programme_whose_minimum_is_not_isolated():
    """Lovász's number of a cycle of even length is half that length."""
    k = np.arange(16)

    def F(x):
        edges = jnp.zeros((16, 16)).at[k, (k + 1) % 16].set(x[1:])
        return x[0] * np.eye(16) + edges + edges.T - 1

    sol = nl.minimize(lambda x: x[0], F, np.zeros(17), Q=nl.PSDCone())
    assert sol.success and sol.steps <= 4
    assert_allclose(sol.objective, 8, rtol=1e-12)


def test_the_nearest_correlation_matrix():
    Z = np.random.default_rng(0).uniform(-1, 1, (12, 12))
    Z += Z.T

    def entry(scale):
        sol = nl.nearest(jnp.diagonal, scale * Z, nl.PSDCone(), nl.Point(1))
        return sol.x[0, 1], sol

    sol = lanes_and_slope(entry, 1.0)
    X, dual = sol.x[0], sol.x[0] - Z + np.diag(sol.multipliers[0])
    assert sol.steps.max() <= 2 and sol.algebra == "matrix-free"
    assert np.linalg.eigvalsh([X, dual]).min() > -1e-12 and np.abs(X @ dual).max() < 1e-12


def test_regression_by_quasi_newton_steps():
    rng = np.random.default_rng(0)
    X, contrast = rng.normal(size=(400, 210)), rng.normal(size=400)

    def loss(w, ridge):
        return jnp.mean(jnp.logaddexp(0, -X @ w)) + ridge * w @ w

    def total(ridge):
        gap = lambda w, _: contrast @ jnp.tanh(X @ w)  # noqa: E731
        sol = nl.minimize(loss, gap, np.zeros(210), nl.NonNegative(), nl.Box(-1, 1), args=(ridge,))
        return sol.x.sum(), sol

    sol = lanes_and_slope(total, 0.1, 1e-6)
    assert np.all(sol.multipliers != 0) and (sol.x[0] == 0).sum() > 50


def test_polishing_with_a_kept_hessian_in_scattered_units():
    """Half the variables end on their bounds, and a fifth are coupled to no other."""
    rng, n = np.random.default_rng(0), 210
    A = rng.normal(size=(2 * n, n)) * (np.arange(n) % 5 > 0) / n**0.5
    best, push = np.maximum(rng.normal(size=(2, n)), 0)
    force = np.where(best > 0, 0, push + 1e-6)

    def objective(x, units):
        u = x / units - best
        return jnp.sum(jnp.logaddexp(A @ u, -A @ u)) + jnp.sum(jnp.cosh(u)) + force @ u

    for decades in (0, 2, 5):
        units = 10 ** rng.uniform(-decades, decades, n)
        sol = nl.minimize(objective, None, units, nl.NonNegative(), args=(units,))
        assert sol.success and sol.algebra == "dense"
        assert_allclose(sol.x / units, best, atol=1e-13)


def test_refinement_resolves_the_small_eigenvalues_of_a_semidefinite_programme():
    rng = np.random.default_rng(0)
    basis, G = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.normal(size=(21, 10))
    slack, z = (
        to_triangle(basis * values @ basis.T)
        for values in ([1, 1e-3, 1e-6, 0, 0, 0], [0, 0, 0, 1e-6, 1e-3, 1])
    )
    form = ConicForm.of([Piece(Shape.SEMIDEFINITE, Blocks.whole(36))], 36)
    form = form.selected(form.kind == Cone.SEMIDEFINITE)
    form = dataclasses.replace(form, G=scipy.sparse.csr_array(G), h=slack)
    rough = interior_point(form, z @ G, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    before, after = (abs(z @ G @ found.x) for found in (rough, refined(form, z @ G, rough)))
    assert after < 1e-14 and before > 1e-12  # The least value is zero.


def test_many_large_semidefinite_cones_are_kept_from_clarabel(monkeypatch):
    def called(*_):
        raise SystemExit("Clarabel would hold 5 GB of matrices.")

    monkeypatch.setattr("clarabel.DefaultSolver", called)
    entries = np.arange(25 * 100**2).reshape(25, -1)
    form = ConicForm.of([Piece(Shape.SEMIDEFINITE, Blocks(entries))], entries.size)
    assert interior_point(form, np.zeros(0)).finding == Finding.UNDECIDED


def test_quasi_newton_steps_do_not_end_at_a_saddle():
    def bowl(x):  # Every gradient step from a start with x[0] = 0 keeps it there.
        return (x[0] ** 2 - 1) ** 2 + jnp.sum((x[1:] - 1) ** 2) + (x[1:].mean() - 1) ** 2

    sol = nl.minimize(bowl, None, np.zeros(250))
    assert sol.success and sol.objective < 1e-20


def test_an_image_within_a_ball_of_its_data():
    A, truth = projector(32, 12), phantom(32).ravel()
    radius = 0.01 * np.linalg.norm(A @ truth)
    sol = nl.solve(A, 0 * truth, nl.Box(0, 1), nl.Ball(A @ truth, radius))
    assert sol.success and sol.steps < 80
    assert np.linalg.norm(A @ (sol.x - truth)) <= radius * (1 + 1e-12)
    assert np.linalg.norm(sol.x - truth) < 0.3 * np.linalg.norm(truth)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_pipe_grid_from_zero_flow(dtype):
    nodes, rng = np.arange(196).reshape(14, 14), np.random.default_rng(0)
    a, b = (np.r_[nodes[part].ravel(), nodes[:, part].ravel()] for part in np.s_[:-1, 1:])
    R, demand = (
        rng.uniform(100, 1000, len(a)).astype(dtype),
        rng.uniform(0, 2e-3, 196).astype(dtype),
    )

    def F(x):
        q, head = x["flow"], jnp.pad(x["head"], (1, 0), constant_values=50)
        net = jnp.zeros(196, dtype).at[b].add(q).at[a].add(-q)
        return head[a] - head[b] - R * q * jnp.abs(q) ** 0.852, (net - demand)[1:]

    sol = nl.solve(F, {"flow": np.zeros(len(a), dtype), "head": np.full(195, 50, dtype)})
    assert sol.success and sol.steps < 40
    assert_allclose(sol.x["flow"][a == 0].sum(), demand[1:].sum(), rtol=1e-4)


def test_bratu_with_its_strength_free_and_its_mean_fixed():
    def F(x):
        u, v = x["u"], jnp.pad(x["u"], 1)
        stencil = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u
        return stencil * 41**2 + x["strength"] * jnp.exp(u), u.mean() - 1

    sol = nl.solve(F, {"u": np.zeros((40, 40)), "strength": 0.0})
    assert sol.success and sol.steps < 15


def test_a_fit_whose_first_step_leads_into_an_endless_valley():
    """Like NIST's Misra1a, from its first start."""
    t = np.linspace(80, 760, 14)
    data = 239 * (1 - np.exp(-5.5e-4 * t)) + 0.1 * np.cos(t)
    fit = nl.solve(lambda b: b[0] * (1 - jnp.exp(-b[1] * t)) - data, [500, 1e-4])
    best = scipy.optimize.least_squares(
        lambda b: b[0] * (1 - np.exp(-b[1] * t)) - data, [239, 5e-4]
    )
    assert fit.status == Status.STATIONARY and fit.steps < 130
    assert_allclose(fit.proximity, best.cost, rtol=1e-6)


def test_a_fit_whose_parameters_are_of_unlike_size():
    """From NIST's first start."""
    fit = nl.solve(thermistor, [2, 4e5, 2.5e4])
    assert fit.status == Status.STATIONARY
    assert_allclose(fit.x, [5.6096364710e-3, 6.1813463463e3, 3.4522363462e2], rtol=1e-6)
