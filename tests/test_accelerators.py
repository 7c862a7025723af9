"""The program that a GPU would get for a dense batch. It runs here too, on the CPU."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Literal, jaxprs_in_params
from numpy.testing import assert_allclose

import nlsfp_jax as nl

SHAPES = {"small": (4, 4), "square": (32, 32), "tall": (200, 28)}
BOX, BELOW = nl.Box(-2, 2), nl.Box(upper=0)
CALLS = {
    "solve": lambda F, x: nl.solve(F, x, BOX),
    "solve in a ball": lambda F, x: nl.solve(F, x, nl.Ball()),
    "ProjectedNewton": lambda F, x: nl.solve(F, x, BOX, method=nl.ProjectedNewton(), tol=1e-4),
    "fit": lambda F, x: nl.fit(F, x, BOX),
    "nearest": lambda F, x: nl.nearest(F, x, nl.Ball(), BELOW),
    "minimize": lambda F, x: nl.minimize(jnp.sum, F, x, nl.Simplex(), BELOW),
}
BATCHED = {  # whether cuSOLVER takes all lanes at once, for matrices of this shape
    "geqrf": lambda rows, columns: True,
    "potrf": lambda rows, columns: True,
    "getrf": lambda rows, columns: rows == columns,
    "orgqr": lambda rows, columns: rows <= 128,
    "gesvdj": lambda rows, columns: max(rows, columns) <= 32,
    "syevd": lambda rows, columns: rows <= 32,
}


@pytest.fixture(autouse=True)
def on_a_gpu(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("call", CALLS)
def test_a_dense_batch_stays_on_the_device(call, shape):
    A = np.random.default_rng(0).normal(size=SHAPES[shape]).astype("float32")

    def one(p):
        return CALLS[call](lambda x: jnp.tanh(A @ x) - p, A[0])

    with warnings.catch_warnings():  # Export drops a call to the host, and warns of that.
        warnings.filterwarnings("error", "nlsfp_jax cannot call the host")
        batch, p = jax.jit(jax.vmap(one)), np.ones((300, len(A)), "float32")
        text = jax.export.export(batch, platforms=["cuda"])(p).mlir_module()
    assert uncounted_loops(batch.trace(p).jaxpr) <= 4
    for name, rows, columns in re.findall(
        r"@cusolver_(\w+)_ffi.*? : \(tensor<\d+x(\d+)x(\d+)x", text
    ):
        assert BATCHED[name](int(rows), int(columns)), (name, rows, columns)
    assert "callback" not in text and ("cusolver" in text or shape == "small")


def uncounted_loops(jaxpr):
    """At each trip of such a loop a GPU waits for the host."""

    def is_uncounted(equation):
        tests = equation.params["cond_jaxpr"].eqns
        return [(t.primitive.name, type(t.invars[-1])) for t in tests] != [("lt", Literal)]

    own = sum(e.primitive.name == "while" and is_uncounted(e) for e in jaxpr.eqns)
    return own + sum(uncounted_loops(j) for e in jaxpr.eqns for j in jaxprs_in_params(e.params))


def test_the_warning_shows_a_call_to_the_host():
    alone = jax.jit(lambda x: nl.nearest(jnp.sin, x, nl.Ball(), BELOW).x)
    with pytest.warns(UserWarning, match="nlsfp_jax cannot call the host"):
        jax.export.export(alone, platforms=["cuda"])(np.ones(3))


@pytest.mark.parametrize("shape", ["square", "tall"])
def test_its_factorisations_solve(shape):
    rng = np.random.default_rng(1)
    A, roots = rng.normal(size=SHAPES[shape]), rng.normal(size=(5, SHAPES[shape][1]))
    A += 8 * np.eye(*A.shape)

    def F(x, root):
        return A @ (x - root + (x - root) ** 3)

    sol = jax.vmap(lambda root: nl.solve(F, 0 * root, args=(root,)))(roots)
    assert sol.success.all()
    assert_allclose(sol.x, roots, atol=1e-12)


def test_a_pool_of_projections_with_restarts_and_failures(monkeypatch):
    """Four lanes take turns. With a negative height there is no such point in the cone."""
    monkeypatch.setattr("nlsfp_jax.batch.plan._ACCELERATOR_POOL", (2**25, 4))
    z = np.random.default_rng(2).normal(size=(23, 3))
    heights = np.where(np.arange(23) % 7 == 3, -1.0, 0.5)

    def onto(z, height):
        options = {"restarts": 1, "key": jax.random.key(0)}
        return nl.nearest(lambda x: x[2] - height, z, nl.SecondOrderCone(), **options)

    sol, met = jax.vmap(onto)(z, heights), heights > 0
    assert sol.status.tolist() == np.where(met, 0, int(nl.Status.STATIONARY)).tolist()
    lengths = np.linalg.norm(z[:, :2], axis=1, keepdims=True)
    assert_allclose(sol.x[met, :2], (z[:, :2] * np.minimum(0.5 / lengths, 1))[met])


def test_a_pool_pauses_long_inner_loops_and_gets_the_same_steps(monkeypatch):
    """Most of these QPs take several trips. At the flat minimum, polishing takes many rounds."""
    monkeypatch.setattr("nlsfp_jax.batch.plan._ACCELERATOR_POOL", (2**25, 4))

    def least(p):
        def objective(x):
            return -jnp.prod(x[:3]) + p[3] * (x[3] - 1) ** 2 + (x[3] - 1) ** 4

        return nl.minimize(objective, lambda x: x[:3] ** 2 @ p[:3] - 3, np.full(4, 0.3), BOX, BELOW)

    p = np.random.default_rng(3).uniform(1, 3, (11, 4))
    p[::3, 3] = 0
    pooled, alone = jax.vmap(least)(p), jax.lax.map(least, p)
    assert pooled.success.all() and np.abs(pooled.steps - alone.steps).max() <= 1
    assert_allclose(np.abs(pooled.x[:, :3]), p[:, :3] ** -0.5, rtol=1e-12)
    assert_allclose(pooled.x[:, 3], 1, atol=1e-4)
