"""Proofs, conflicts and relaxations."""

import conic_problems
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import planted_conflicts
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status
from nlsfp_jax.conic.form import ConicForm
from nlsfp_jax.conic.solvers import linear_programme
from nlsfp_jax.tracing.degree import Degree
from nlsfp_jax.tracing.layout import Layout
from nlsfp_jax.tracing.trace import Call, trace

matplotlib.use("Agg")
A = np.array([[1.0, 2, 0], [0, 1, -1], [3, 0, 1]])
X = np.array([0.3, -1.0, 2.0])


@pytest.mark.lax_promotion
@pytest.mark.parametrize(
    ("F", "affine"),
    [
        (lambda x: A @ x / 3 + jnp.sin(2.0), True),
        (lambda x: jnp.cumsum(x[::-1]).at[jnp.array([0, 2])].add(x[1]), True),
        (lambda x: jnp.linalg.solve(A, x) + jnp.fft.ifft(2 * jnp.fft.fft(x)).real, True),
        (lambda x: jax.lax.scan(lambda c, v: (0.5 * c + v, c), 1.0, x)[1], True),
        (lambda x: jnp.where(X > 0, x, 1.0) + jnp.convolve(x, X, "same"), True),
        (lambda x: jax.lax.scan(lambda c, v: (c * v, c), 1.0, x)[1], False),
        (lambda x: jnp.where(x > 1e30, 0, x), False),
        (lambda x: x + x.astype(int), False),
        (lambda x: x + jnp.floor(x), False),
        (lambda x: x + jax.lax.stop_gradient(x), False),
        (lambda x: jnp.linalg.solve(A + x[0], X), False),
        (lambda x: 1 / x, False),
        (lambda x: x @ x, False),
        (jax.nn.relu, False),
    ],
)
def test_which_functions_are_affine(F, affine):
    assert (trace(F, Layout.of(X), "F", Call()).program.degree <= Degree.AFFINE) == affine


D = np.array([1.0, -2, 0.5])
SUPPORTS = [
    (nl.Box(-1, X + 1), np.maximum(D * (X + 1), -D).sum()),
    (nl.Ball(X, 2), D @ X + 2 * np.linalg.norm(D)),
    (nl.Ball(X, 2, ord=1), D @ X + 4),
    (nl.Ellipsoid(X, A.T @ A), D @ X + np.linalg.norm(np.linalg.solve(A.T, D))),
    (nl.Simplex(3), 3),
    (nl.Slab(D, -1, 2), 2),
    (nl.Affine(A, A @ X), D @ X),
    (nl.Intersection(nl.Ball(), nl.NonNegative()), 1.25**0.5),
    (nl.Intersection(nl.SecondOrderCone(), nl.Box(upper=[9, 9, 1])), 5**0.5 + 0.5),
    (nl.Each(nl.Ball(X, np.arange(3.0)), by_row=True), D @ X + 3),
]


@pytest.mark.parametrize(("S", "expected"), SUPPORTS)
def test_support_functions(S, expected):
    form = ConicForm.of(S._bind(Layout.of(X)).pieces(), 3)
    assert_allclose(form.h @ linear_programme(form, -D, 10).z, expected, rtol=1e-6)


def test_a_conflict_by_name_and_its_cure(capfd):
    def F(x):
        return {"sum": x["a"].sum() + x["b"], "each": x["a"] - x["b"]}

    start, C = {"a": np.zeros(2), "b": 0.0}, {"a": nl.Box(0, 1), "b": nl.Box(-5, 5)}
    Q = {"sum": nl.Box(lower=4), "each": nl.Box(lower=[0.5, -9])}
    why = nl.explain(F, start, C, Q, progress=True)
    assert why.proven and why.solution.status == Status.STATIONARY
    assert "explain" in str(why.solution) and "relaxation" in capfd.readouterr().err
    assert str(why).splitlines()[1:6] == [
        "These 4 constraints cannot hold together, and can once any one is dropped:",
        "  F['each'][0] >= 0.5",
        "  F['sum'] >= 4",
        "  0 <= x['a'][0] <= 1",
        "  0 <= x['a'][1] <= 1",
    ]
    assert_allclose([why.certificate["sum"], *why.certificate["each"]], [-1, -1, 0])
    moves = np.hstack(jax.tree.leaves(why.relaxation))
    assert np.count_nonzero(moves) == 1 and np.isclose(moves.sum(), -1.5, rtol=1e-5)
    moved = {k: nl.Box(lower=Q[k].lower + why.relaxation[k], upper=Q[k].upper) for k in Q}
    assert "4 (proven)" in nl.plot.violations(why).get_title()

    solved = nl.explain(F, start, C, moved)
    assert solved.solution.success and not solved.proven
    assert solved.conflict is solved.certificate is solved.relaxation is None
    cut_short = nl.explain(F, start, C, moved, max_steps=0)
    assert cut_short.conflict is None and moved["sum"].contains(F(cut_short.x)["sum"])
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda b: nl.explain(F, start | {"b": b}, C, Q), 0.0)


@pytest.mark.lax_promotion
@pytest.mark.parametrize("kind", ["box", "cone"])
def test_feasible_by_a_hair_is_never_proven_and_a_gap_always(kind):
    for number in range(16):
        for gap in (0.0, -1e-12, 1e-3):
            x0, C, Q, args = planted_conflicts.draw(kind, 0, number, gap)
            why = nl.explain(planted_conflicts.F, x0, C, Q, args=args, max_steps=2)
            assert why.proven == (gap > 0)


@pytest.mark.lax_promotion
@pytest.mark.parametrize(("seed", "number"), [(31224, 59), (2, 19)])
def test_a_narrow_gap_to_a_curved_set_is_proven_and_mended(seed, number):
    """The certificate lies at the edge of its cone, and Clarabel cannot finish the relaxation."""
    x0, C, Q, args = planted_conflicts.draw("ellipsoid", seed, number, 0.1**4)
    why = nl.explain(planted_conflicts.F, x0, C, Q, args=args)
    y = planted_conflicts.F(why.x, *args)
    assert why.proven and 1e-4 <= -why.relaxation["last"] / args[0]["factor"] <= 1.01e-4
    assert Q["set"].contains(y["set"]) and Q["last"].contains(y["last"] - why.relaxation["last"])


@pytest.mark.lax_promotion
def test_parallel_rows_are_proven_to_conflict_though_an_entry_has_cancelled():
    x0, C, Q, args = planted_conflicts.draw("halfspace", 62412, 55, 1.0)
    assert nl.explain(planted_conflicts.F, x0, C, Q, args=args).proven


@pytest.mark.parametrize("seed", [6, 51, 54])
def test_a_conflict_is_proven_though_its_multipliers_lie_far_apart(seed):
    rng, shape = np.random.default_rng(seed), (40, 60)
    A = (rng.random(shape) < 0.08) * rng.choice([-1, 1], shape) * 10 ** rng.uniform(-4, 4, shape)
    b = A @ rng.uniform(0, 1, 60) + 2 * np.abs(A[0]).max() * np.eye(40)[0]
    why = nl.explain(A, np.zeros(60), nl.NonNegative(), nl.Point(b))
    assert why.proven and why.certificate @ b < 0
    assert np.all(why.certificate @ A >= -1e-12 * np.abs(why.certificate) @ np.abs(A))


def test_an_ill_conditioned_linear_programme_ends_promptly():
    rng, m, n = np.random.default_rng(0), 150, 260
    A = scipy.sparse.random_array((m, n), density=0.02, rng=rng, format="csr")
    A.data = rng.choice([-1, 1], A.nnz) * 10 ** rng.uniform(-2, 2, A.nnz)
    b = A @ rng.uniform(0, 1, n) + 30 * rng.normal(size=m)
    why = nl.explain(A, np.zeros(n), nl.NonNegative(), nl.Point(b))
    sol, least = why.solution, scipy.optimize.nnls(A.toarray(), b)[1] ** 2 / 2
    assert why.proven and sol.status == Status.STATIONARY and sol.steps < 40
    assert_allclose(sol.proximity, least, rtol=1e-6)
    assert why.certificate @ b < 0 and np.all(why.certificate @ A >= -1e-10)
    assert scipy.optimize.linprog(np.zeros(n), A_eq=A, b_eq=b + why.relaxation).status == 0


def test_an_impossible_landing():
    objective, F, x0, C, Q = conic_problems.landing(steps=22, duration=20)
    sol = nl.minimize(objective, F, x0, C, Q)
    assert sol.status == Status.STATIONARY and sol.steps < 40
    assert "F['thrust'][0] is" in sol.report(200) and "F['thrust'][0, 0]" not in sol.report(200)
    why = nl.explain(F, sol.x, C, Q)
    assert why.proven and "can once any one is dropped" in str(why)
    assert why.conflict["y"]["thrust"].all() and why.conflict["y"]["rest"].any()


def test_local_evidence():
    def hand(q):
        return jnp.array([jnp.cos(q[0]) + jnp.cos(q.sum()), jnp.sin(q[0]) + jnp.sin(q.sum())])

    limits, target = nl.Box([-4, -1], [4, 1]), np.array([1.0, 1.0])
    why = nl.explain(hand, [0.1, 0.1], limits, nl.Point(target))
    assert not why.proven and why.certificate is None and "local evidence" in str(why)
    assert why.conflict["x"].tolist() == [False, True] and why.conflict["y"].all()
    assert np.count_nonzero(why.relaxation) == 1 and limits.contains(why.x)
    assert_allclose(hand(why.x), target + why.relaxation, atol=1e-12)
    assert_allclose(np.linalg.norm(target + why.relaxation), 2 * np.cos(0.5), rtol=1e-4)


def test_a_set_with_no_support_function_gives_no_proof():
    below = nl.Projection(lambda v: jnp.minimum(v, 1))
    why = nl.explain(jnp.sum, [0.0, 0.0], below, nl.Box(lower=3), restarts=0)
    assert not why.proven and "C holds a set with no support function" in str(why)
    assert why.conflict["x"].all() and "x is at the boundary of its set" in why.solution.report()
