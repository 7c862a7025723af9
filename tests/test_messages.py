"""What users read: errors, summaries, reports, progress bars and plots."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import nlsfp_jax as nl

matplotlib.use("Agg")
X = jnp.ones(2)


def F(x):
    return {"sum": x.sum(), "each": jnp.append(x, 0)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nl.solve(F, X, nl.Box(np.zeros(3))), r"C does not fit x0.*shape \(3,\).*swapped"),
        (lambda: nl.solve(F, X, Q={"total": nl.Box()}), "Q is .*does not match the structure"),
        (lambda: nl.solve(F, X, {"sum": nl.Box(), "each": nl.Box()}), "C is .*swapped"),
        (lambda: nl.solve(F, X, (0, 1)), "C must be a set"),
        (lambda: nl.solve(F, X, nl.NonNegative), "call it"),
        (lambda: nl.solve(F, nl.Box(), X), "x0 is a set"),
        (lambda: nl.solve(np.sin, X), "Use jax.numpy"),
        (lambda: nl.solve(lambda x: x if x[0] > 0 else -x, X), "jnp.where"),
        (lambda: nl.solve(lambda x: None, X), "return"),
        (lambda: nl.solve(lambda x: np.eye(3) @ x, X), "Check that x0 and args"),
        (lambda: nl.solve(np.eye(3), X), "a column for each entry"),
        (lambda: nl.solve(F, X, args=X), r"args=\(value,\)"),
        (lambda: nl.solve(F, X, tol=-1), "tol must be positive"),
        (lambda: nl.solve(F, X, max_steps=1.5), "max_steps must be"),
        (lambda: nl.solve(F, X, max_step=3), "max_step.*Did you mean 'max_steps'"),
        (lambda: nl.solve(F, X, method="trf"), "method must be an instance"),
        (lambda: nl.solve(F, X, method=nl.CensorGibaliReich()), "for solve_split_vi"),
        (lambda: nl.solve_split_vi(jnp.sin, X, method=nl.CensorGibaliReich()), "linear F"),
        (lambda: nl.solve_split_vi(None, X, f=jnp.sum), "f turns"),
        (lambda: nl.solve_multiset(F, X, [nl.Box()], [], alpha=[1, 2]), "alpha has shape"),
        (lambda: nl.solve_batch(F, X, restarts=2), "needs a key"),
        (lambda: nl.solve_batch(F, X, batched=("arg",)), "Did you mean 'args'"),
        (lambda: nl.solve_batch(F, X, nl.Box(np.zeros(3)), batched=("x0", "C")), "leading size"),
        (lambda: nl.TrustRegion("gauss-newton"), "Did you mean 'gauss_newton'"),
        (lambda: nl.TrustRegion(mu1=0.95), "mu1 < mu2"),
        (lambda: nl.TrustRegion(gama1=0.1), "Did you mean 'gamma1'"),
        (lambda: nl.Box(1, 0), "Box is empty"),
        (lambda: nl.Ball(0, -1), "radius"),
        (lambda: nl.Hyperplane([0, 0], 1), "Hyperplane is empty"),
        (lambda: nl.Affine([[1], [1]], [0, 1]), "Affine is empty"),
        (lambda: nl.Polyhedron([[1], [-1]], [0, -1]), "Polyhedron is empty"),
        (lambda: nl.Ellipsoid(0, -np.eye(2)), "positive semidefinite"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


C, Q = nl.Box(0, 1), {"sum": nl.Box(lower=5), "each": nl.Box(upper=[0.5, 9, 9])}


def test_summary_and_report():
    sol = nl.solve(F, X, C, Q)
    assert str(sol).startswith("STATIONARY") and "multistart" in str(sol)
    assert sol.report().splitlines() == [
        "STATIONARY. Violated constraints: 2, worst first.",
        "  F['sum'] is 3 too low",
        "  F['each'][0] is 0.5 too high",
        "Held back by C: 2, strongest first.",
        "  x[1] is at its upper bound; p would fall 3 per unit past it",
        "  x[0] is at its upper bound; p would fall 2.5 per unit past it",
    ]
    assert nl.plot.violations(sol).get_yticklabels()[0].get_text() == "F['sum']"


def test_float32_below_its_precision():
    sol = nl.solve(lambda x: x**2 - 2, jnp.float32(1), tol=1e-12)
    assert sol.status == nl.Status.STALLED
    assert "float64" in str(sol)


def test_batch_summary_and_progress(capfd):
    def solved(upper):
        return nl.solve(lambda x: x - 2, 0.0, nl.Box(0, upper), progress=True)

    sol = jax.block_until_ready(jax.vmap(solved)(jnp.array([3.0, 1])))
    assert str(sol).startswith("1 of 2 FEASIBLE") and "1 STATIONARY (first at 1" in str(sol)
    assert "F is 1 too low" in sol.report()
    jax.block_until_ready(nl.solve_batch(jnp.sin, jnp.ones(5), progress=True))
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert "violation" in shown and "5/5" in shown


def test_plots():
    def circle(x):
        return x @ x - 1

    sol = nl.solve(circle, 2 * X, history=True)
    assert nl.plot.convergence(sol).lines[0].get_ydata()[0] == 7
    path = nl.plot.iterates(sol, circle).lines[0].get_xydata()
    np.testing.assert_allclose(path[[0, -1]], [2 * X, sol.x])
    starts = jnp.array([[1.0, 1], [-1, 1], [-2, 2]])
    stars = nl.plot.basins(nl.multistart(circle, starts), starts).collections[-1]
    assert len(stars.get_offsets()) == 2


def test_demo_runs():
    demo = subprocess.run(
        [sys.executable, "-m", "nlsfp_jax", "--count", "20"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "20 of 20 FEASIBLE" in demo.stdout


def test_import_changes_no_setting():
    code = (
        "import jax; old = dict(jax.config.values); import nlsfp_jax; "
        "print(old.items() <= jax.config.values.items())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


def test_a_status_is_made_from_the_array_that_a_solution_holds():
    assert nl.Status(jnp.int32(1)) is nl.Status.STATIONARY
    with pytest.raises(ValueError, match="not a valid Status"):
        nl.Status(jnp.int32(99))
