"""Linear, quadratic and semidefinite programmes from public collections, started at zero.

python benchmarks/public_collections.py DATA [maros_meszaros] [netlib] [netlib_infeasible] [sdplib]

DATA holds a folder of `.mat` files for each collection, as converted in ClarabelBenchmarks. The
credit is Maros and Mészáros's, netlib's and John Chinneck's. Clarabel gives the least values.
The folder `sdplib` holds files of Brian Borchers's SDPLIB, whose optima are published.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import clarabel
import conic_problems
import jax
import numpy as np
import scipy.io
import scipy.sparse
from timing import header, row

import nlsfp_jax as nl

INFINITE = 5e19
SDPLIB = {
    "control1": 17.78463,
    "control2": 8.3,
    "hinf1": 2.0326,
    "infp1": np.nan,
    "qap5": -436.0,
    "theta1": 23.0,
    "truss1": -8.999996,
    "truss3": -9.109996,
}


def read(path: Path) -> dict:
    def tidy(value: np.ndarray) -> np.ndarray:
        if scipy.sparse.issparse(value):
            return scipy.sparse.csr_array(value.astype(float))
        value = value.astype(float).ravel()
        return np.where(np.abs(value) > INFINITE, np.copysign(np.inf, value), value)

    content = scipy.io.loadmat(path, spmatrix=False)
    if "Problem" in content:
        content = {name: content["Problem"][0, 0][name] for name in ("A", "b", "lo", "hi")}
    return {name: tidy(v) for name, v in content.items() if name[0] != "_" and v.dtype.kind != "U"}


def least_value(d: dict) -> float:
    equal, settings = d["l"] == d["u"], clarabel.DefaultSettings()
    above, below = ~equal & np.isfinite(d["u"]), ~equal & np.isfinite(d["l"])
    A = scipy.sparse.vstack([d["A"][equal], d["A"][above], -d["A"][below]], "csc")
    b = np.r_[d["u"][equal], d["u"][above], -d["l"][below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(b) - equal.sum())]
    settings.verbose = False
    P = scipy.sparse.triu(d["P"], format="csc")
    return clarabel.DefaultSolver(P, d["q"], A, b, cones, settings).solve().obj_val


def quadratic(path: Path) -> tuple[nl.Solution, float]:
    d = read(path)
    n, P = len(d["q"]), nl.SparseMatrix(d["P"])
    C, Q = nl.Box(d["l"][-n:], d["u"][-n:]), nl.Box(d["l"][:-n], d["u"][:-n])
    sol = nl.minimize(lambda x: x @ (P @ x) / 2 + d["q"] @ x, d["A"][:-n], np.zeros(n), C, Q)
    least = least_value(d)
    return sol, (float(sol.objective) - least) / max(abs(least), 1)


def linear(path: Path) -> tuple[nl.Solution, str]:
    d = read(path)
    return nl.solve(d["A"], np.zeros(len(d["lo"])), nl.Box(d["lo"], d["hi"]), nl.Point(d["b"])), ""


def semidefinite(path: Path) -> tuple[nl.Solution, float]:
    sol, least = nl.minimize(*conic_problems.sdplib(path)), SDPLIB[path.stem]
    return sol, (float(sol.objective) - least) / abs(least)


COLLECTIONS: dict[str, Callable] = {
    "maros_meszaros": quadratic,
    "netlib": linear,
    "netlib_infeasible": linear,
    "sdplib": semidefinite,
}

if __name__ == "__main__":
    for choice in sys.argv[2:] or COLLECTIONS:
        name, _, pattern = choice.partition("/")
        header(name, ["problem", "status", "steps", "seconds", "violation", "above the optimum"])
        for path in sorted(Path(sys.argv[1], name).glob(f"{pattern or '*'}.*at*")):
            began = time.perf_counter()
            sol, excess = COLLECTIONS[name](path)
            status, seconds = nl.Status(int(sol.status)).name, time.perf_counter() - began
            row(path.stem, status, sol.steps, seconds, float(sol.violation), excess)
            jax.clear_caches()
