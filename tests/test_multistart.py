"""The distinct roots of a multistart, and the best of its minima."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl

pytestmark = pytest.mark.usefixtures("pooled")

matplotlib.use("Agg")
STARTS = np.random.default_rng(0).uniform(-2, 2, (41, 2))


def camel(x, tilt=0.1):
    u, v = x
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + 4 * (v**2 - 1) * v**2 + tilt * v


def test_roots_under_jit_with_their_derivatives():
    def roots(p):
        found = nl.multistart(lambda x: x["u"] ** 2 - p, {"u": jnp.linspace(-3, 5, 8)})
        return found.roots(1e-3, 3)

    found = jax.jit(roots)(4.0)
    order = np.argsort(found.x["u"])
    assert found.count == 2 and found.unseen == 0 and found.hits[order].tolist() == [3, 5, 0]
    assert_allclose(found.x["u"][order], [-2, 2, np.nan])
    assert_allclose(jax.grad(lambda p: jnp.sum(jnp.abs(roots(p).x["u"][:2])))(4.0), 0.5)


def test_groups_are_those_of_a_plain_loop():
    rng = np.random.default_rng(1)
    centres, shares = rng.normal(size=(300, 3)), rng.uniform(size=300) ** 4
    x = centres[rng.choice(300, 6000, p=shares / shares.sum())] + 1e-3 * rng.normal(size=(6000, 3))
    x[:1500], status, p = 7.0, rng.choice([0, 0, 0, 2], 6000), rng.uniform(size=6000)
    x[status > 0] = np.nan
    found = nl.multistart(lambda x: x, np.zeros((6000, 3)))
    ends = dataclasses.replace(found.all, x=x, status=status, proximity=p)
    found = dataclasses.replace(found, all=ends)
    for radius in (0, 2e-3, 0.02, 0.5):
        left, leaders, hits = [k for k in np.argsort(p) if status[k] == 0], [], []
        while len(left):
            near = np.linalg.norm(x[left] - x[left[0]], axis=1) <= radius
            leaders, hits, left = [*leaders, left[0]], [*hits, near.sum()], np.array(left)[~near]
        roots = found.roots(radius, 4000)
        assert roots.index[: roots.count].tolist() == leaders
        assert roots.hits[: roots.count].tolist() == hits
        assert_allclose(found.distinct(radius).x, x[leaders])
    assert found.roots(0.02, 10).unseen == np.inf
    roots = found.roots(0.02, 400)
    assert 0.1 < roots.unseen / (301 - int(roots.count)) < 2
    with pytest.raises(ValueError, match="radius"):
        found.roots(-1.0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_starts_that_end_at_a_multiple_root_succeed(dtype):
    def F(x):
        return jnp.array([(x[0] - 1) ** 2 * (x[0] + 1), (x[1] - x[0] / 2) ** 3])

    found = nl.multistart(F, STARTS.astype(dtype))
    assert found.all.success.all() and found.roots(1e-2).count == 2


def test_the_best_minimum_and_its_derivative():
    def search(tilt, **options):
        return nl.multistart(None, STARTS, nl.Box(-2, 2), objective=camel, args=(tilt,), **options)

    found = search(0.1)
    minima = found.distinct()
    assert found.all.success.all() and len(minima.x) == 6
    assert (np.diff(minima.objective) > 0).all() and found.best.objective == minima.objective[0]
    assert_allclose(found.best.x, [0.0906, -0.7188], atol=1e-3)
    assert_allclose(jax.grad(lambda t: search(t).best.objective)(0.1), found.best.x[1])
    labels = [text.get_text() for text in nl.plot.basins(found, STARTS).texts]
    assert labels == [f"{value:.4g}" for value in minima.objective]


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_constrained_minima_on_a_mesh_and_in_a_race(backend, monkeypatch):
    def search(**options):
        return nl.multistart(lambda x: x @ x, STARTS, None, nl.Point(1.0), camel, **options)

    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    mesh = jax.make_mesh((2,), ("batch",)) if backend == "cpu" else None
    raced = search(stop_at_first=True, mesh=mesh, width=4)
    statuses = np.asarray(raced.all.status)
    assert raced.best.success and (statuses == nl.Status.CANCELLED).sum() >= len(STARTS) - 4
    assert_allclose(raced.best.x @ raced.best.x, 1)
    assert set(statuses) == {nl.Status.FEASIBLE, nl.Status.CANCELLED}


def test_minima_under_a_symmetry_end_soon():
    """Four Lennard-Jones atoms. A rigid motion leaves the energy, so the Hessian is singular."""
    i, j = np.triu_indices(4, 1)

    def energy(x):
        sixth = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(sixth * sixth - sixth)

    tetrahedron = 0.4 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    starts = tetrahedron + 0.05 * np.random.default_rng(0).normal(size=(40, 4, 3))
    found = nl.multistart(None, starts, objective=energy).all
    assert found.success.all() and found.steps.mean() < 20
    assert (found.evaluations - found.steps).max() <= 5  # Polishing does not wander.
    assert_allclose(found.objective, -6, rtol=1e-14)
