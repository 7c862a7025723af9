"""Solves under the user's own `shard_map`, and with the rarer things that F may hold."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose

import nlsfp_jax as nl

pytestmark = pytest.mark.usefixtures("pooled")

MESH = jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Auto,))
A = np.array([[2.0, 1], [1, 3]])
P = jnp.arange(1.0, 5)


def on_each_device(fn):
    return jax.jit(jax.shard_map(fn, mesh=MESH, in_specs=jax.P("d"), out_specs=jax.P("d")))


SPLIT = {
    "scaled": (lambda p: nl.solve(lambda x: 2 * x - p, np.zeros(2)).x, np.eye(2) / 2),
    "matrix": (
        lambda p: nl.solve(lambda x, p: A @ x - p, np.zeros(2), args=(p,)).x,
        np.linalg.inv(A),
    ),
    "set": (lambda p: nl.solve(A, np.zeros(2), Q=nl.Point(p)).x, np.linalg.inv(A)),
    "batch": (
        lambda p: nl.solve_batch(lambda x, p: 2 * x - p, 0.0, args=(p,), batched="args").x,
        np.eye(2) / 2,
    ),
    "nearest": (lambda p: nl.nearest(lambda x: x[0] - x[1], p).x, np.full((2, 2), 0.5)),
    "minimize": (
        lambda p: nl.minimize(lambda x: x @ A @ x / 2 - p @ x, None, np.zeros(2)).x,
        np.linalg.inv(A),
    ),
}


@pytest.mark.parametrize("kind", SPLIT)
def test_linear_problems_under_shard_map(kind):
    solver, inverse = SPLIT[kind]
    x, pull = jax.vjp(on_each_device(solver), P)
    expected = np.kron(np.eye(2), inverse) @ P
    assert_allclose(x, expected)
    assert_allclose(pull(P)[0], expected)


@pytest.mark.parametrize("options", [{}, {"matrix_free": True}], ids=["sparse", "matrix-free"])
def test_large_problems_under_shard_map(options):
    def solver(p):
        method = nl.TrustRegion(**options)
        return nl.solve(lambda x: 3 * x - jnp.roll(x, 1) - p[0], np.zeros(300), method=method).x[:2]

    assert_allclose(on_each_device(solver)(P), [0.5, 0.5, 1.5, 1.5])


ACROSS = {
    "shard_map": on_each_device,
    "pmap": lambda fn: lambda p: jax.pmap(fn, "d")(p.reshape(2, 2)),
    "vmap": lambda fn: lambda p: jax.vmap(fn, axis_name="d")(p.reshape(2, 2)),
}


@pytest.mark.parametrize("across", ACROSS)
@pytest.mark.parametrize("collective", [lax.psum, lax.pmax, lambda v, d: lax.all_gather(v, d)[0]])
def test_collectives_are_refused(across, collective):
    def root(p):
        return nl.solve(lambda x: jax.jit(collective, static_argnums=1)(x**2 - p, "d"), p).x

    def minimum(p):
        return nl.minimize(lambda x: collective(jnp.sum((x - p) ** 2), "d"), None, p).x

    for solver in (root, minimum):
        with pytest.raises(ValueError, match="communicates over the axis 'd'"):
            ACROSS[across](solver)(P)


def test_a_shard_map_inside_f_may_communicate():
    data = jnp.arange(4.0)

    def F(x):
        part = jax.shard_map(
            lambda x, d: lax.psum(jnp.sum(x - d), "d"),
            mesh=MESH,
            in_specs=(jax.P(), jax.P("d")),
            out_specs=jax.P(),
        )
        return part(x, data)

    assert_allclose(nl.solve(F, 0.0).x, 1.5)


def test_shard_map_over_some_axes():
    mesh = jax.make_mesh((2, 1), ("d", "e"), (jax.sharding.AxisType.Auto,) * 2)
    specs = {"in_specs": jax.P("d"), "out_specs": jax.P("d"), "axis_names": {"d"}}
    roots = jax.shard_map(lambda p: nl.solve(lambda x: x**2 - p, p).x, mesh=mesh, **specs)
    assert_allclose(jax.jit(roots)(P), np.sqrt(P))


def test_a_custom_jvp_that_closes_over_a_lane():
    def root(p):
        @jax.custom_jvp
        def power(x):
            return p * x**3

        power.defjvp(lambda x, dx: (power(*x), 3 * p * x[0] ** 2 * dx[0]))
        return nl.solve(lambda x: power(x) - 8, 1.0).x

    assert_allclose(jax.vmap(root)(P), 2 / np.cbrt(P))
    assert_allclose(jax.jit(jax.vmap(root))(P), 2 / np.cbrt(P))


def scaled_cube(**options):
    cube = jax.custom_vjp(lambda x, a: a * x**3)
    cube.defvjp(
        lambda x, a: (a * x**3, (x, a)),
        lambda saved, c: (3 * saved[1] * saved[0] ** 2 * c, saved[0] ** 3 * c),
        **options,
    )
    return cube


@contextlib.contextmanager
def flag(name):
    jax.config.update(name, True)
    try:
        yield
    finally:
        jax.config.update(name, False)


@pytest.mark.parametrize("kind", ["generic_batching", "jax_custom_vjp3"])
def test_newer_custom_vjps(kind):
    with flag(kind) if kind in jax.config.values else contextlib.nullcontext():
        try:
            cube = scaled_cube(**{} if kind in jax.config.values else {kind: True})
        except TypeError:
            pytest.skip(f"This JAX has no {kind}.")

        def root(a):
            return nl.solve(lambda x: cube(x, a) - 8, 1.0).x

        x, slopes = jax.vmap(jax.value_and_grad(root))(P)
    assert_allclose(x, 2 / np.cbrt(P))
    assert_allclose(slopes, -x / (3 * P))


def test_a_python_number_that_changes_in_a_custom_vjp():
    cube = scaled_cube()
    for a in (2.0, 3.0):
        assert_allclose(nl.solve(lambda x, a=a: cube(x, a) - 8, 1.0).x, 2 / np.cbrt(a))


@pytest.mark.lax_promotion
@pytest.mark.parametrize(
    "F",
    [
        lambda x: x**3 - 8.0,
        lambda x: jnp.where(x > 0, jnp.sqrt(x), 0.0) - np.sqrt(2),
        lambda x: lax.fori_loop(0, 3, lambda _, v: v * x, 1.0) - 8,
        lambda x: scaled_cube()(x, 1.0) - 8,
    ],
)
def test_float32_with_x64_on(F):
    sol = nl.solve(F, np.float32(1))
    assert sol.success and sol.x.dtype == np.float32
    assert_allclose(sol.x, 2, rtol=1e-6)


def test_refs():
    def own(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += x**3
        return total[...] - 8

    if jax.__version_info__ < (0, 12):
        with pytest.raises(TypeError, match="needs JAX 0.12"):
            nl.solve(own, 1.0)
    else:
        assert_allclose(nl.solve(own, 1.0).x, 2)
    outer = jax.new_ref(jnp.array(8.0))
    with pytest.raises(TypeError, match="Read the ref"):
        nl.solve(lambda x: x**3 - outer[...], 1.0)


def test_checkify():
    def F(x):
        checkify.check(x > 0, "x must be positive")
        return jnp.log(x) - 1

    for solver in (nl.solve, checkify.checkify(nl.solve)):
        with pytest.raises(TypeError, match="checkify.check"):
            solver(jax.tree_util.Partial(F), 1.0)
