"""Sparse problems beside IPOPT and sparse Newton. Each runs in a process of its own.

OPENBLAS_NUM_THREADS=1 python benchmarks/sparse.py [feasible] [growth] [unseen] [optimal]
"""

import concurrent.futures
import multiprocessing
import resource
import sys
from typing import Any

import numpy as np
import sparse_peers
import sparse_problems
from sparse_peers import TOL
from timing import header, row, timed

import nlsfp_jax as nl

GRIDS = ["case300_ieee", "case1354_pegase", "case2869_pegase", "case9241_pegase"]
UNSEEN = ["case793_goc", "case2000_goc", "case2383wp_k", "case2848_rte", "case3012wp_k__api"]
PUBLISHED = {"case118_ieee": 97214, "case300_ieee": 565220, "case1354_pegase": 1258800}
PUBLISHED["case2869_pegase"] = 2462800


def _measure(family: str, size: Any, with_peer: bool, optimise: bool) -> dict[str, Any]:
    problem = getattr(sparse_problems, family)(size)
    sets = nl.Box(problem.lower, problem.upper), nl.Box(problem.floor, problem.ceiling)

    def ours() -> nl.Solution:
        if optimise:
            return nl.minimize(problem.objective, problem.F, problem.x0, *sets, tol=TOL)
        return nl.solve(problem.F, problem.x0, *sets, tol=TOL)

    sol, first, warm = timed(ours, 1 if optimise else 3)
    solved = bool(sol.success) and problem.violation(np.asarray(sol.x)) <= 1.01 * TOL
    found = {
        "problem": size if family == "power_flow" else f"{family}, {size}",
        "unknowns": problem.x0.size,
        "steps": int(sol.steps) if solved else nl.Status(int(sol.status)).name,
        "seconds": warm,
        "first call": first,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }
    if with_peer:
        peer = (
            sparse_peers.newton(problem)
            if problem.jacobian
            else sparse_peers.ipopt(problem, optimise)
        )
        x, _, found["peer"] = timed(peer, 1 if optimise or problem.x0.size > 20_000 else 3)
        found["peer's violation"] = problem.violation(x)
    if optimise:
        found |= {"cost": round(float(sol.objective)), "published": PUBLISHED[size]}
    return found


def table(title: str, problems: list[tuple], with_peer: bool, optimise: bool = False) -> list[dict]:
    results = []
    for problem in problems:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            results.append(pool.submit(_measure, *problem, with_peer, optimise).result())
        if len(results) == 1:
            header(title, results[0])
        row(*results[-1].values())
    return results


def feasible() -> None:
    others = [("cart_pole", 800), ("bratu", 100), ("brusselator", 64)]
    results = table("Feasibility", [("power_flow", name) for name in GRIDS] + others, True)
    ratio = np.exp(np.mean([np.log(found["seconds"] / found["peer"]) for found in results]))
    print(f"\nGeometric mean: {ratio:.2f} times the peer's time")


def growth() -> None:
    table(
        "Growth", [("bratu", 100), ("bratu", 316), ("cart_pole", 800), ("cart_pole", 8000)], False
    )


def unseen() -> None:
    table("Grids that nothing was tuned on", [("power_flow", name) for name in UNSEEN], False)


def optimal() -> None:
    table("Optimal power flow", [("power_flow", name) for name in PUBLISHED], True, optimise=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["feasible", "growth", "unseen", "optimal"]:
        globals()[part]()
