"""A few of the problems that are built to draw a wrong verdict or derivative, of each kind."""

import pytest
import traps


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
