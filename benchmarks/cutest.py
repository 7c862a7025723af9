"""Robustness on CUTEst, beside SciPy and IPOPT.

python benchmarks/cutest.py DATA    # DATA holds cutest_names.txt, one name a line
"""

import sys

import cutest_peers
import cutest_problems
import numpy as np
from cutest_problems import MAX_STEPS, TOL, Problem
from timing import header, row

import nlsfp_jax as nl

OURS = "nlsfp_jax"
TRFS = ("SciPy TRF", "SciPy TRF, scaled")


def measure(problem: Problem) -> dict[str, dict]:
    compiled = cutest_peers.Compiled(problem)
    C, Q = nl.Box(problem.lower, problem.upper), nl.Box(0, problem.ceiling)
    sol = nl.solve(problem.F, problem.x0, C, Q, tol=TOL, max_steps=MAX_STEPS)
    results = {OURS: problem.score(compiled.F, np.asarray(sol.x))}
    results[OURS]["evaluations"] = int(sol.evaluations)
    results[OURS]["false"] = bool(sol.success) and results[OURS]["violation"] > 1.001 * TOL
    for name, peer in cutest_peers.PEERS.items():
        x, evaluations = peer(problem, compiled)
        results[name] = problem.score(compiled.F, x) | {"evaluations": evaluations}
    print(problem.name, results, file=sys.stderr, flush=True)
    return results


def summarise(results: list[dict]) -> None:
    def solved(result: dict, name: str) -> bool:
        return result[name]["violation"] <= TOL

    def ratio(name: str, key: str) -> float:
        both = [r for r in results if solved(r, OURS) and solved(r, name) and key in r[name]]
        return float(np.exp(np.mean([np.log(r[name][key] / r[OURS][key]) for r in both])))

    header(f"{len(results)} problems", ["solver", "solved", "lowest p on the rest"])
    for name in results[0]:
        rest = [r for r in results if not solved(r, name)]
        lowest = sum(r[name]["p"] <= 1.001 * min(v["p"] for v in r.values()) for r in rest)
        row(name, len(results) - len(rest), f"{lowest} of {len(rest)}")
    row("any peer", sum(any(solved(r, name) for name in cutest_peers.PEERS) for r in results), "")
    print(f"\nFalse successes: {sum(r[OURS]['false'] for r in results)}")
    for name in TRFS:
        print(f"Against {name}: {1 / ratio(name, 'evaluations'):.2f} times the evaluations")


if __name__ == "__main__":
    summarise(cutest_problems.measure_each(measure, __doc__))
