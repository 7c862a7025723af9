"""What the package needs in order to run."""

import subprocess
import sys

PROGRAM = """
import sys
sys.modules["qdldl"] = sys.modules["clarabel"] = None
import nlsfp_jax as nl
assert nl.solve(lambda x: x * x - 2, 1.0, nl.Box(0, 2)).success
"""


def test_dense_problems_need_neither_qdldl_nor_clarabel():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
