"""Solves inside other people's code: ODE solvers, modules, meshes and JAX's strict modes."""

import gc

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import compilations
from jax.experimental import sparse
from numpy.testing import assert_allclose

import nlsfp_jax as nl

pytestmark = pytest.mark.usefixtures("pooled")

KEY = jax.random.key(0)


def decay(y0, p, adjoint):
    term = diffrax.ODETerm(lambda t, y, p: -p * y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 1 / 2048, y0, p, adjoint=adjoint).ys[0]


@pytest.mark.lax_promotion
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()])
def test_shooting(adjoint):
    def start(p):
        return nl.solve(lambda y0: decay(y0, p, adjoint) - 1, 1.0).x

    assert_allclose(jax.value_and_grad(start)(1.0), (np.e, np.e), rtol=1e-3)


def cubed_by_a_loop(x, p):
    return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * p), (0, x))[1]


def test_forward_mode_only_to_second_order():
    def root(p):
        return nl.solve(lambda x: cubed_by_a_loop(x, p) - 1, 1.0).x

    assert_allclose(jax.grad(root)(2.0), -3 / 16)
    assert_allclose(jax.grad(jax.grad(root))(2.0), 12 / 32)


@jax.custom_vjp
def opaque_exp(v):
    return jax.pure_callback(np.exp, v, v, vmap_method="expand_dims")


opaque_exp.defvjp(
    lambda v: (opaque_exp(v), v),
    lambda v, c: (
        jax.pure_callback(lambda v, c: c * np.exp(v), v, v, c, vmap_method="sequential"),
    ),
)


def test_reverse_mode_only_at_a_stationary_point():
    def fitted(exp, p):
        return nl.solve(lambda x: jnp.array([exp(p * x) - 2, x]), 0.0).x

    found, expected = (jax.grad(fitted, 1)(exp, 1.5) for exp in (opaque_exp, jnp.exp))
    assert_allclose(found, expected, rtol=1e-5)


def test_no_derivative_at_all():
    with pytest.raises(TypeError, match="custom_jvp"):
        nl.solve(lambda x: jax.pure_callback(np.exp, x, x) - 2, 0.0)


class Shaper(eqx.Module):
    rows: int
    offset: jax.Array


def test_python_ints_as_sizes_and_numbers():
    def F(x, rows, total):
        return x.reshape(rows, -1).sum(1) - total

    with compilations() as count:
        for total in range(4):
            assert_allclose(nl.solve(F, np.zeros(4), args=(2, total)).x, total / 2)
    assert count() == 2  # A Python number becomes an argument once it has changed.
    assert_allclose(nl.solve(F, np.zeros(4), args=(1, 2)).x, 0.5)
    sol = nl.solve(lambda x, m: F(x, m.rows, m.offset), np.zeros(4), args=(Shaper(2, jnp.ones(2)),))
    assert_allclose(sol.x, 0.5)


@pytest.mark.lax_promotion
def test_a_module_as_the_unknown():
    t = jnp.linspace(-1, 1, 5)[:, None]
    model = eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=KEY)

    def fit(model, data):
        return nl.solve(lambda m: jax.vmap(m)(t) - data, model)

    for solver in (fit, eqx.filter_jit(fit)):
        sol = solver(model, t**2)
        assert sol.success and sol.x.activation is jnp.tanh and "FEASIBLE" in str(sol)
        assert_allclose(jax.vmap(sol.x)(t), t**2, atol=1e-7)


def test_empty_things():
    for solver in (
        lambda p: nl.solve_batch(lambda x, p: x - p, jnp.ones(2), args=(p,), batched="args"),
        jax.vmap(lambda p: nl.solve(lambda x: x - p, jnp.ones(2))),
    ):
        sol = solver(jnp.zeros((0, 2)))
        assert sol.x.shape == (0, 2) and sol.status.shape == (0,) and str(sol) == "No solutions."
    for S in (nl.Polyhedron, nl.Affine):
        assert_allclose(
            nl.solve(lambda x: x - 3, np.ones(2), S(np.zeros((0, 2)), np.zeros(0))).x, 3
        )
    A = nl.SparseMatrix(scipy.sparse.csr_array((0, 2)))
    assert (A @ np.ones(2)).shape == (0,) and (np.ones(0) @ A).tolist() == [0, 0]
    assert_allclose(nl.solve(lambda x: (A @ x, x - 3), np.ones(2)).x, 3)
    sol = nl.solve(A, np.ones(2))
    assert sol.success and sol.y.shape == (0,)


@pytest.mark.lax_promotion
@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
def test_jax_sparse_matrices(kind):
    A = np.array([[2.0, 0], [1, 4]])
    assert_allclose(nl.solve(kind.fromdense(A), np.zeros(2), Q=nl.Point([2, 9])).x, [1, 2])


@pytest.mark.parametrize("product", [lambda A, x: A @ x, lambda A, x: x @ A, lambda A, x: A.dot(x)])
def test_a_scipy_matrix_inside_f(product):
    with pytest.raises(TypeError, match="SparseMatrix"):
        nl.solve(lambda x: product(scipy.sparse.eye_array(2).tocsr(), x), np.ones(2))


def square(x, p):
    return x**2 - p


MESH = jax.make_mesh((2,), ("d",))
ROOTS = {
    "solve": lambda p: nl.solve(square, jnp.ones_like(p), args=(p,)).x,
    "closure": lambda p: nl.solve(lambda x: square(x, p), jnp.ones(4)).x,
    "vmap": jax.jit(jax.vmap(lambda p: nl.solve(square, 1.0, args=(p,)).x)),
    "batch": lambda p: nl.solve_batch(square, 1.0, args=(p,), batched="args").x,
    "nearest": jax.jit(jax.vmap(lambda p: nl.nearest(square, 1.0, args=(p,)).x)),
    "fit": jax.jit(jax.vmap(lambda p: nl.fit(square, 1.0, args=(p,)).x)),
}


@pytest.mark.parametrize("kind", ROOTS)
def test_explicit_meshes(kind):
    p = jax.device_put(jnp.arange(1.0, 5), jax.NamedSharding(MESH, jax.P("d")))
    with jax.set_mesh(MESH):
        assert_allclose(ROOTS[kind](p), np.sqrt(p))
        # JAX 0.10 cannot map a `where` with a shared condition over an explicit axis.
        if kind != "closure" and (kind not in ("vmap", "fit") or jax.__version_info__ >= (0, 11)):
            assert_allclose(jax.grad(lambda p: ROOTS[kind](p).sum())(p), 0.5 / np.sqrt(p))
    assert_allclose(ROOTS[kind](p), np.sqrt(p))
    assert_allclose(ROOTS[kind](jnp.arange(1.0, 5)), np.sqrt(p))


@pytest.mark.parametrize("kind", ["solve", "batch", "nearest", "fit"])
def test_no_tracer_leaks(kind, monkeypatch, request):
    gc.freeze()  # JAX looks for a leak among all objects, at the end of every trace.
    request.addfinalizer(gc.unfreeze)
    monkeypatch.setattr("nlsfp_jax.control.turns._SMALL", 0)  # as for a larger system
    with jax.checking_leaks():
        slopes = jax.eval_shape(jax.grad(lambda p: ROOTS[kind](p).sum()), jnp.ones(4))
    assert slopes.shape == (4,)


@pytest.mark.parametrize("kind", ["solve", "batch", "nearest"])
def test_transfer_guards(kind):
    p, C = jnp.arange(1.0, 5), nl.Box(0, 9)
    calls = {
        "solve": lambda: nl.solve(square, p, C, args=(p,), tol=1e-9),
        "batch": lambda: nl.solve_batch(square, p, C, args=(p,), batched=("x0", "args")),
        "nearest": lambda: nl.nearest(square, p, C, args=(p,)),
    }
    with jax.transfer_guard("disallow"):
        sol = calls[kind]()
    assert_allclose(sol.x, np.sqrt(p))


def test_debug_nans():
    def healthy(p):
        return nl.solve(lambda x: jnp.log(x) - p, 10.0, history=True, max_steps=30)

    with jax.debug_nans():
        with pytest.raises(FloatingPointError, match="log"):
            nl.solve(lambda x: jnp.log(x - 5), 1.0)
        assert healthy(0.0).success and jax.jit(healthy)(0.0).success
        assert_allclose(jax.grad(lambda p: healthy(p).x)(0.0), 1)


def test_batches_agree_with_single_solves_on_any_primitive():
    B = np.array([[True, False], [True, True]])

    def F(x, p):
        flags = (B @ (x > 0)).astype(x.dtype)
        return x + flags - jax.lax.dynamic_slice(p, (), ()) + jnp.sum(x[:0])

    p = jnp.array([3.0, -2, 5])
    batch = nl.solve_batch(F, jnp.ones(2), args=(p,), batched="args")
    assert_allclose(batch.x, [[2, 2], [-2, -2], [4, 4]])


def test_export_with_a_symbolic_batch_size():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    exported = jax.export.export(jax.jit(ROOTS["batch"]))(shape)
    for size in (3, 700):
        p = jnp.arange(1.0, size + 1)
        assert_allclose(exported.call(p), np.sqrt(p), rtol=1e-7)


@pytest.mark.parametrize(
    "Q", [nl.Affine(np.ones((1, 4)), np.ones(1)), nl.Halfspace(np.ones(4), 1), nl.PSDCone()]
)
def test_every_product_has_full_precision(Q):
    gradient = jax.jit(jax.value_and_grad(lambda x: nl.proximity(lambda x: x @ x, x, Q)))
    text = gradient.trace(jnp.ones((2, 2), "float32")).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def with_aux(x, p):
    return x**2 - p, {"cube": x**3 * p, "count": 3, "name": "square"}


AUX = {
    "solve": lambda p: nl.solve(with_aux, 1.0, args=(p,), has_aux=True),
    "multiset": lambda p: nl.solve_multiset(
        with_aux, 1.0, [], [nl.Point(0)], args=(p,), has_aux=True
    ),
    "split": lambda p: nl.solve_split_vi(with_aux, 1.0, Q=nl.Point(0), args=(p,), has_aux=True),
    "batch": lambda p: nl.solve_batch(with_aux, jnp.ones(1), args=(p,), has_aux=True),
    "multistart": lambda p: nl.multistart(with_aux, jnp.ones(2), args=(p,), has_aux=True).best,
    "nearest": lambda p: nl.nearest(with_aux, 1.0, args=(p,), has_aux=True),
    "fit": lambda p: nl.fit(with_aux, 1.0, loss="cauchy", args=(p,), has_aux=True),
    "minimize": lambda p: nl.minimize(lambda x, p: -x, with_aux, 1.0, args=(p,), has_aux=True),
}


@pytest.mark.parametrize("kind", AUX)
def test_aux_is_that_of_the_answer_and_has_derivatives(kind):
    def cube(p):
        aux = AUX[kind](p).aux
        assert aux["name"] == "square"
        return aux["cube"].sum()

    assert_allclose(jax.value_and_grad(cube)(4.0), (32, 20), rtol=1e-7)
