"""Counts wrong verdicts and derivatives on problems with planted answers.

python benchmarks/planted.py [--seed 0] [--cases 640] [--jobs 2] [--only root ...]
"""

import argparse
import collections
import concurrent.futures
import enum
import functools
import multiprocessing
import sys
from collections.abc import Callable, Iterator

import jax
import numpy as np
from planted_problems import FAMILIES, Case, Family, draw, plain
from timing import header, row

import nlsfp_jax as nl

# The errors allowed in u and in du/dt, on top of this many spacings of floating point at x.
ALLOWED = {"float64": (1e-9, 1e-6), "float32": (3e-4, 1e-2)}
SPACINGS = 16


class Grade(enum.Enum):
    RIGHT = "right"
    FALSE_SUCCESS = "false successes"
    WRONG_DERIVATIVE = "wrong derivatives"
    FALSE_FAILURE = "false failures"
    NAN_DERIVATIVE = "NaN derivatives"


def with_slopes(family: Family) -> Callable:
    """The status, x, and dx/dt by forward and by reverse mode."""

    def run(x0: jax.Array, data: dict) -> tuple:
        def solved(t: jax.Array) -> tuple:
            sol = family.solve(x0, data, t)
            return sol.x, sol.status

        t = 0 * data["factor"]
        if family.gap is not None:
            return *solved(t), ()
        x, push, status = jax.linearize(solved, t, has_aux=True)
        (first,) = jax.linear_transpose(push, t)(jax.nn.one_hot(0, x.size, dtype=x.dtype))
        return x, status, (push(t + 1), first[None])

    return jax.jit(run)


def grade(family: Family, case: Case, x: np.ndarray, status: int, slopes: tuple) -> Grade:
    if status != family.status:
        return Grade.FALSE_SUCCESS if status == nl.Status.FEASIBLE else Grade.FALSE_FAILURE
    data = {name: value.astype(float) for name, value in case.data.items()}
    in_u, in_slope = ALLOWED[x.dtype.name]
    blur = SPACINGS * np.max(np.spacing(np.abs(x)) / data["scale"])
    u, succeeds = plain(x.astype(float), data), status == nl.Status.FEASIBLE
    error = np.abs(u - case.u).max() if family.gap is None else family.gap(u, data)
    # A minimum of p is found from its values, which show only half the digits of x.
    if not error <= (in_u if succeeds else in_slope) + blur:
        return Grade.FALSE_SUCCESS if succeeds else Grade.FALSE_FAILURE
    errors = [np.abs(s / data["scale"][: s.size] - case.slope[: s.size]) for s in slopes]
    if any(np.any(e > (in_slope + blur) * (1 + np.abs(case.slope).max())) for e in errors):
        return Grade.WRONG_DERIVATIVE
    return Grade.NAN_DERIVATIVE if any(np.isnan(e).any() for e in errors) else Grade.RIGHT


def graded(name: str, dtype: str, seed: int, cases: int) -> Iterator[tuple[Grade, str]]:
    family = FAMILIES[name]
    run = with_slopes(family)
    for number in range(cases // family.cost):
        case = draw(family, dtype, seed, number)
        x, status, slopes = jax.tree.map(np.asarray, run(case.x0, case.data))
        note = f"{name}, {dtype}, case {number} ({case.label}): {nl.Status(status).name}"
        yield grade(family, case, x, status, slopes), note


def count(seed: int, cases: int, job: tuple[str, str]) -> collections.Counter:
    grades = list(graded(*job, seed, cases))
    for found, note in grades:
        if found != Grade.RIGHT:
            print(f"{found.name}: {note}", file=sys.stderr, flush=True)
    jax.clear_caches()
    return collections.Counter(found for found, _ in grades)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=640, help="of each family and precision")
    parser.add_argument("--jobs", type=int, default=1, help="processes to run side by side")
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=FAMILIES, metavar="FAMILY")
    options = parser.parse_args()
    jobs = [(name, dtype) for name in options.only for dtype in ALLOWED]
    header(f"Seed {options.seed}", ["family", "precision", *(kind.value for kind in Grade)])
    total: collections.Counter = collections.Counter()
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.jobs, context) as pool:
        counts = pool.map(functools.partial(count, options.seed, options.cases), jobs)
        for job, found in zip(jobs, counts, strict=True):
            row(*job, *(found[kind] for kind in Grade))
            total += found
    row("all", total.total(), *(total[kind] for kind in Grade))
