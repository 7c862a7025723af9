"""F is read at every call, and compiled only when it traces to a new program."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import compilations
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax.control import compiled


class Holder:
    def __init__(self):
        self.t, self.p, self.array = 2.0, {"layer": {"t": 2.0}}, np.array(2.0)[None]

    def set(self, t):
        self.t, self.p = t, {"layer": {"t": t}}
        self.array[:] = t
        self.helper = lambda x: x - t
        self.matrix = nl.SparseMatrix(scipy.sparse.eye_array(1) / t)

    def F(self, x):
        return x - self.p["layer"]["t"]


X = np.zeros(1)
READERS = {
    "attribute": lambda c: nl.solve(lambda x: x - c.t, X),
    "nested dict": lambda c: nl.solve(c.F, X),
    "object in args": lambda c: nl.solve(lambda x, c: x - c.t, X, args=(c,)),
    "helper": lambda c: nl.solve(lambda x: c.helper(x), X),
    "sparse matrix": lambda c: nl.solve(lambda x: c.matrix @ x - 1, X),
    "array changed in place": lambda c: nl.solve(lambda x: x - c.array, X),
    "new jitted function": lambda c: nl.solve(jax.jit(lambda x: x - jnp.asarray(c.array)), X),
    "operator": lambda c: nl.solve_split_vi(None, X, f=c.F),
    "projection": lambda c: nl.solve(lambda x: x, X, Q=nl.Projection(lambda y: 0 * y + c.t)),
    "objective": lambda c: nl.minimize(lambda x: jnp.sum(c.F(x) ** 2), None, X),
}


@pytest.mark.parametrize("kind", READERS)
def test_a_change_is_seen(kind):
    c = Holder()
    for t in (2.0, 5.0, 2.0):
        c.set(t)
        sol = READERS[kind](c)
        assert sol.success
        assert_allclose(sol.x, t)


def test_a_changed_preconditioner_is_used():
    d, c = np.logspace(0, 4, 30), types.SimpleNamespace()
    method = nl.TrustRegion(preconditioner=lambda x, v: v / c.diagonal)
    steps = []
    for c.diagonal in (d**2, 1 / d):
        steps.append(nl.solve(lambda x: d * x - 1, 0 * d, method=method, max_steps=30).steps)
    assert steps[0] < steps[1]


def test_a_changed_derivative_rule_is_used():
    c = types.SimpleNamespace()

    @jax.custom_jvp
    def straight_through(p):
        return p

    straight_through.defjvps(lambda t, _, p: c.slope * t)
    for c.slope in (1.0, 3.0):
        gradient = jax.grad(lambda p: nl.solve(lambda x: x - straight_through(p), 0.0).x)(2.0)
        assert_allclose(gradient, c.slope)


def test_gradient_through_a_method():
    c = Holder()

    def solved(t):
        c.p = {"layer": {"t": t}}
        return nl.solve(c.F, 0.0).x

    assert_allclose(solved(2.0), 2)
    assert_allclose(jax.value_and_grad(solved)(5.0), (5, 1))


def test_new_values_do_not_compile():
    def F(x, p):
        return x**2 - p

    with compilations() as count:
        for i in range(1, 21):
            sol = nl.solve(F, i, nl.Box(0, 5 + i), args=(float(i),), tol=1e-9 * i, max_steps=50 + i)
            assert_allclose(sol.x, i**0.5, rtol=1e-7)
    assert count() == 1


def test_new_lambdas_do_not_compile():
    with compilations() as count:
        for i in range(1, 9):
            target = np.full(3, float(i))
            assert_allclose(
                nl.solve(lambda x, t=target: jnp.sinh(x) - t, np.ones(3)).x, np.arcsinh(i)
            )
    assert count() == 1
    with compilations() as count:  # A Python number becomes an argument once it has changed.
        for i in range(1, 9):
            assert_allclose(nl.solve(lambda x, i=i: jnp.arcsinh(x) - i / 4, 1.0).x, np.sinh(i / 4))
    assert count() == 2


def inner_root(x, c):
    def newton(f, y):
        return jax.lax.fori_loop(0, 20, lambda _, y: y - f(y) / (3 * y * y + 1), y)

    return jax.lax.custom_root(lambda y: y**3 + y - x, x, newton, lambda g, y: c.slope * y / g(1.0))


def scaled_slope(x, c):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda t, *_: c.slope * t)
    return jax.checkpoint(lambda x: same(jax.nn.relu(x)))(x) / 4


@pytest.mark.parametrize("fn", [inner_root, scaled_slope])
def test_high_level_primitives_compile_once_for_each_rule(fn):
    c, flags = types.SimpleNamespace(), {"jax_custom_jvp3", "jax_remat3"} & set(jax.config.values)
    try:
        for flag in flags:
            jax.config.update(flag, True)
        with compilations("_proximity") as count:
            for c.slope in (1.0, 1.0, 1.0, 3.0):
                assert nl.proximity(lambda x: fn(x, c), 2.0) > 0
        assert count() == 2
    finally:
        for flag in flags:
            jax.config.update(flag, False)


def test_clear_caches_is_respected():
    with compilations() as count:
        for _ in range(2):
            jax.clear_caches()
            assert nl.solve(jnp.sin, 0.1).success
    assert count() == 2


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("array", [np.ones, jnp.ones])
def test_the_arrays_of_a_dead_lambda_are_freed(wrap, array):
    def solve_once():
        large = array(5001)
        assert nl.solve(wrap(lambda x: jnp.mean(large * x) - 2), 0.0).success
        return weakref.ref(large)

    reference = solve_once()
    gc.collect()
    assert reference() is None


def test_executables_are_bounded(monkeypatch):
    monkeypatch.setattr(compiled, "_executables", compiled.Recent(2))
    with compilations("_proximity") as count:
        for power in (2, 3, 2, 4, 5, 2):
            assert nl.proximity(lambda x, k=power: x**k, 1.0) == 0.5
    assert count() == 5
