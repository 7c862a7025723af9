"""What each heuristic of the search is worth, found by turning it off.

python benchmarks/ablation.py DATA        # `solve` on CUTEst, as for cutest.py
python benchmarks/ablation.py minimize    # `minimize` on the Hock-Schittkowski problems

Each heuristic is switched by a traced constant, so that a problem compiles once for all of them.
"""

import contextlib
import sys
from collections.abc import Iterator

import cutest_problems
import jax
import jax.numpy as jnp
import numpy as np
from cutest_problems import MAX_STEPS, TOL, Problem
from timing import header, row

import nlsfp_jax as nl
from nlsfp_jax.engine import jumps, next_run, runs, scaling
from nlsfp_jax.methods import damped, radius
from nlsfp_jax.sqp import direction, funnel, monitor, polishing, search, subproblem
from nlsfp_jax.sqp import scaling as sqp_scaling

# The constant of each heuristic, and the value that turns it off.
OF_SOLVE = {
    "Uphill steps": (damped, "_UPHILL", 1.0),
    "Refusing plateaus": (damped, "_PLATEAU", 0.0),
    "Long steps where F is linear": (damped, "_EXACT", 0.0),
    "Scaling of variables": (scaling, "_ORDINARY_COLUMNS", 1e100),
    "Balancing of outputs": (scaling, "_ORDINARY_ROWS", 1e300),
    "Jumps": (jumps, "MOST", 0),
    "The undamped retry": (jumps, "UNDAMPED_STEPS", 0),
    "Moved starts": (next_run, "_MOVED", 0),
    "Ending probes that return": (jumps, "RETURNING", 0.0),
    "Ending retries that settle behind": (runs, "_BEHIND", 0.0),
}
OF_OTHER_METHODS = {
    "Ending at a standstill": (runs, "_STANDSTILL", -1.0),
    "Fast growth of the radius": (radius, "_EXACT", 0.0),
    "Shrinking it after a poor step": (radius, "_POOR", -np.inf),
}
OF_MINIMIZE = {
    "Scaling by curvature": (sqp_scaling, "_ALIKE", 1e100),
    "The first damping": (direction, "_FIRST_STEP", 1e100),
    "The cap on multipliers": (direction, "_MOST_PULL", 1e100),
    "Raising the penalty": (direction, "_MOST_PENALTY", 0.42),
    "Setting it back": (direction, "_OTHER_ROWS", np.inf),
    "Cutting back a step that overshoots": (funnel, "_OVERSHOOT", 1e30),
    "Full steps in the QP": (subproblem, "_FULL_STEPS", 0),
    "Lowering the QP's damping": (subproblem, "_EASING", 1e100),
    "Jumps from saddles": (monitor, "_MOST_JUMPS", 0),
    "Rollbacks": (monitor, "_MOST_ROLLBACKS", 0),
    "Offering a point where the run idles": (monitor, "_NEAR_PATIENCE", 30),
    "Trying zeros while polishing": (polishing, "_VANISHED", 0.0),
    "Going on after a refusal": (search, "_MOST_REFUSALS", 0),
}
PERTURBED, MOST_PERTURBED_UNKNOWNS = 4, 30


@contextlib.contextmanager
def switched(switches: dict, off: jax.Array) -> Iterator[None]:
    """Turn off heuristic number `off`, counted from 1."""
    usual = [(module, name, getattr(module, name)) for module, name, _ in switches.values()]
    for k, (module, name, value) in enumerate(switches.values(), 1):
        setattr(module, name, jnp.where(off == k, value, getattr(module, name)))
    yield
    for entry in usual:
        setattr(*entry)


def starts(problem: Problem) -> list[np.ndarray]:
    x0 = problem.x0
    noise = np.random.default_rng(0).normal(size=(PERTURBED, x0.size))
    moved = np.clip(x0 + 0.1 * noise * np.maximum(np.abs(x0), 0.1), problem.lower, problem.upper)
    return [x0, *moved] if x0.size <= MOST_PERTURBED_UNKNOWNS else [x0]


def measure(problem: Problem, minimizing: bool = False) -> np.ndarray:
    """The violation, the value, the evaluations and the status, for each start and each switch."""
    C, Q = nl.Box(problem.lower, problem.upper), nl.Box(0, problem.ceiling)
    switches = OF_MINIMIZE if minimizing else OF_SOLVE

    @jax.jit
    def solve(x0: jax.Array, off: jax.Array) -> jax.Array:
        with switched(switches, off):
            if minimizing:
                sol = nl.minimize(problem.objective, problem.F, x0, C, Q)
            else:
                sol = nl.solve(problem.F, x0, C, Q, tol=TOL, max_steps=MAX_STEPS)
        value = sol.objective if minimizing else sol.proximity
        return jnp.array([sol.violation, value, sol.evaluations, sol.status])

    table = np.array([[solve(x0, k) for k in range(len(switches) + 1)] for x0 in starts(problem)])
    print(problem.name, table.tolist(), file=sys.stderr, flush=True)
    jax.clear_caches()
    return table


def summarise(tables: list[np.ndarray], minimizing: bool = False) -> None:
    violation, value, evaluations, status = np.concatenate(tables).transpose(2, 1, 0)
    solved = status == nl.Status.FEASIBLE
    if minimizing:
        least = np.min(np.where(violation <= TOL, value, np.inf), axis=0)
        lowest = (violation <= TOL) & (value <= least + 1e-5 * np.maximum(np.abs(least), 1))
    else:
        lowest = ~solved.any(axis=0) & (value <= 1.001 * np.fmin.reduce(value, axis=0))
    ratios = np.exp(np.mean(np.log(evaluations / evaluations[0]), axis=1))
    best = "lowest objective" if minimizing else "lowest p on the rest"
    header(f"{value.shape[1]} starts", ["without", "solved", best, "evaluations"])
    for k, name in enumerate(["Nothing", *(OF_MINIMIZE if minimizing else OF_SOLVE)]):
        row(name, solved[k].sum(), lowest[k].sum(), ratios[k])


if __name__ == "__main__":
    if sys.argv[1:] == ["minimize"]:
        summarise([measure(problem, True) for problem in cutest_problems.load(None)], True)
    else:
        summarise(cutest_problems.measure_each(measure, __doc__))
