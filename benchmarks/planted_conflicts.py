"""Affine problems that are feasible, some only by a hair, or infeasible by a known gap.

Every set touches a planted point, and a last row asks for `gap` more than the sum of their normals
allows. With no gap there is no room to spare. Each variable and output has its own units.
"""

from typing import Any, NamedTuple

import numpy as np

import nlsfp_jax as nl

N, M = 6, 4


class Conflict(NamedTuple):
    x0: np.ndarray
    C: Any
    Q: dict
    args: tuple


def F(x: Any, d: dict) -> dict:
    u = (x - d["offset"]) / d["scale"]
    y = d["rows"] * (d["A"] @ u + d["b"])
    return {"set": y.reshape(d["like"].shape), "last": d["factor"] * (d["last"] @ u)}


def _touching(kind: str, rng: Any, y: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """A set, a point of its boundary near y, and an outward normal there."""
    normal, size = rng.normal(size=M), np.abs(y).max()
    normal /= np.linalg.norm(normal)
    if kind == "box":
        far = np.where(rng.uniform(size=M) < 0.5, np.inf, np.abs(y) * (rng.uniform(size=M) < 0.7))
        return _box(y, normal, far), y, normal
    if kind == "ball":
        return nl.Ball(y - size * normal, size), y, normal
    if kind == "l1 ball":
        return nl.Ball(y - size * normal, size * np.abs(normal).sum(), 1), y, np.sign(normal)
    if kind == "ellipsoid":
        P = np.diag(rng.uniform(1, 3, M)) / size**2
        radius = normal / np.sqrt(normal @ P @ normal)
        return nl.Ellipsoid(y - radius, P), y, P @ radius * size
    if kind == "halfspace":
        return nl.Halfspace(normal, normal @ y), y, normal
    if kind == "simplex":
        point = np.abs(y) * [0, 1, 1, 1]
        return nl.Simplex(point.sum()), point, normal[0] - np.array([1.0, 0, 0, 0])
    if kind == "cone":
        point = np.append(y[:-1], np.linalg.norm(y[:-1]))
        return nl.SecondOrderCone(), point, point * [1, 1, 1, -1] / point[-1]
    v = normal[:2] / np.linalg.norm(normal[:2])
    w = np.array([-v[1], v[0]])
    return nl.PSDCone(), size * np.outer(v, v).ravel(), -np.outer(w, w).ravel()


def _box(at: np.ndarray, normal: np.ndarray, room: np.ndarray) -> nl.Box:
    return nl.Box(np.where(normal < 0, at, at - room), np.where(normal > 0, at, at + room))


KINDS = ("box", "ball", "l1 ball", "ellipsoid", "halfspace", "simplex", "cone", "semidefinite")


def draw(kind: str, seed: int, number: int, gap: float, dtype: Any = np.float64) -> Conflict:
    rng = np.random.default_rng([seed, number])
    span, reach = (4, 6) if dtype == np.float64 else (2, 1)
    span, shifted = span * (number % 2), number // 2 % 2
    scale, factor = 10 ** rng.uniform(-span, span, N), 10 ** rng.uniform(-span, span)
    rows = np.resize(10 ** rng.uniform(-span, span, M if kind == "box" else 1), M)
    offset = shifted * scale * rng.choice([-1, 1], N) * 10 ** rng.uniform(0, reach, N)
    x = offset + scale * rng.uniform(-2, 2, N)
    u, A = (x - offset) / scale, rng.normal(size=(M, N))
    S, y, normal = _touching(kind, rng, rows * rng.uniform(0.5, 2, M))
    held = rng.choice([-1, 0, 0, 1], N) * rng.uniform(0.5, 2, N)
    last = normal @ A + held
    data = {"offset": offset, "scale": scale, "rows": rows, "factor": factor, "A": A, "last": last}
    data |= {"b": y / rows - A @ u, "like": np.zeros((2, 2) if kind == "semidefinite" else M)}
    C = _box(x, held, np.where(rng.uniform(size=N) < 0.5, np.inf, 3 * scale))
    Q = {"set": S, "last": nl.Box(lower=factor * (last @ u + gap))}
    x0 = x + scale * rng.normal(size=N) * 10 ** rng.uniform(-6, 1)
    return Conflict(x0.astype(dtype), C, Q, ({k: np.asarray(v, dtype) for k, v in data.items()},))
