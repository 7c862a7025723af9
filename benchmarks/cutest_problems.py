"""The CUTEst problems of `sif2jax`, restated as "x in a box with F(x) in a box"."""

import argparse
import concurrent.futures
import functools
import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

TOL = 1e-6
MAX_STEPS = 1000


@dataclass(frozen=True)
class Problem:
    """Find x in [lower, upper] with F(x) in [0, ceiling]; a ceiling is 0 or inf."""

    name: str
    F: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ceiling: np.ndarray
    objective: Callable[[jax.Array], jax.Array]

    def residual(self, y: np.ndarray) -> np.ndarray:
        return y - np.clip(y, 0.0, self.ceiling)

    def score(self, F: Callable, x: np.ndarray) -> dict[str, float]:
        """Recheck an answer outside its solver: the violation and p at x."""
        inside = np.clip(x, self.lower, self.upper)
        with np.errstate(all="ignore"):
            r = self.residual(np.asarray(F(inside)))
            violation = np.max(np.abs(np.concatenate([r, x - inside])))
            p = 0.5 * r @ r
        if not np.isfinite(p):
            return {"violation": np.inf, "p": np.inf}
        return {"violation": float(violation), "p": float(p)}


def _flat(tree: object) -> jax.Array:
    return jnp.zeros(0) if tree is None else ravel_pytree(tree)[0].astype(float)


def load(names: Iterable[str] | None) -> Iterable[Problem]:
    """The named problems, or with None those of Hock and Schittkowski."""
    import sif2jax  # slow: it builds every problem of the collection

    known = {problem.name: problem for problem in sif2jax.problems}
    if names is None:
        names = [p.name for p in sif2jax.constrained_minimisation_problems if p.name[:2] == "HS"]
    for name in names:
        yield _restate(name, known[name])


def measure_each(measure: Callable[[Problem], object], usage: str) -> list:
    """The results of `measure` on the problems that the command line names."""
    parser = argparse.ArgumentParser(description=usage.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", type=int, default=1, help="processes to run side by side")
    options = parser.parse_args()
    names = (options.data / "cutest_names.txt").read_text().split()
    shares = [names[i :: options.jobs] for i in range(options.jobs)]
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.jobs, context) as pool:
        parts = pool.map(functools.partial(_measure_share, measure), shares)
        return [result for part in parts for result in part]


def _measure_share(measure: Callable[[Problem], object], names: list[str]) -> list:
    warnings.simplefilter("ignore")
    results = []
    for problem in load(names):
        results.append(measure(problem))
        jax.clear_caches()
    return results


def _restate(name: str, source: object) -> Problem:
    x0, unravel = ravel_pytree(source.y0)

    def parts(x: jax.Array) -> list[jax.Array]:
        given = source.constraint(unravel(x)) if hasattr(source, "constraint") else (None, None)
        return [_flat(part) for part in given]

    def objective(x: jax.Array) -> jax.Array:
        return source.objective(unravel(x), source.args)

    def F(x: jax.Array) -> jax.Array:
        return jnp.concatenate(parts(x))

    x0 = np.asarray(x0, float)
    equalities, inequalities = jax.eval_shape(parts, x0)
    ceiling = np.concatenate([np.zeros(equalities.size), np.full(inequalities.size, np.inf)])
    if getattr(source, "bounds", None) is None:
        lower, upper = np.full(x0.size, -np.inf), np.full(x0.size, np.inf)
    else:
        lower, upper = (np.asarray(_flat(bound)) for bound in source.bounds)
    return Problem(name, F, np.clip(x0, lower, upper), lower, upper, ceiling, objective)
