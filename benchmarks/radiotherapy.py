"""TG-119 plans beside SciPy's L-BFGS-B and SupPy's CQ.

python benchmarks/radiotherapy.py DATA/tg119.npz
python benchmarks/radiotherapy.py tg119_whole.npz --alone
"""

import argparse
import functools
import resource
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from suppy_cq import cq
from timing import header, row, timed

import nlsfp_jax as nl
from nlsfp_jax.examples.radiotherapy import GOALS, TOL, Patient, dose_at_volume, load, plan


def bounds(patient: Patient, case: str) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.outer([-np.inf, np.inf], np.ones(patient.influence.shape[0]))
    for name, rows in patient.rows.items():
        lower[rows], upper[rows] = GOALS[case][name].lower, GOALS[case][name].upper
    return lower, upper


def misfit(
    patient: Patient, case: str, box: tuple, dose: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The violation, p, and the gradient of p in the dose."""
    r = dose - np.clip(dose, *box)
    violation, p = np.abs(r).max(), r @ r / 2
    if "core gEUD" in GOALS[case]:
        core = dose[patient.rows["core"]]
        geud = np.mean(core**8) ** (1 / 8)
        if (excess := geud - GOALS[case]["core gEUD"].upper) > 0:
            r[patient.rows["core"]] += excess * (core / geud) ** 7 / core.size
            violation, p = max(violation, excess), p + excess**2 / 2
    return violation, p, r


def lbfgsb(patient: Patient, case: str, A: Any) -> np.ndarray:
    box = bounds(patient, case)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        violation, p, r = misfit(patient, case, box, A @ x)
        if violation <= TOL:
            raise StopIteration(x)
        return p, r @ A

    try:
        start, options = np.zeros(A.shape[1]), {"ftol": 0, "gtol": 0}
        positive = scipy.optimize.Bounds(0, np.inf)
        return scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=positive, options=options
        ).x
    except StopIteration as feasible:
        return feasible.value


def main(path: str, alone: bool) -> None:
    patient = load(path)
    A, building, _ = timed(lambda: nl.SparseMatrix(patient.influence), 0)
    print(f"{A.shape}, {patient.influence.nnz} nonzeros, stored in {building:.1f} s")
    solvers = {"nlsfp_jax": lambda case: plan(A, patient.rows, GOALS[case]).x}
    if not alone:
        csr = patient.influence.astype(float)
        solvers["float32"] = lambda case: plan(A, patient.rows, GOALS[case], np.float32).x
        solvers["L-BFGS-B, CSR"] = functools.partial(lbfgsb, patient, A=csr)
        solvers["L-BFGS-B, dense"] = functools.partial(lbfgsb, patient, A=csr.toarray())
    header("Seconds", ["case", *solvers, "our compilation"])
    for case in ("linear",) if alone else ("linear", "tight", "nonlinear"):
        runs = [
            timed(functools.partial(solver, case), 1 if alone else 5) for solver in solvers.values()
        ]
        for run in runs:
            dose = patient.influence @ np.asarray(run.result, float)
            assert misfit(patient, case, bounds(patient, case), dose)[0] <= 1.01 * TOL
        row(case, *(run.warm for run in runs), runs[0].first - runs[0].warm)
    if alone:
        print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
        return
    step = 1.9 / scipy.sparse.linalg.svds(csr, 1)[1][0] ** 2
    (steps, violation), seconds, _ = timed(
        lambda: cq(csr, np.inf, *bounds(patient, "linear"), step, TOL, 1000), 0
    )
    print(f"\nSupPy CQ, linear: {violation:.3f} Gy off after {steps} steps, {seconds:.1f} s")
    sol, seconds, _ = timed(lambda: plan(A, patient.rows, GOALS["dose-volume"]), 0)
    dose = csr @ np.asarray(sol.x)
    print(f"Dose-volume goals, {seconds:.1f} s with compilation: {sol}")
    for name, percent in (("target", 95), ("target", 10), ("core", 5), ("body", 1e-9)):
        print(f"{name} D{percent:.0f} = {dose_at_volume(dose[patient.rows[name]], percent):.3f} Gy")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--alone", action="store_true", help="no peers; report the peak memory")
    main(**vars(parser.parse_args()))
