"""`Sphere`, which is not convex, in each solver. Multipliers may point inwards or outwards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_jacobian
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import nlsfp_jax as nl

RNG = np.random.default_rng(0)
A = RNG.normal(size=(4, 4))
A += A.T


def rotated(q, points):
    twist = 2 * jnp.cross(q[None, 1:], points)
    return points + q[0] * twist + jnp.cross(q[None, 1:], twist)


def test_projection_and_samples():
    S, centre = nl.Sphere(np.array([1.0, 2, 3]), 2.0), np.array([1.0, 2, 3])
    assert_allclose(S.project(centre + [0, 1e-3, 0]), [1, 4, 3])
    assert_allclose(S.project(centre), [3, 2, 3])
    assert_allclose(nl.Sphere().project(np.array([3e-200, 4e-200])), [0.6, 0.8])
    assert not S.contains(centre) and np.isnan(jax.jit(nl.Sphere)(0.0, -1.0).project(centre)).all()
    check_jacobian(lambda v: nl.Sphere(v[:3], v[3]).project(v[4:]), RNG.uniform(1, 2, 7))
    drawn = nl.sample(jax.random.key(0), nl.Each(nl.Sphere()), jnp.zeros((2, 3)), 4000)
    assert_allclose(np.linalg.norm(drawn, axis=-1), 1)
    # On a sphere in three dimensions, each coordinate is uniform (Archimedes).
    assert_allclose(np.histogram(drawn[:, 1, 2], 4, (-1, 1))[0], 1000, rtol=0.1)
    with pytest.raises(ValueError, match="radius must be positive"):
        nl.Sphere(radius=0)
    with pytest.raises(ValueError, match="cannot hold a Sphere"):
        nl.Intersection(nl.Sphere(), nl.NonNegative()).project(centre)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("aligned", [False, True])
def test_poses_with_quaternions(dtype, aligned):
    points = RNG.normal(size=(3, 3)).astype(dtype)
    turns = Rotation.random(200, random_state=1)
    seen = (np.stack([turn.apply(points) for turn in turns]) + [1, 2, 3]).astype(dtype)
    if aligned:  # Many unknowns, and all the terms of some outputs, are then zero.
        points, turns = np.diag([1, 2, 3]).astype(dtype), Rotation.create_group("O")
        seen = np.round(np.stack([turn.apply(points) for turn in turns]) + [5, 0, 0]).astype(dtype)
    start = {"q": np.eye(4, dtype=dtype)[0], "t": np.zeros(3, dtype)}

    def pose(seen):
        def F(x):
            return rotated(x["q"], points) + x["t"][None] - seen

        return nl.solve(F, start, {"q": nl.Sphere(), "t": nl.Reals()})

    sol = jax.vmap(pose)(seen)
    assert sol.success.all()
    overlap = np.sum(np.asarray(sol.x["q"]) * turns.as_quat()[:, [3, 0, 1, 2]], axis=1)
    assert_allclose(np.abs(overlap), 1, atol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("role", ["C", "Q"])
def test_least_eigenvalue_and_its_derivative(role, dtype):
    """The shift sets the sign and the size of the multiplier. Other eigenvectors are saddles."""
    values, vectors = np.linalg.eigh(A)
    E = np.diag([1.0, 0, 0, 0])
    slope = vectors[:, 1:] @ (vectors[0, 1:] * vectors[0, 0] / (values[0] - values[1:]))

    def least(t, shift, radius, start):
        M = jnp.asarray(A, dtype) + shift * jnp.eye(4, dtype=dtype) + t * E.astype(dtype)
        centre = 3 * radius * jnp.ones(4, dtype)
        sets = {role: nl.Sphere(centre, radius)}
        sol = nl.minimize(
            lambda x: (x - centre) @ M @ (x - centre), None, centre + radius * start, **sets
        )
        return (sol.x - centre) / radius, sol.success

    call = jax.jit(
        lambda t, *rest: jax.jvp(lambda t: least(t, *rest), (t,), (t + 1,), has_aux=True)
    )
    atol = 1e-7 if dtype == "float64" else 1e-2
    for shift in (0, 10, -10, 50):
        for radius in (1e-2, 1, 100):
            for start in (np.ones(4) / 2, vectors[:, 1]):
                x, dx, success = call(*(np.asarray(v, dtype) for v in (0, shift, radius, start)))
                assert success, (shift, radius, start)
                sign = np.sign(np.asarray(x) @ vectors[:, 0])
                assert_allclose(x, sign * vectors[:, 0], atol=atol / 10)
                assert_allclose(dx, sign * slope, atol=atol)


def test_nearest_on_a_circle_from_inside_and_outside():
    def onto(p):
        return nl.nearest(lambda x: x[2], p[:3], nl.Sphere(0, p[3]), nl.Point(0.6 * p[3])).x

    points = [[0.03, 0.04, 0, 1], [30.0, 40, -7, 1], [3, 4, 5, 0.01], [0.3, 0.4, 0, 50]]
    assert_allclose(jax.vmap(onto)(np.array(points)), np.outer([1, 1, 0.01, 50], [0.48, 0.64, 0.6]))
    check_jacobian(onto, *points[:2])


def test_best_compromise_and_its_derivative():
    def compromise(p):
        return nl.solve(lambda x: x - p[:3], jnp.ones(3), nl.Sphere(0, p[3]))

    points = np.array([[0.03, -0.04, 0, 1], [3, -4, 0, 0.01], [3e-4, -4e-4, 0, 0.01]])
    sol = jax.vmap(compromise)(points)
    assert (sol.status == int(nl.Status.STATIONARY)).all() and (sol.optimality < 1e-6).all()
    assert_allclose(sol.x / points[:, 3:], [[0.6, -0.8, 0]] * 3, atol=1e-6)
    closed = jax.vmap(jax.jacfwd(lambda p: p[3] * p[:3] / jnp.linalg.norm(p[:3])))(points)
    assert_allclose(jax.vmap(jax.jacrev(lambda p: compromise(p).x))(points), closed, atol=1e-4)


def test_a_ray_meets_a_sphere():
    def hit(p):
        return nl.solve(lambda t: t * p[:3], 0.1, nl.NonNegative(), nl.Sphere(0.1, p[3])).x

    assert_allclose(hit(jnp.array([1.0, 1, 1, 2])), 0.1 + 2 / 3**0.5)
    check_jacobian(hit, [1.0, 2, 0.5, 2])


@pytest.mark.parametrize("S", [nl.Sphere(), nl.Ball()], ids=["sphere", "ball"])
def test_minima_that_any_rotation_keeps(S):
    """Thomson's problem: six charges settle on an octahedron."""
    first, second = np.triu_indices(6, 1)

    def energy(x):
        return jnp.sum(jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -0.5)

    starts = nl.sample(jax.random.key(0), nl.Each(S), jnp.zeros((6, 3)), 10)
    found = nl.multistart(None, starts, nl.Each(S), objective=energy)
    assert found.all.success.all()
    assert_allclose(found.best.objective, 12 / 2**0.5 + 3 / 2)
