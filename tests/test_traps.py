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
