"""Each projection against (2.6)-(2.9), an independent reference and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import check_jacobian
from numpy.testing import assert_allclose

import nlsfp_jax as nl

RNG = np.random.default_rng(0)
a, A = RNG.normal(size=4), RNG.normal(size=(6, 4))
DEPENDENT = np.vstack([A[:2], A[0] + A[1]])
REDUNDANT = np.vstack([A, 2 * A[:2], np.zeros(4)])
P, REPEATED = A.T @ A, np.diag([2.0, 2, 2, 0])
SIGNS = 2 * np.indices((2,) * 4).reshape(4, -1).T - 1

# A set with one parameter s, and for s = 1 its inequalities (>= 0) and its equations.
SETS = {
    "reals": (lambda s: nl.Reals(), None, None),
    "point": (lambda s: nl.Point(s * a), None, lambda x: x - a),
    "box": (lambda s: nl.Box(-s, s), lambda x: np.r_[1 - x, 1 + x], None),
    "nonnegative": (lambda s: nl.NonNegative(), lambda x: x, None),
    "ball": (lambda s: nl.Ball(s * a, s), lambda x: 1 - (x - a) @ (x - a), None),
    "l1": (lambda s: nl.Ball(0, s, 1), lambda x: 1 - SIGNS @ x, None),
    "linf": (lambda s: nl.Ball(0, s, np.inf), lambda x: np.r_[1 - x, 1 + x], None),
    "halfspace": (lambda s: nl.Halfspace(s * a, 1), lambda x: 1 - a @ x, None),
    "hyperplane": (lambda s: nl.Hyperplane(a, s), None, lambda x: a @ x - 1),
    "slab": (lambda s: nl.Slab(a, 0, s), lambda x: np.r_[a @ x, 1 - a @ x], None),
    "affine": (lambda s: nl.Affine(s * DEPENDENT, DEPENDENT @ a), None, lambda x: A[:2] @ (x - a)),
    "polyhedron": (
        lambda s: nl.Polyhedron(s * REDUNDANT, np.r_[np.ones(6), 2, 2, 0]),
        lambda x: 1 - A @ x,
        None,
    ),
    "simplex": (nl.Simplex, lambda x: x, lambda x: x.sum() - 1),
    "ellipsoid": (lambda s: nl.Ellipsoid(a, s * P), lambda x: 1 - (x - a) @ P @ (x - a), None),
    "cylinder": (lambda s: nl.Ellipsoid(0, s * REPEATED), lambda x: 1 - x @ REPEATED @ x, None),
    "cone": (lambda s: nl.SecondOrderCone(), lambda x: x[3] - np.linalg.norm(x[:3]), None),
    "intersection": (
        lambda s: nl.Intersection(nl.Ball(0, s), nl.NonNegative(), nl.Halfspace(np.ones(4), 1.2)),
        lambda x: np.r_[1 - x @ x, x, 1.2 - x.sum()],
        None,
    ),
    "optax": (
        lambda s: nl.Projection(optax.projections.projection_l2_ball, s),
        lambda x: 1 - x @ x,
        None,
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_projection(name):
    make, inequalities, equations = SETS[name]
    S, x = make(1.0), 2 * np.random.default_rng(1).normal(size=(60, 4))
    project = jax.jit(jax.vmap(S.project))
    p = np.asarray(project(x))
    assert_allclose(project(p), p, atol=1e-12)  # (2.7)

    def squares(u, v):
        return ((u[:, None] - v) ** 2).sum(-1)

    assert (squares(p, p) <= squares(x, x) + 1e-10).all()  # (2.6)
    assert (np.einsum("ik,ijk->ij", x - p, p[:, None] - p) >= -1e-10).all()  # (2.8)
    assert (squares(x, p) >= ((x - p) ** 2).sum(1)[:, None] + squares(p, p) - 1e-10).all()  # (2.9)
    assert S.contains(p[0])
    assert_allclose(S.distance(x[0]), np.linalg.norm(x[0] - p[0]), atol=1e-12)

    kinds = {"ineq": inequalities, "eq": equations}
    constraints = [{"type": kind, "fun": fn} for kind, fn in kinds.items() if fn]
    for z, found in zip(x[:4], p, strict=False):
        reference = scipy.optimize.minimize(
            lambda v, z=z: (v - z) @ (v - z), z, method="SLSQP", constraints=constraints, tol=1e-12
        )
        assert_allclose(found, reference.x, atol=1e-4)
    check_jacobian(lambda v: make(v[4]).project(v[:4]), *np.c_[x[:5], np.ones(5)])


@pytest.mark.parametrize("role", ["C", "Q"])
@pytest.mark.parametrize("name", ["ball", "l1", "polyhedron", "ellipsoid", "cone", "intersection"])
def test_few_steps_on_any_set(name, role):
    S = SETS[name][0](1.0)
    goal, M = S.project(3 * a[::-1]), A[:4] * [1, 0.3, 0.1, 0.03]

    def F(x):
        return M @ (x - goal + 0.1 * (x - goal) ** 3)

    sol = nl.solve(F, -a, C=S) if role == "C" else nl.solve(lambda x: F(x) + 5, -a, Q=S)
    assert sol.success
    assert sol.steps <= 30


def test_each_row_has_its_own_set():
    x, radii = np.random.default_rng(3).normal(size=(3, 4)), np.array([0.5, 9, 1])
    balls = nl.Each(nl.Ball(a, radii), by_row="radius")
    expected = [nl.Ball(a, r).project(row) for r, row in zip(radii, x, strict=True)]
    assert_allclose(balls.project(x), expected)
    assert_allclose(nl.Each(nl.Simplex()).project(x).sum(axis=1), 1)
    pairs = nl.Each({"u": nl.Ball(), "t": nl.Box(0, 1)}).project({"u": 9 * x, "t": radii})
    assert_allclose([np.linalg.norm(pairs["u"], axis=1), pairs["t"]], [[1, 1, 1], [0.5, 1, 1]])
    check_jacobian(lambda r: nl.Each(nl.Ball(a, r), by_row="radius").project(x).ravel(), radii)
    with pytest.raises(ValueError, match="entry for each of the 2 rows"):
        balls.project(x[:2])


@pytest.mark.parametrize("size", [32, 33])
def test_a_simplex_with_ties_on_either_side_of_the_sort(size):
    v = np.round(np.random.default_rng(0).normal(size=size), 1)
    shift = scipy.optimize.brentq(lambda t: np.maximum(v - t, 0).sum() - 3, -9, 9, xtol=1e-15)
    assert_allclose(nl.Simplex(3).project(v), np.maximum(v - shift, 0), atol=1e-14)


def test_psd_cone():
    X = np.random.default_rng(2).normal(size=(3, 3))
    p = nl.PSDCone().project(X)
    polar = (X + X.T) / 2 - p
    assert np.linalg.eigvalsh(p).min() > -1e-12 and np.linalg.eigvalsh(polar).max() < 1e-12
    assert abs(np.sum(p * polar)) < 1e-12  # Moreau's decomposition, which is (2.8) for a cone.
    repeated = np.diag([1.0, 1, -2])
    check_jacobian(
        lambda v: nl.PSDCone().project(v.reshape(3, 3)).ravel(), X.ravel(), repeated.ravel()
    )


@pytest.mark.parametrize(
    ("make", "x", "expected"),
    [
        (lambda s: nl.Ball(0, s), [0.0, 0], [0, 0]),
        (lambda s: nl.Ball(0, s, 1), [1.0, 2], [0, 0]),
        (lambda s: nl.Ball(0, s + jnp.inf), [1.0, 2], [1, 2]),
        (nl.Simplex, [1.0, 1], [0, 0]),
        (lambda s: nl.Halfspace(jnp.full(2, s), 1), [1.0, 2], [1, 2]),
        (lambda s: nl.SecondOrderCone(), [0.0, 0], [0, 0]),
        (lambda s: nl.Ellipsoid(s, np.eye(2)), [0.0, 0], [0, 0]),
        (lambda s: nl.Projection(optax.projections.projection_l2_ball, 1 + s), [0.0, 0], [0, 0]),
    ],
)
def test_degenerate_parameters(make, x, expected):
    assert_allclose(make(0.0).project(x), expected)
    derivatives = jax.jacrev(lambda s, x: make(s).project(x), (0, 1))(0.0, jnp.array(x))
    assert all(np.isfinite(d).all() for d in derivatives)


def test_empty_intersection_is_never_feasible():
    apart = nl.Intersection(nl.Ball(), nl.Box(lower=2))
    assert nl.solve(lambda x: x, jnp.ones(2), Q=apart).status == nl.Status.INVALID_SET


def test_dose_volume():
    x = jnp.array([5.0, 1, 4, 4, 3])
    assert nl.DoseVolume(2, 0.4).project(x).tolist() == [5, 1, 4, 2, 2]
    assert nl.DoseVolume(5, 0.2, "lower").project(x).tolist() == [5, 1, 5, 5, 5]
    assert nl.DoseVolume(2, 1).project(x).tolist() == x.tolist()
    assert nl.DoseVolume(2, 0).project(x).tolist() == [2, 1, 2, 2, 2]


def test_sets_over_pytrees():
    x = {"a": jnp.array([3.0]), "b": jnp.array([[4.0]])}
    assert_allclose(nl.Ball().project(x)["b"], [[0.8]])
    assert_allclose(nl.Box(upper={"a": 1, "b": 9}).project(x)["a"], [1])
    with pytest.raises(AttributeError, match="immutable"):
        nl.Box().lower = 1
