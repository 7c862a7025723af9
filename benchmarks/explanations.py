"""`explain` on problems that are infeasible, and on problems that are not.

python benchmarks/explanations.py DATA [infeasible] [conic] [feasible] [planted] [--seed 0]

DATA is as for public_collections.py, with SDPLIB's `infp1` too. HiGHS, on its default tolerances,
rechecks each conflict and relaxation, and finds an irreducible conflict of its own.
"""

import argparse
import time
from pathlib import Path

import conic_problems
import highspy
import jax
import numpy as np
import planted_conflicts
import scipy.optimize
from public_collections import read
from timing import header, row, timed

import nlsfp_jax as nl


def arguments(d: dict) -> tuple:
    return d["A"], np.zeros(len(d["lo"])), nl.Box(d["lo"], d["hi"]), nl.Point(d["b"])


def is_feasible(d: dict, on_x: np.ndarray, on_y: np.ndarray, shift: np.ndarray | float = 0) -> bool:
    bounds = np.where(on_x, [d["lo"], d["hi"]], [[-np.inf], [np.inf]]).T
    A, b = d["A"][on_y], (d["b"] + shift)[on_y]
    return scipy.optimize.linprog(np.zeros(len(on_x)), A_eq=A, b_eq=b, bounds=bounds).status == 0


def recheck(d: dict, found: nl.Explanation) -> list[bool]:
    """Whether the conflict is infeasible, whether it is irreducible, and if the move mends it."""
    flags, n = np.r_[found.conflict["x"], found.conflict["y"]], len(d["lo"])
    others = (flags & (np.arange(len(flags)) != k) for k in np.flatnonzero(flags))
    everything = np.ones_like(flags)
    return [
        not is_feasible(d, *np.split(flags, [n])),
        all(is_feasible(d, *np.split(rest, [n])) for rest in others),
        found.relaxation is not None
        and is_feasible(d, *np.split(everything, [n]), found.relaxation),
    ]


def highs_conflict(d: dict) -> int:
    highs, A = highspy.Highs(), d["A"]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", 60.0)
    highs.setOptionValue("iis_strategy", 6)  # from the LP, and then made irreducible
    highs.addVars(A.shape[1], d["lo"], d["hi"])
    highs.addRows(A.shape[0], d["b"], d["b"], A.nnz, A.indptr[:-1], A.indices, A.data)
    highs.run()
    iis = highs.getIis()[1]
    free = int(highspy.IisBoundStatus.kIisBoundStatusFree)
    return len(iis.row_index_) + sum(int(bound) != free for bound in iis.col_bound_)


def size(flags: object) -> int:
    return sum(int(np.count_nonzero(leaf)) for leaf in jax.tree.leaves(flags))


def solve_and_explain(*problem: object) -> tuple[nl.Explanation, list]:
    jax.clear_caches()
    sol, began = timed(lambda: nl.solve(*problem), 0), time.perf_counter()
    found = nl.explain(*problem)
    seconds, status = time.perf_counter() - began, nl.Status(int(sol.result.status)).name
    sizes = [size(found.conflict), size(found.relaxation)]
    return found, [status, sol.first, found.proven, seconds, *sizes]


COLUMNS = ["problem", "status", "solve (s)", "proven", "explain (s)", "conflict", "relaxation"]


def infeasible(options: argparse.Namespace) -> None:
    checks = ["infeasible", "irreducible", "mended", "HiGHS's conflict", "HiGHS (s)"]
    header("netlib's infeasible problems", COLUMNS + checks)
    for path in sorted(options.data.glob(f"netlib_infeasible/{options.only}.mat")):
        d = read(path)
        found, cells = solve_and_explain(*arguments(d))
        peer = timed(lambda: highs_conflict(d), 0)  # noqa: B023
        row(path.stem, *cells, *recheck(d, found), peer.result, peer.first)


def conic(options: argparse.Namespace) -> None:
    header("Cones. Sizes count entries", [*COLUMNS, "mended", "minimize"])
    problems = {
        "landing": conic_problems.landing(duration=20),
        "Lyapunov": conic_problems.lyapunov(spread=6),
        "infp1": conic_problems.sdplib(options.data / "sdplib/infp1.dat-s"),
    }
    for name, (objective, F, x0, C, Q) in problems.items():
        found, cells = solve_and_explain(F, x0, C, Q)
        moved = lambda x: jax.tree.map(jax.numpy.subtract, F(x), found.relaxation)  # noqa: B023, E731
        least = objective and nl.Status(int(nl.minimize(objective, F, x0, C, Q).status)).name
        row(name, *cells, bool(nl.solve(moved, x0, C, Q, tol=1e-6).success), least or "")


def feasible(options: argparse.Namespace) -> None:
    header("netlib's feasible problems, cut short", ["max_steps", "unsolved", "proven infeasible"])
    counts = np.zeros((3, 2), int)
    for path in sorted(options.data.glob(f"netlib/{options.only}.mat")):
        for k, steps in enumerate((0, 1, 3)):
            found = nl.explain(*arguments(read(path)), max_steps=steps)
            counts[k] += [not found.solution.success, found.proven]
        jax.clear_caches()
    for steps, found in zip((0, 1, 3), counts, strict=True):
        row(steps, *found)


def planted(options: argparse.Namespace) -> None:
    """Most solves are cut short, so that the search for a proof has to decide."""
    columns = ["set", "feasible", "unsolved", "proven infeasible", "infeasible", "proven", "mended"]
    header(f"Planted problems, seed {options.seed}", columns)
    for kind in planted_conflicts.KINDS:
        counts = np.zeros(6, int)
        for number in range(options.cases):
            gap = (0.0, 0.0, -1e-14, -1e-10, -1e-5)[number % 5]
            x0, C, Q, args = planted_conflicts.draw(kind, options.seed, number, gap)
            steps = (0, 1, 3)[number % 3]
            found = nl.explain(planted_conflicts.F, x0, C, Q, args=args, max_steps=steps)
            counts[:3] += [1, not found.solution.success, found.proven]
        for number in range(options.cases // 10):
            x0, C, Q, args = planted_conflicts.draw(kind, options.seed, number, 0.1 ** (number % 5))
            found = nl.explain(planted_conflicts.F, x0, C, Q, args=args)
            counts[3:] += [1, found.proven, is_mended(found, Q, args)]
        row(kind, *counts)


def is_mended(found: nl.Explanation, Q: dict, args: tuple) -> bool:
    if found.relaxation is None:
        return False
    y, d = planted_conflicts.F(found.x, *args), args[0]
    gaps = [Q[k].project(y[k] - found.relaxation[k]) - (y[k] - found.relaxation[k]) for k in Q]
    return bool(np.abs(np.r_[np.ravel(gaps[0]) / d["rows"], gaps[1] / d["factor"]]).max() < 1e-6)


PARTS = {part.__name__: part for part in (infeasible, conic, feasible, planted)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--only", default="*", help="a pattern for the names of netlib's files")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=640, help="feasible ones, for each set")
    options = parser.parse_args()
    for name in options.parts or PARTS:
        PARTS[name](options)
