"""What each of our additions to the paper is worth on CUTEst, found by turning it off.

python benchmarks/ablation.py DATA    # as for cutest.py

Each addition is switched by a traced constant, so that a problem compiles once for all of them.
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
from nlsfp_jax.engine import scaling
from nlsfp_jax.methods import margins, radius

# The constant of each addition, and the value that turns it off.
SWITCHES = {
    "The opening": (restarts, "_PATIENCE", 0),
    "Its uphill steps": (opening, "_UPHILL", 1.0),
    "Its leaps where F is linear": (opening, "_EXACT", 0.0),
    "Scaling of variables": (scaling, "_ORDINARY_COLUMNS", 1e100),
    "Balancing of outputs": (scaling, "_ORDINARY_ROWS", 1e300),
    "The non-monotone test": (leniency, "_AMBITIOUS", np.inf),
    "Jumps": (runs, "_MOST_JUMPS", 0),
    "The bold retry": (watch, "_BOLD_STEPS", 0),
    "The timid retry": (runs, "_RETRIES", 1),
    "Its margins": (margins, "_KEPT", 0.0),
    "Ending runs that are behind": (watch, "_HOPELESS", 0.0),
    "Ending probes that return": (watch, "_RETURNING", 0.0),
    "Ending at a standstill": (watch, "_STANDSTILL", -1.0),
    "Fast growth of the radius": (radius, "_EXACT", 0.0),
    "Shrinking it after a poor step": (radius, "_POOR", -np.inf),
}
PERTURBED, MOST_PERTURBED_UNKNOWNS = 4, 30


@contextlib.contextmanager
def switched(off: jax.Array) -> Iterator[None]:
    """Turn off addition number `off`, counted from 1."""
    usual = [(module, name, getattr(module, name)) for module, name, _ in SWITCHES.values()]
    for k, (module, name, value) in enumerate(SWITCHES.values(), 1):
        setattr(module, name, jnp.where(off == k, value, getattr(module, name)))
    yield
    for entry in usual:
        setattr(*entry)


def starts(problem: Problem) -> list[np.ndarray]:
    x0 = problem.x0
    noise = np.random.default_rng(0).normal(size=(PERTURBED, x0.size))
    moved = np.clip(x0 + 0.1 * noise * np.maximum(np.abs(x0), 0.1), problem.lower, problem.upper)
    return [x0, *moved] if x0.size <= MOST_PERTURBED_UNKNOWNS else [x0]


def measure(problem: Problem) -> np.ndarray:
    """The violation, p and the evaluations, for each start and each switch."""
    C, Q = nl.Box(problem.lower, problem.upper), nl.Box(0, problem.ceiling)

    @jax.jit
    def solve(x0: jax.Array, off: jax.Array) -> jax.Array:
        with switched(off):
            sol = nl.solve(problem.F, x0, C, Q, tol=TOL, max_steps=MAX_STEPS)
        return jnp.array([sol.violation, sol.proximity, sol.evaluations])

    table = [[solve(x0, off) for off in range(len(SWITCHES) + 1)] for x0 in starts(problem)]
    print(problem.name, np.array(table).tolist(), file=sys.stderr, flush=True)
    return np.array(table)


def summarise(tables: list[np.ndarray]) -> None:
    violation, p, evaluations = np.concatenate(tables).transpose(2, 1, 0)
    solved = violation <= TOL
    lowest = ~solved.any(axis=0) & (p <= 1.001 * np.fmin.reduce(p, axis=0))
    ratios = np.exp(np.mean(np.log(evaluations / evaluations[0]), axis=1))
    header(f"{p.shape[1]} starts", ["without", "solved", "lowest p on the rest", "evaluations"])
    for k, name in enumerate(["Nothing", *SWITCHES]):
        row(name, solved[k].sum(), lowest[k].sum(), ratios[k])


if __name__ == "__main__":
    summarise(cutest_problems.measure_each(measure, __doc__))
