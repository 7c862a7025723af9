"""`minimize` on the Hock-Schittkowski problems, beside IPOPT and SLSQP.

python benchmarks/hock_schittkowski.py
"""

import sys
import warnings

import cutest_peers
import cutest_problems
import jax
import numpy as np
from cutest_problems import TOL, Problem
from timing import header, row

import nlsfp_jax as nl


def ours(problem: Problem) -> nl.Solution:
    C, Q = nl.Box(problem.lower, problem.upper), nl.Box(0, problem.ceiling)
    return nl.minimize(problem.objective, problem.F, problem.x0, C, Q)


def value(problem: Problem, x: np.ndarray) -> float:
    """The objective, or infinity unless x is feasible."""
    feasible = problem.score(problem.F, x)["violation"] <= TOL
    return float(np.nan_to_num(problem.objective(x), nan=np.inf)) if feasible else np.inf


def peers(problem: Problem) -> dict[str, float]:
    compiled = cutest_peers.Compiled(problem, problem.objective)
    return {
        n: value(problem, cutest_peers.PEERS[n](problem, compiled)[0]) for n in ("IPOPT", "SLSQP")
    }


def scores(values: dict[str, float]) -> dict[str, bool]:
    lowest = min(values.values())
    return {name: f - lowest <= 1e-5 * max(1, abs(lowest)) for name, f in values.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results, false = [], 0
    for problem in cutest_problems.load(None):
        sol = ours(problem)
        values = {"nlsfp_jax": value(problem, np.asarray(sol.x))} | peers(problem)
        false += bool(sol.success) and values["nlsfp_jax"] == np.inf
        results.append(scores(values))
        print(problem.name, nl.Status(int(sol.status)).name, values, file=sys.stderr, flush=True)
        jax.clear_caches()
    header(f"{len(results)} problems", ["solver", "at the lowest objective"])
    for name in results[0]:
        row(name, sum(result[name] for result in results))
    print(f"\nFalse successes: {false}")
