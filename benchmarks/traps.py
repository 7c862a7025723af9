"""Counts wrong verdicts and derivatives on problems that are built to draw them.

python benchmarks/traps.py [--seed 0] [--cases 320] [--jobs 2] [--only wave ...] [--alone]
"""

import argparse
import collections
import concurrent.futures
import functools
import multiprocessing
import sys
from collections.abc import Callable

import jax
import numpy as np
from planted import Grade
from timing import header, row
from trap_problems import TRAPS, Kind, Trap

import nlsfp_jax as nl

TIMES_QR = 10  # how much worse than a plain QR an ill-conditioned answer may be
FLOOR = 16  # spacings, which it may be off by in any case


def draw(trap: Trap, dtype: str, seed: int, numbers: range) -> dict[str, np.ndarray]:
    cases = [trap.plant(np.random.default_rng([seed, number]), dtype) for number in numbers]
    return {name: np.array([case[name] for case in cases], dtype) for name in cases[0]}


def solver(trap: Trap, batched: bool) -> Callable:
    """Maps stacked cases to their status, x, dx/dt and objective."""

    def solve(d: dict) -> nl.Solution:
        if trap.objective is None:
            return nl.solve(trap.F, d["x0"], nl.Box(*d["C"]), args=(d,))
        Q = nl.Box(upper=0.0) if trap.F else None
        return nl.minimize(trap.objective, trap.F, d["x0"], nl.Box(*d["C"]), Q, args=(d,))

    def solve_all(d: dict) -> nl.Solution:
        if trap.objective is not None:
            return jax.vmap(solve)(d)
        C = nl.Box(d["C"][:, 0], d["C"][:, 1])
        return nl.solve_batch(trap.F, d["x0"], C, args=(d,), batched=("x0", "C", "args"))

    @jax.jit
    def run(d: dict) -> tuple:
        def solved(t: jax.Array) -> tuple:
            sol = (solve_all if batched else solve)(d | {"t": t})
            return sol.x, (sol.status, sol.objective)

        if trap.kind != Kind.ILL_CONDITIONED:
            x, (status, objective) = solved(d["t"])
            return status, x, None, objective
        x, slope, (status, objective) = jax.jvp(solved, (d["t"],), (d["t"] + 1,), has_aux=True)
        return status, x, slope, objective

    def in_turn(d: dict) -> tuple:
        results = [run({name: v[k] for name, v in d.items()}) for k in range(len(d["t"]))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    return run if batched else in_turn


def grade(trap: Trap, d: dict, status: int, x: np.ndarray, slope: object, value: object) -> Grade:
    success = status == nl.Status.FEASIBLE
    wrong = Grade.FALSE_SUCCESS if success else Grade.FALSE_FAILURE
    if trap.kind == Kind.NO_ROOT:
        return wrong if success else Grade.RIGHT
    if trap.kind == Kind.STATIONARY:
        return Grade.RIGHT if success and value <= d["least"] else wrong
    if trap.kind == Kind.NOISY:  # The versine is even.
        near = min(np.abs(x - d["x"]).max(), np.abs(x + d["x"]).max()) <= d["error"]
        return Grade.RIGHT if success and near else wrong

    def is_off(found: np.ndarray, exact: np.ndarray, error: float) -> bool:
        return np.any(
            np.abs(found - exact) > TIMES_QR * error + FLOOR * np.spacing(abs(exact).max())
        )

    if is_off(slope, d["slope"], d["slope_error"]):
        return Grade.WRONG_DERIVATIVE
    if is_off(x, d["x"], d["error"]):
        return wrong
    if not (success or (trap.is_fit and status == nl.Status.STATIONARY)):
        return Grade.FALSE_FAILURE
    return Grade.NAN_DERIVATIVE if np.isnan(slope).any() else Grade.RIGHT


def graded(name: str, dtype: str, batched: bool, seed: int, numbers: range) -> dict[int, Grade]:
    trap = TRAPS[name]
    data = draw(trap, dtype, seed, numbers)
    whole = jax.tree.map(np.asarray, (data, *solver(trap, batched)(data)))
    return {
        number: grade(trap, *jax.tree.map(lambda a, k=k: a[k], whole))
        for k, number in enumerate(numbers)
    }


def count(seed: int, cases: int, job: tuple[str, str, str]) -> collections.Counter:
    name, dtype, how = job
    size, batched = max(cases // TRAPS[name].cost, 1), how == "batched"
    grades = graded(name, dtype, batched, seed, range(batched * size, (1 + batched) * size))
    for found in set(grades.values()) - {Grade.RIGHT}:
        numbers = [number for number in grades if grades[number] == found]
        print(f"{found.name}: {', '.join(job)}, cases {numbers[:8]}", file=sys.stderr, flush=True)
    jax.clear_caches()
    return collections.Counter(grades.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=320, help="of each row")
    parser.add_argument("--jobs", type=int, default=1, help="processes to run side by side")
    parser.add_argument("--only", nargs="+", choices=TRAPS, default=TRAPS, metavar="FAMILY")
    parser.add_argument("--alone", action="store_true", help="leave out the batches")
    options = parser.parse_args()
    hows = ["alone"] if options.alone else ["alone", "batched"]
    dtypes = ("float64", "float32")
    jobs = [(name, dtype, how) for name in options.only for dtype in dtypes for how in hows]
    header(f"Seed {options.seed}", ["family", "precision", "", *(kind.value for kind in Grade)])
    totals: dict[Kind, collections.Counter] = collections.defaultdict(collections.Counter)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.jobs, context) as pool:
        counts = pool.map(functools.partial(count, options.seed, options.cases), jobs)
        for job, found in zip(jobs, counts, strict=True):
            row(*job, *(found[kind] for kind in Grade))
            totals[TRAPS[job[0]].kind] += found
    for trap_kind, total in totals.items():
        row(trap_kind.value, total.total(), "", *(total[kind] for kind in Grade))
