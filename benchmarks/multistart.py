"""All the roots of Katsura-8 and the least energy of seven atoms, beside SciPy in a loop.

python benchmarks/multistart.py

The peers get exact derivatives in NumPy. Roots and energies are rechecked there.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from timing import header, in_turns, row, timed

import nlsfp_jax as nl

ORDER, ATOMS, LEAST_ENERGY = 8, 7, -16.505384
PAIRS = np.triu_indices(ATOMS, 1)


def katsura(u: Any, xp: Any = jnp) -> Any:
    full = xp.concatenate([u[:0:-1], u])
    if xp is np:
        sums = np.convolve(full, full)[2 * ORDER : 3 * ORDER]
    else:
        sums = jnp.stack([full[m:] @ full[: full.size - m] for m in range(ORDER)])
    return xp.concatenate([sums - u[:-1], xp.sum(full)[None] - 1])


def katsura_jacobian(u: np.ndarray, _: object) -> np.ndarray:
    full = np.concatenate([np.zeros(ORDER), u[:0:-1], u, np.zeros(ORDER)])
    m, k = 2 * ORDER + np.arange(ORDER)[:, None], np.arange(ORDER + 1)
    rows = 2 * (full[m - k] + full[m + k] * (k > 0)) - np.eye(ORDER, ORDER + 1)
    return np.vstack([rows, 2 - np.eye(1, ORDER + 1)])


def energy(x: jax.Array) -> jax.Array:
    sixth = jnp.sum((x[PAIRS[0]] - x[PAIRS[1]]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth * sixth - sixth)


def energy_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
    gaps = x.reshape(-1, 1, 3) - x.reshape(1, -1, 3)
    squares = np.sum(gaps**2, axis=2) + np.diag(np.full(ATOMS, np.inf))
    sixth = squares**-3
    forces = (24 * sixth - 48 * sixth**2) / squares
    return 2 * np.sum(sixth**2 - sixth), np.einsum("ij,ijk->ik", forces, gaps).ravel()


def katsura_starts(count: int) -> jax.Array:
    return nl.sample(jax.random.key(0), nl.Box(-1, 1), jnp.zeros(ORDER + 1), count)


def hybr(starts: np.ndarray) -> np.ndarray:
    solve = functools.partial(scipy.optimize.root, katsura, args=(np,), jac=katsura_jacobian)
    return np.array([solve(start).x for start in starts])


def count_roots(points: Any) -> int:
    return sum(np.abs(katsura(u, np)).max() < 1e-8 for u in np.asarray(points))


def all_roots() -> None:
    columns = ["starts", "succeeded", "roots of 84", "unseen", "our rate of successes over hybr's"]
    header("Katsura-8", [*columns, "`roots`, as a share of the solve", "compile (s)"])
    search, roots = jax.jit(lambda s: nl.multistart(katsura, s)), jax.jit(nl.Multistart.roots)
    for count in (100, 400, 10_000, 100_000):
        starts = katsura_starts(count)
        some = np.asarray(starts[:1000])
        calls = [functools.partial(search, starts), functools.partial(hybr, some)]
        ours, peer = in_turns(calls, 1 if count > 10_000 else 3)
        found, _, grouping = timed(functools.partial(roots, ours.result), 3)
        solved = count_roots(ours.result.all.x)
        ratio = solved / ours.warm / (count_roots(peer.result) / peer.warm)
        shares = f"{solved / count:.0%}", f"{grouping / ours.warm:.1%}"
        counts = int(found.count), float(found.unseen)
        row(count, shares[0], *counts, ratio, shares[1], ours.first - ours.warm)


def global_minimum() -> None:
    starts = nl.sample(jax.random.key(0), nl.Box(-1.2, 1.2), jnp.zeros((ATOMS, 3)), 128)

    def peer() -> list[np.ndarray]:
        solve = functools.partial(scipy.optimize.minimize, jac=True, method="L-BFGS-B")
        return [solve(energy_and_slope, start.ravel()).x for start in np.asarray(starts)]

    search = jax.jit(lambda s: nl.multistart(None, s, objective=energy).all.x)
    header("Lennard-Jones", ["solver", "least energy", "starts that reach it", "ms a start"])
    timings = in_turns([functools.partial(search, starts), peer], 3)
    for name, (ends, _, warm) in zip(("ours", "L-BFGS-B"), timings, strict=True):
        values = np.array([energy_and_slope(np.ravel(x))[0] for x in ends])
        row(name, f"{values.min():.6f}", np.sum(values < LEAST_ENERGY + 1e-4), 1e3 * warm / 128)


if __name__ == "__main__":
    all_roots()
    global_minimum()
