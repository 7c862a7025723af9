"""The least mean core dose under the linear TG-119 goals, beside SciPy's HiGHS.

python benchmarks/least_dose.py DATA/tg119_small.npz
"""

import sys

import numpy as np
import scipy.optimize
from radiotherapy import bounds
from timing import header, row, timed

import nlsfp_jax as nl
from nlsfp_jax.examples.radiotherapy import load

if __name__ == "__main__":
    patient = load(sys.argv[1])
    csr, (lower, upper) = patient.influence.astype(float), bounds(patient, "linear")
    A, mean = nl.SparseMatrix(csr), csr[patient.rows["core"]].mean(0)

    def ours() -> np.ndarray:
        sol = nl.minimize(lambda x: mean @ x, A, 0 * mean, nl.NonNegative(), nl.Box(lower, upper))
        print(sol, file=sys.stderr)
        return np.asarray(sol.x)

    def highs() -> np.ndarray:
        return scipy.optimize.milp(mean, constraints=(csr, lower, upper)).x

    header("Least mean core dose", ["solver", "Gy", "violation", "seconds, with any compilation"])
    for name, solver in (("minimize", ours), ("HiGHS", highs)):
        x, seconds, _ = timed(solver, 0)
        dose = csr @ x
        row(
            name,
            f"{mean @ x:.6f}",
            float(np.abs(dose - np.clip(dose, lower, upper)).max()),
            seconds,
        )
