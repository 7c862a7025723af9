"""A first call takes as long as its program is large, so no program may grow unnoticed."""

import program_sizes
import pytest

MOST = {  # loops, and copies of F
    "solve": (7, 2),
    "its gradient": (15, 7),
    "a batch": (8, 2),
    "ProjectedNewton with a tol": (3, 1),
    "nearest": (23, 6),
    "the gradient of nearest": (29, 12),
    "minimize": (27, 7),
}


@pytest.mark.parametrize("name", MOST)
def test_loops_and_copies_of_F(name):
    loops, copies = program_sizes.loops_and_copies(program_sizes.lowered(program_sizes.CALLS[name]))
    assert 1 <= loops <= MOST[name][0]
    assert 1 <= copies <= MOST[name][1]
