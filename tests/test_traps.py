"""A few of the problems that are built to draw a wrong verdict or derivative, of each kind."""

import itertools

import jax
import numpy as np
import pytest
import traps

import nlsfp_jax as nl


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("arm", "float32"),
        ("stairs", "float64"),
        ("polynomial", "float32"),
        ("root", "float64"),
        ("valley", "float32"),
        ("double well", "float64"),
    ],
)
def test_planted_traps(name, dtype):
    grades = traps.graded(name, dtype, batched=False, seed=0, numbers=range(40))
    assert set(grades.values()) == {traps.Grade.RIGHT}


def test_derivatives_of_minima_are_refined_to_the_accuracy_of_a_qr(monkeypatch):
    monkeypatch.setattr(traps, "TIMES_QR", 2.5)
    grades = traps.graded("valley", "float32", batched=False, seed=0, numbers=range(300))
    assert not {traps.Grade.WRONG_DERIVATIVE, traps.Grade.NAN_DERIVATIVE} & set(grades.values())


def test_a_fit_is_not_lost_to_a_newton_step_that_the_bounds_cut():
    trap = traps.TRAPS["fit"]

    def path(d):
        sol = nl.solve(trap.F, d["x0"], nl.Box(*d["C"]), args=(d,), max_steps=60, history=True)
        return sol.history.proximity

    p = np.asarray(jax.lax.map(path, traps.draw(trap, "float64", 0, range(500))))
    assert not np.any((p[:, :-1] < 1e-15) & (p[:, 1:] > 1e-9))


def test_an_ill_conditioned_fit_leaves_every_corner_of_its_box():
    trap, corners = traps.TRAPS["fit"], np.array(list(itertools.product([False, True], repeat=5)))
    cases = traps.draw(trap, "float32", 10602, [962, 2093])
    cases = {name: np.repeat(values, len(corners), 0) for name, values in cases.items()}
    cases["x0"] = np.where(np.tile(corners, (2, 1)), cases["C"][:, 0], cases["C"][:, 1])
    found = (cases, *traps.solver(trap, batched=False)(cases))
    for k in range(len(cases["x0"])):
        assert traps.grade(trap, *jax.tree.map(lambda a, k=k: a[k], found)) == traps.Grade.RIGHT
