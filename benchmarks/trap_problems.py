"""Random problems that are built to draw a wrong verdict or a wrong derivative.

`plant(rng, dtype)` gives the data of a case. It holds the start "x0" and the bounds "C", which are
infinite in about half of the cases. All parameters are data, so a family compiles once.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from planted_problems import orthogonal


class Kind(enum.Enum):
    NO_ROOT = "no root"
    NOISY = "a root of an F that loses digits"
    ILL_CONDITIONED = "ill conditioned"
    STATIONARY = "stationary, and no minimum"


@dataclasses.dataclass(frozen=True)
class Trap:
    """F(x, d) = 0, or with an `objective`, F(x, d) <= 0. d["t"] is zero, and moves the answer."""

    kind: Kind
    plant: Callable[..., dict[str, Any]]
    F: Callable | None
    objective: Callable | None = None
    is_fit: bool = False
    cost: int = 1  # A run takes this many times fewer of its cases.


def decades(rng: Any, low: float, high: float, size: Any = None) -> Any:
    return 10 ** rng.uniform(low, high, size)


def started(rng: Any, x0: Any, centre: Any, room: Any, **data: Any) -> dict[str, Any]:
    x0 = np.atleast_1d(x0)
    room = room * rng.uniform(1, 3, (2, x0.size)) if rng.uniform() < 0.5 else np.inf
    C = centre + np.array([[-1], [1]]) * room + 0 * x0
    return data | {"x0": np.clip(x0, *C), "C": C, "t": 0.0}


# No root.


def plant_wave(rng: Any, dtype: str) -> dict[str, Any]:
    rate, gap = decades(rng, -1, 2), decades(rng, -2, 0.5)
    x0 = rng.normal() * decades(rng, 0, 2)
    return started(rng, x0, 0, 100, rate=rate, level=1 + gap, size=decades(rng, -3, 3))


def wave(x: Any, d: dict) -> Any:
    return d["size"] * (jnp.cos(d["rate"] * x) - d["level"])


def chirp(x: Any, d: dict) -> Any:
    return d["size"] * (jnp.sin(d["rate"] * x * x) + d["level"])


def sawtooth(x: Any, d: dict) -> Any:
    return d["size"] * (jnp.mod(d["rate"] * x, 1.0) + d["level"] - 1)


def plant_arm(rng: Any, dtype: str) -> dict[str, Any]:
    links, angle = rng.uniform(0.5, 1.5, 3), rng.uniform(0, 2 * np.pi)
    target = links.sum() * (1 + decades(rng, -2, 0)) * np.array([np.cos(angle), np.sin(angle)])
    x0 = rng.normal(size=3) * decades(rng, 0, 1 if rng.uniform() < 0.8 else 17)
    return started(rng, x0, 0, 3, links=links, target=target)


def arm(x: Any, d: dict) -> Any:
    angles = jnp.cumsum(x)
    return jnp.stack([d["links"] @ jnp.cos(angles), d["links"] @ jnp.sin(angles)]) - d["target"]


def plant_stairs(rng: Any, dtype: str) -> dict[str, Any]:
    """The level lies within a riser."""
    tread, slope, k = decades(rng, -2, 0), decades(rng, -3, 0.5), rng.integers(-50, 50)
    level = tread * (k * (1 + slope) - rng.uniform(0.2, 0.8))
    return started(rng, 3 * rng.normal(), 0, 100, tread=tread, slope=slope, level=level)


def stairs(x: Any, d: dict) -> Any:
    return d["tread"] * jnp.floor(x / d["tread"]) + d["slope"] * x - d["level"]


def plant_table(rng: Any, dtype: str) -> dict[str, Any]:
    table = decades(rng, -1, 1) * rng.uniform(1, 3, 64)
    small = table.min() * decades(rng, -3, -0.3)
    return started(rng, 9 * rng.normal(), 0, 30, table=table, small=small, rate=decades(rng, 0, 2))


def looked_up(x: Any, d: dict) -> Any:
    place = jnp.mod(jnp.floor(d["rate"] * x), 64).astype(jnp.int32)
    return d["table"][place] + d["small"] * jnp.sin(x)


# Roots of functions that lose digits. "x" is the root, and "error" what the loss may move it by.


def plant_difference(rng: Any, dtype: str) -> dict[str, Any]:
    eps, x, M = np.finfo(dtype).eps, rng.uniform(-2, 2, 3), orthogonal(rng, 3)
    large = decades(rng, 1, np.log10(1e-4 / eps), 3)
    data = {"M": M, "large": large, "back": large, "b": M @ (x + 0.3 * np.sin(x))}
    return started(rng, rng.normal(size=3), x, 1, x=x, error=64 * eps * large.max(), **data)


def difference(x: Any, d: dict) -> Any:
    return (d["M"] @ (x + 0.3 * jnp.sin(x)) + d["large"]) - d["back"] - d["b"]


def plant_polynomial(rng: Any, dtype: str) -> dict[str, Any]:
    """Its roots are about 1 apart, and far from zero."""
    roots = decades(rng, 0, 0.5 if dtype == "float32" else 2) + np.cumsum(rng.uniform(1, 1.3, 4))
    x, p = roots[-1], np.poly(roots)
    error = 64 * np.finfo(dtype).eps * np.polyval(np.abs(p), x) / np.polyval(np.polyder(p), x)
    return started(rng, x + rng.uniform(0, 2), x + 0.8, 1, p=p, x=x, error=error)


def polynomial(x: Any, d: dict) -> Any:
    return sum(d["p"][k] * x ** (4 - k) for k in range(5))


def plant_versine(rng: Any, dtype: str) -> dict[str, Any]:
    eps = np.finfo(dtype).eps
    x = decades(rng, np.log10(1e4 * eps) / 2, -0.5)
    level = 2 * np.sin(x / 2) ** 2
    return started(rng, rng.uniform(0.3, 1), 0, 1, level=level, x=x, error=64 * eps / x)


def versine(x: Any, d: dict) -> Any:
    return 1 - jnp.cos(x) - d["level"]


# Ill-conditioned problems. "x" and "slope" are the answer and its derivative in t, for the data as
# rounded. "error" and "slope_error" are those of a plain QR in the same precision.


def by_qr(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    Q, R = scipy.linalg.qr(A, mode="economic")
    return scipy.linalg.solve_triangular(R, Q.T @ B)


def exactly(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's method in extended precision."""
    n, W = A.shape[1], np.c_[A, B].astype(np.longdouble)
    R = np.zeros((n, W.shape[1]), np.longdouble)
    for k in range(n):
        R[k] = W[:, k] @ W / (W[:, k] @ W[:, k])
        W = W - np.outer(W[:, k], R[k])
    for k in reversed(range(n)):
        R[:k] -= np.outer(R[:k, k], R[k])
    return R[:, n:].astype(float)


def with_reference(rng: Any, dtype: str, A: Any, b: Any, c: Any, n: int) -> dict[str, Any]:
    """For Az = b + t·c, where x is the first n entries of z.

    One QR may be lucky, so its error is the worst over a few orders of the rows and columns.
    """
    A, B = A.astype(dtype), np.c_[b, c].astype(dtype)
    exact, errors = exactly(A, B), []
    for _ in range(8):
        rows, columns = map(rng.permutation, A.shape)
        found = by_qr(A[np.ix_(rows, columns)], B[rows])[np.argsort(columns)]
        errors.append(np.abs(found - exact)[:n].max(0))
    (x, slope), (error, slope_error) = exact[:n].T, np.max(errors, 0)
    reference = {"x": x, "slope": slope, "error": error, "slope_error": slope_error}
    return started(rng, rng.normal(size=n), x, 3 + np.abs(x).max(), **reference)


def spectrum(rng: Any, dtype: str, n: int, power: float = 1) -> np.ndarray:
    """Its condition is up to that which leaves two digits, to this `power`."""
    return np.geomspace(1, decades(rng, power * np.log10(100 * np.finfo(dtype).eps), -1), n)


def plant_system(rng: Any, dtype: str, m: int, n: int) -> dict[str, Any]:
    """If m > n it has a misfit, which is small enough to leave QR its two digits."""
    s, U, V = spectrum(rng, dtype, n), orthogonal(rng, m), orthogonal(rng, n)
    A, c = U[:, :n] * s @ V, rng.normal(size=m)
    misfit = min(s[-1] ** 2 / (100 * np.finfo(dtype).eps), 1)
    misfit = max(misfit, 1e3 * np.finfo(dtype).eps)
    b = A @ rng.normal(size=n) + misfit * U[:, n:] @ rng.normal(size=m - n)
    return with_reference(rng, dtype, A, b, c, n) | {"A": A, "b": b, "c": c}


def linear(x: Any, d: dict) -> Any:
    return d["A"] @ x - d["b"] - d["t"] * d["c"]


def plant_valley(rng: Any, dtype: str) -> dict[str, Any]:
    """A quadratic in 6 unknowns, under 2 inequalities that are active."""
    V, G, x = orthogonal(rng, 6), rng.normal(size=(2, 6)), rng.normal(size=6)
    H = V * np.r_[rng.uniform(0.5, 1, 2), spectrum(rng, dtype, 4)] @ V.T
    G, H = (V[:, :2].T + 1e-3 * G * rng.integers(2)), (H + H.T) / 2
    K, c = np.block([[H, G.T], [G, np.zeros((2, 2))]]), rng.normal(size=6)
    b = K @ np.r_[x, rng.uniform(0.5, 2, 2)]
    data = {"H": H, "G": G, "q": b[:6], "h": b[6:], "c": c}
    return with_reference(rng, dtype, K, b, np.r_[c, 0, 0], 6) | data


def valley(x: Any, d: dict) -> Any:
    return x @ (d["H"] @ x / 2 - d["q"] - d["t"] * d["c"])


def rows(x: Any, d: dict) -> Any:
    return d["G"] @ x - d["h"]


# Stationary points that are no minima. No minimum has an objective above "least".


def plant_inflection(rng: Any, dtype: str) -> dict[str, Any]:
    scale, size = decades(rng, -1, 1, 2), decades(rng, -2, 2)
    origin = rng.integers(2) * rng.normal(size=2)
    x0 = origin + scale * np.array([-rng.integers(2) * rng.uniform(0.5, 2), rng.normal()])
    data = {"origin": origin, "scale": scale, "size": size, "least": -0.999 * size}
    return started(rng, x0, origin, 3 * scale, **data)


def inflection(x: Any, d: dict) -> Any:
    u, v = (x - d["origin"]) / d["scale"]
    return d["size"] * (3 * u**4 - 4 * u**3 + v * v)


def plant_product(rng: Any, dtype: str, n: int) -> dict[str, Any]:
    prices, budget = decades(rng, -0.5, 0.5, n), decades(rng, -0.5, 1.5)
    best = budget / n / prices
    data = started(rng, np.zeros(n), 0, 2 * best, prices=prices, budget=budget)
    data["C"][0] = 0
    return data | {"least": -0.999 * best.prod()}


def product(x: Any, d: dict) -> Any:
    return -jnp.prod(x)


def spent(x: Any, d: dict) -> Any:
    return d["prices"] @ x - d["budget"]


def plant_saddle(rng: Any, dtype: str) -> dict[str, Any]:
    """The start lies in a plane of symmetry, which descent never leaves."""
    width, x0 = decades(rng, -1, 1), np.r_[rng.normal(size=3), 0.0]
    return started(rng, x0, 0, 2 * width + 2, width=width, least=1e-3)


def double_well(x: Any, d: dict) -> Any:
    return ((x[3] / d["width"]) ** 2 - 1) ** 2 + jnp.sum((x[:3] - x[3] ** 2 / d["width"] ** 2) ** 2)


def plant_on_a_circle(rng: Any, dtype: str) -> dict[str, Any]:
    """The point outside an ellipse that is nearest to its centre, from along its long axis."""
    axes = decades(rng, -1, 1) * np.array([rng.uniform(1.2, 3), 1])
    x0 = axes * np.array([rng.uniform(1, 2), 0])
    return started(rng, x0, 0, 2 * axes, axes=axes, least=1.001 * axes[1] ** 2)


def outside_an_ellipse(x: Any, d: dict) -> Any:
    return 1 - jnp.sum((x / d["axes"]) ** 2)


def plant_rod(rng: Any, dtype: str) -> dict[str, Any]:
    """Past a load of π² the straight rod is a saddle. Half a sine wave bounds the least energy."""
    load, t = rng.uniform(12, 38), np.arange(1, 301) / 301
    shapes = np.linspace(0, 3, 61)[:, None] * np.sin(np.pi * t)
    least = min(rod(shape, {"load": load}, np) for shape in shapes)
    return started(rng, np.zeros(300), 0, 4, load=load, least=least + 1e-3)


def rod(x: Any, d: dict, xp: Any = jnp) -> Any:
    parts = x.size + 1
    return parts / 2 * xp.sum(xp.diff(xp.pad(x, 1)) ** 2) + d["load"] / parts * xp.sum(xp.cos(x))


def sized(plant: Callable, *sizes: int) -> Callable:
    return lambda rng, dtype: plant(rng, dtype, *sizes)


no_root = functools.partial(Trap, Kind.NO_ROOT)
noisy = functools.partial(Trap, Kind.NOISY)
ill = functools.partial(Trap, Kind.ILL_CONDITIONED)
stationary = functools.partial(Trap, Kind.STATIONARY)
TRAPS = {
    "wave": no_root(plant_wave, wave),
    "chirp": no_root(plant_wave, chirp),
    "sawtooth": no_root(plant_wave, sawtooth),
    "arm": no_root(plant_arm, arm),
    "stairs": no_root(plant_stairs, stairs),
    "table": no_root(plant_table, looked_up),
    "difference": noisy(plant_difference, difference),
    "polynomial": noisy(plant_polynomial, polynomial),
    "versine": noisy(plant_versine, versine),
    "root": ill(sized(plant_system, 6, 6), linear),
    "fit": ill(sized(plant_system, 12, 5), linear, is_fit=True),
    "valley": ill(plant_valley, rows, valley),
    "inflection": stationary(plant_inflection, None, inflection),
    "product": stationary(sized(plant_product, 4), spent, product),
    "double well": stationary(plant_saddle, None, double_well),
    "ellipse": stationary(plant_on_a_circle, outside_an_ellipse, lambda x, d: x @ x),
    "rod": stationary(plant_rod, None, rod, cost=20),
}
