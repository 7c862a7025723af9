"""Random problems whose answers, and the derivatives of those, are known.

Each is well conditioned in a variable u. The solver sees it disguised: x = offset + scale·u, with a
factor on each output and on the objective, and a constant added to that. All of this is data, so a
family compiles once. A parameter t, which is zero, moves the answer.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nlsfp_jax as nl

DISGUISES = ("plain", "units", "offsets", "both")
STARTS = ("near", "far", "zero", "answer")
# The decades that the factors span on either side of 1, and that the offsets reach.
DECADES = {"float64": (4, 9), "float32": (2, 3)}
MATRIX_FREE, ANDERSON = nl.TrustRegion(matrix_free=True), nl.Anderson()


class Planted(NamedTuple):
    data: dict[str, Any]  # for the solver
    slope: np.ndarray | None  # du/dt, if the answer is unique


@dataclasses.dataclass(frozen=True)
class Family:
    """`plant(rng, u, data)` makes u the answer, and `solve(x0, data, t)` looks for it."""

    n: int
    m: int
    plant: Callable[..., Planted]
    solve: Callable[..., nl.Solution]
    status: nl.Status = nl.Status.FEASIBLE
    one_scale: bool = False  # for all variables, which keeps a ball round
    one_factor: bool = False  # for all outputs
    gap: Callable[..., float] | None = None  # how wrong u is, if the answer is not unique
    cost: int = 1  # A run takes this many times fewer of its cases.


class Case(NamedTuple):
    x0: np.ndarray
    data: dict[str, np.ndarray]
    u: np.ndarray
    slope: np.ndarray | None
    label: str


def draw(family: Family, dtype: str, seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number])
    disguise, start = DISGUISES[number % 4], STARTS[number // 4 % 4]
    span, reach = DECADES[dtype]
    span *= disguise in ("units", "both")

    def rounded(value: Any) -> np.ndarray:
        return np.asarray(value, dtype).astype(float)

    def factors(count: int, same: bool) -> np.ndarray:
        return rounded(np.resize(10 ** rng.uniform(-span, span, 1 if same else count), count))

    shifted = disguise in ("offsets", "both")
    offsets = shifted * rng.choice([-1, 0, 1, 1], family.n + 1) * 10 ** rng.uniform(0, reach)
    offsets = rounded(offsets * 10 ** (-reach * rng.uniform(size=family.n + 1) ** 3))
    offset, scale = offsets[1:], factors(family.n, family.one_scale)
    x = rounded(offset + scale * rng.uniform(-2, 2, family.n))
    u = (x - offset) / scale
    data = {"offset": offset, "scale": scale, "x": x, "constant": offsets[0]}
    data |= {"rows": factors(family.m, family.one_factor), "factor": factors(1, True)[0]}
    more, slope = family.plant(rng, u, data)
    away = scale * rng.normal(size=family.n)
    x0 = {"near": x + 0.1 * away, "far": x + 10 * away, "zero": 0 * x, "answer": x}[start]
    data = {name: np.asarray(value, dtype) for name, value in (data | more).items()}
    return Case(x0.astype(dtype), data, u, slope, f"{disguise}, {start}")


def plain(x: Any, d: dict) -> Any:
    return (x - d["offset"]) / d["scale"]


def bend(u: Any, xp: Any = jnp) -> Any:
    """A monotone nonlinearity that grows slowly, since zero may be very far from the answer."""
    return 0.5 * xp.tanh(u) + 0.3 * xp.sqrt(1 + u * u)


def bend_slope(u: np.ndarray) -> np.ndarray:
    return 0.5 / np.cosh(u) ** 2 + 0.3 * u / np.sqrt(1 + u * u)


def orthogonal(rng: Any, n: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def conditioned(rng: Any, m: int, n: int) -> np.ndarray:
    """Its singular values lie between 0.5 and 2."""
    k = min(m, n)
    return orthogonal(rng, m)[:, :k] * rng.uniform(0.5, 2, k) @ orthogonal(rng, n)[:k]


def monotone(rng: Any, n: int) -> np.ndarray:
    A, B = conditioned(rng, n, n), rng.normal(size=(n, n)) / n**0.5
    return 0.5 * np.eye(n) + A.T @ A + B - B.T


def walls(rng: Any, at: np.ndarray, unit: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Bounds that touch `at` from below where `sides` is −1, above where 1, and both where 2."""
    room = unit * np.where(rng.uniform(size=(2, at.size)) < 0.3, np.inf, rng.uniform(1, 5, at.size))
    touching = np.stack([(sides == -1) | (sides == 2), (sides == 1) | (sides == 2)])
    return at + np.array([[-1], [1]]) * np.where(touching, 0, room)


# Equations: mix·(Mu + bend(u) − b − t·c) + gap = 0.


def plant_root(rng: Any, u: np.ndarray, d: dict) -> Planted:
    n, m = u.size, d["rows"].size
    M, c = monotone(rng, n), rng.normal(size=n)
    mix = np.vstack([np.eye(n), rng.normal(size=(m - n, n))])
    data = {"M": M, "b": M @ u + bend(u, np), "c": c, "mix": mix, "gap": np.zeros(m)}
    data["C"] = walls(rng, d["x"], d["scale"], np.zeros(n))
    if rng.uniform() < 0.5:
        data["C"] = np.outer([-np.inf, np.inf], np.ones(n))
    return Planted(data, np.linalg.solve(M + np.diag(bend_slope(u)), c))


def plant_conflict(rng: Any, u: np.ndarray, d: dict) -> Planted:
    data = plant_root(rng, u, d).data
    data["mix"][-1], data["gap"][-1] = data["mix"][0], rng.uniform(1, 3)
    return Planted(data, None)


def plant_fit(rng: Any, u: np.ndarray, d: dict) -> Planted:
    """A misfit that is orthogonal to the range of `mix` leaves the answer where it is."""
    data, slope = plant_root(rng, u, d)
    data["gap"] = 2 * np.linalg.svd(data["mix"])[0][:, -1]
    return Planted(data, slope)


def equations(x: Any, d: dict, t: Any) -> Any:
    u = plain(x, d)
    return d["rows"] * (d["mix"] @ (d["M"] @ u + bend(u) - d["b"] - t * d["c"]) + d["gap"])


def least_squares(x0: Any, d: dict, t: Any) -> nl.Solution:
    return nl.fit(equations, x0, nl.Box(*d["C"]), args=(d, t))


def root(method: Any = None) -> Callable:
    return lambda x0, d, t: nl.solve(equations, x0, nl.Box(*d["C"]), args=(d, t), method=method)


def plant_fixed_point(rng: Any, u: np.ndarray, d: dict) -> Planted:
    """The map contracts by between 0.1 and 0.95."""
    G, c = rng.uniform(0.1, 0.95) / 1.6 * conditioned(rng, u.size, u.size), rng.normal(size=u.size)
    data = {"G": G, "b": u - G @ bend(u, np), "c": c}
    data["C"] = walls(rng, d["x"], d["scale"], np.zeros(u.size))
    return Planted(data, np.linalg.solve(np.eye(u.size) - G * bend_slope(u), c))


def fixed_point(x0: Any, d: dict, t: Any, method: Any = ANDERSON) -> nl.Solution:
    def F(x: Any) -> Any:
        return d["scale"] * (d["G"] @ bend(plain(x, d)) + d["b"] + t * d["c"] - plain(x, d))

    return nl.solve(F, x0, nl.Box(*d["C"]), method=method)


def root_in_a_ball(x0: Any, d: dict, t: Any) -> nl.Solution:
    return nl.solve(equations, x0, nl.Ball(d["offset"], 5 * d["scale"][0]), args=(d, t))


def root_in_a_batch(x0: Any, d: dict, t: Any) -> nl.Solution:
    starts = jnp.stack([d["x"], x0])
    sol = nl.solve_batch(equations, starts, nl.Box(*d["C"]), args=(d, t), width=2)
    return dataclasses.replace(sol, x=sol.x[1], status=sol.status[1])


def root_by_multistart(x0: Any, d: dict, t: Any) -> nl.Solution:
    starts = jnp.stack([x0, x0 + d["scale"]])
    return nl.multistart(equations, starts, nl.Box(*d["C"]), args=(d, t), stop_at_first=True).best


def plant_expanded(rng: Any, u: np.ndarray, d: dict) -> Planted:
    """The disguise is multiplied out, so the terms of F are as large as the offsets."""
    M, c = conditioned(rng, u.size, u.size), rng.normal(size=u.size)
    A = d["rows"][:, None] * M / d["scale"]
    return Planted({"A": A, "b": A @ d["x"], "c": d["rows"] * c}, np.linalg.solve(M, c))


def expanded(x0: Any, d: dict, t: Any) -> nl.Solution:
    return nl.solve(lambda x: d["A"] @ x - d["b"] - t * d["c"], x0)


def band(u: Any, xp: Any = jnp) -> Any:
    return 3 * u - 1.3 * xp.roll(u, 1, 0) - 0.7 * xp.roll(u, -1, 0)


def plant_banded(rng: Any, u: np.ndarray, d: dict) -> Planted:
    c, J = rng.normal(size=u.size), band(np.eye(u.size), np) + np.diag(bend_slope(u))
    return Planted({"b": band(u, np) + bend(u, np), "c": c}, np.linalg.solve(J, c))


def banded(x0: Any, d: dict, t: Any) -> nl.Solution:
    def F(x: Any) -> Any:
        return d["rows"] * (band(plain(x, d)) + bend(plain(x, d)) - d["b"] - t * d["c"])

    return nl.solve(F, x0)


# Inequalities, which have many solutions.


def plant_inequalities(rng: Any, u: np.ndarray, d: dict) -> Planted:
    A = rng.normal(size=(d["rows"].size, u.size))
    Q = walls(rng, A @ u, np.full(len(A), 0.5), np.r_[2, np.zeros(len(A) - 1)])
    C = walls(rng, d["x"], d["scale"], np.zeros(u.size))
    return Planted({"A": A, "C": C, "Q": d["rows"] * Q}, None)


def inequalities(x0: Any, d: dict, t: Any) -> nl.Solution:
    def F(x: Any) -> Any:
        return d["rows"] * (d["A"] @ plain(x, d))

    return nl.solve(F, x0, nl.Box(*d["C"]), nl.Box(*d["Q"]))


def outside(u: np.ndarray, d: dict) -> float:
    y = d["A"] @ u
    return np.abs(y - np.clip(y, *(d["Q"] / d["rows"]))).max() / (1 + np.abs(u).max())


# Minima: ½vᵀHv + q·v + t·c·v for v = u − u*, over bounds on x and on Av + ½k‖v‖² − t·e.


def active_set(rng: Any, n: int, m: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sides of the variables and of the rows, and rows that keep the active ones apart."""
    rows = rng.integers(max(count - n + 1, 0), min(count, m) + 1)
    on_x, on_y = np.zeros(n, int), np.zeros(m, int)
    on_x[rng.permutation(n)[: count - rows]] = rng.choice([-1, 1], count - rows)
    on_y[rng.permutation(m)[:rows]] = rng.choice([-1, 1, 1, 2], rows)
    A = rng.normal(size=(m, n))
    A[np.ix_(on_y != 0, on_x == 0)] = conditioned(rng, rows, n - count + rows)
    return on_x, on_y, A


def forces(rng: Any, sides: np.ndarray) -> np.ndarray:
    signs = np.where(sides == 2, rng.choice([-1, 1], sides.size), sides)
    return signs * rng.uniform(0.5, 2, sides.size)


def kkt_slope(H: np.ndarray, G: np.ndarray, c: np.ndarray, e: np.ndarray) -> np.ndarray:
    K = np.block([[H, G.T], [G, np.zeros((len(G), len(G)))]])
    return np.linalg.solve(K, np.r_[-c, e])[: len(H)]


def plant_programme(
    rng: Any, u: np.ndarray, d: dict, H: np.ndarray, active: tuple, curved: bool
) -> Planted:
    (on_x, on_y, A), n, m = active, u.size, d["rows"].size
    held, multipliers = forces(rng, on_x), forces(rng, on_y)
    k, c, e = curved * (on_y == 1) * rng.uniform(0, 1, m), rng.normal(size=n), rng.normal(size=m)
    Q = d["rows"] * walls(rng, np.zeros(m), np.ones(m), on_y)
    Q[0, k > 0] = -np.inf
    data = {"u": u, "H": H, "A": A, "k": k, "q": -held - multipliers @ A, "c": c, "e": e, "Q": Q}
    data["C"] = walls(rng, d["x"], d["scale"], on_x)
    G = np.vstack([np.eye(n)[on_x != 0], A[on_y != 0]])
    moves = np.r_[np.zeros(np.count_nonzero(on_x)), e[on_y != 0]]
    return Planted(data, kkt_slope(H + k @ multipliers * np.eye(n), G, c, moves))


def plant_minimum(rng: Any, u: np.ndarray, d: dict) -> Planted:
    B, n = conditioned(rng, u.size, u.size), u.size
    active = active_set(rng, n, d["rows"].size, rng.integers(0, n + 1))
    return plant_programme(rng, u, d, B.T @ B, active, curved=True)


def plant_vertex(rng: Any, u: np.ndarray, d: dict) -> Planted:
    active = active_set(rng, u.size, d["rows"].size, u.size)
    return plant_programme(rng, u, d, np.zeros((u.size, u.size)), active, curved=False)


def plant_faint_curvature(rng: Any, u: np.ndarray, d: dict) -> Planted:
    """A linear programme with a slight ridge."""
    active, ridge = active_set(rng, u.size, d["rows"].size, u.size), 10 ** rng.uniform(-12, -2)
    return plant_programme(rng, u, d, ridge * np.eye(u.size), active, curved=False)


def plant_strong_bounds(rng: Any, u: np.ndarray, d: dict) -> Planted:
    """The forces of the bounds, and their changes, dwarf all others."""
    data, slope = plant_minimum(rng, u, d)
    (lower, upper), factor = data["C"] == d["x"], 10 ** rng.uniform(0, 9)
    data["q"] += factor * (1.0 * lower - upper)
    data["c"] *= np.where(lower | upper, factor, 1)
    return Planted(data, slope)


def plant_projection(rng: Any, u: np.ndarray, d: dict) -> Planted:
    active = active_set(rng, u.size, d["rows"].size, rng.integers(1, u.size + 1))
    return plant_programme(rng, u, d, np.eye(u.size), active, curved=True)


def objective(x: Any, d: dict, t: Any) -> Any:
    v = plain(x, d) - d["u"]
    return d["factor"] * v @ (d["H"] @ v / 2 + d["q"] + t * d["c"]) + d["constant"]


def constraints(x: Any, d: dict, t: Any) -> Any:
    v = plain(x, d) - d["u"]
    return d["rows"] * (d["A"] @ v + d["k"] * (v @ v) / 2 - t * d["e"])


def minimum(method: Any = None) -> Callable:
    return lambda x0, d, t: nl.minimize(
        objective, constraints, x0, nl.Box(*d["C"]), nl.Box(*d["Q"]), args=(d, t), method=method
    )


def projection(x0: Any, d: dict, t: Any) -> nl.Solution:
    z = d["x"] - d["scale"] * (d["q"] + t * d["c"])
    return nl.nearest(constraints, z, nl.Box(*d["C"]), nl.Box(*d["Q"]), x0=x0, args=(d, t))


def plant_polyhedron(rng: Any, u: np.ndarray, d: dict, equations: int = 0) -> Planted:
    on_y = rng.permutation(np.r_[1, rng.choice([-1, 0, 1, 2], d["rows"].size - 1 - equations)])
    on_y = np.r_[on_y, np.full(equations, 2)]
    active = (np.zeros(u.size, int), on_y, conditioned(rng, on_y.size, u.size))
    return plant_programme(rng, u, d, np.eye(u.size), active, curved=False)


def projection_onto_a_polyhedron(x0: Any, d: dict, t: Any) -> nl.Solution:
    def F(x: Any) -> Any:
        return d["rows"] * (d["A"] @ (plain(x, d) - d["u"]) - t * d["e"])

    return nl.nearest(F, d["x"] - d["scale"] * (d["q"] + t * d["c"]), Q=nl.Box(*d["Q"]), x0=x0)


def projections_under_shared_rows(x0: Any, d: dict, t: Any) -> nl.Solution:
    """The last two rows are a `Point`."""

    def F(x: Any, t: Any) -> Any:
        y = d["rows"] * (d["A"] @ (plain(x, d) - d["u"]) - t * d["e"])
        return y[:-2], y[-2:]

    def lane(t: Any) -> nl.Solution:
        z, Q = d["x"] - d["scale"] * (d["q"] + t * d["c"]), (nl.Box(*d["Q"][:, :-2]), nl.Point(0))
        return nl.nearest(F, z, Q=Q, x0=x0, args=(t,))

    sol = jax.vmap(lane)(jnp.stack([t, t + 1]))
    return dataclasses.replace(sol, x=sol.x[0], status=sol.status[0])


def plant_chain(rng: Any, u: np.ndarray, d: dict) -> Planted:
    """Each row joins three neighbours, of which the first is never on a bound."""
    n, m = u.size, d["rows"].size
    on_x = rng.choice([-1, 0, 0, 1], n) * (np.arange(n) % 3 > 0)
    weights, B = rng.uniform(0.5, 1.5, n), band(np.eye(n), np) / 3
    A = np.kron(np.eye(m), np.ones(3)) * weights
    active = (on_x, rng.choice([-1, 0, 1, 2], m), A)
    data, slope = plant_programme(rng, u, d, B.T @ B, active, curved=False)
    return Planted({k: v for k, v in data.items() if k not in "HA"} | {"w": weights}, slope)


def chain(x0: Any, d: dict, t: Any) -> nl.Solution:
    def cost(x: Any) -> Any:
        v = plain(x, d) - d["u"]
        return d["factor"] * (jnp.sum(band(v) ** 2) / 18 + v @ (d["q"] + t * d["c"]))

    def F(x: Any) -> Any:
        return d["rows"] * ((d["w"] * (plain(x, d) - d["u"])).reshape(-1, 3).sum(1) - t * d["e"])

    return nl.minimize(cost, F, x0, nl.Box(*d["C"]), nl.Box(*d["Q"]))


# Sets that are not boxes.


def plant_on_a_sphere(rng: Any, u: np.ndarray, d: dict, H: Any = None) -> Planted:
    """The answer lies on a ball of radius 2."""
    n, c, B = u.size, rng.normal(size=u.size), conditioned(rng, u.size, u.size)
    H, force = B.T @ B if H is None else H, rng.uniform(0.5, 2)
    normal = 2 * orthogonal(rng, n)[0]
    centre = d["x"] - d["scale"] * normal
    data = {"u": u, "H": H, "q": -force * normal, "c": c, "centre": centre, "normal": normal}
    return Planted(data, kkt_slope(H + force * np.eye(n), normal[None], c, np.zeros(1)))


def plant_faintly_on_a_sphere(rng: Any, u: np.ndarray, d: dict) -> Planted:
    """Nearly all the curvature is the sphere's."""
    return plant_on_a_sphere(rng, u, d, 10 ** rng.uniform(-12, -2) * np.eye(u.size))


def ball(d: dict) -> Any:
    return nl.Ball(d["centre"], d["scale"][0] * jnp.linalg.norm(d["normal"]))


def minimum_in_a_ball(x0: Any, d: dict, t: Any) -> nl.Solution:
    return nl.minimize(objective, None, x0, ball(d), args=(d, t))


def plant_pressed_either_way(rng: Any, u: np.ndarray, d: dict) -> Planted:
    """With an isotropic Hessian, a sphere has one local minimum for either sign of the force."""
    data, force = plant_on_a_sphere(rng, u, d, np.eye(u.size)).data, rng.uniform(-0.8, 2)
    data["q"], curvature = -force * data["normal"], (1 + force) * np.eye(u.size)
    return Planted(data, kkt_slope(curvature, data["normal"][None], data["c"], np.zeros(1)))


def minimum_on_a_sphere(x0: Any, d: dict, t: Any) -> nl.Solution:
    return nl.minimize(objective, None, x0, nl.Sphere(d["centre"], ball(d).radius), args=(d, t))


def fit_in_a_ball(x0: Any, d: dict, t: Any) -> nl.Solution:
    """The same quadratic, as a sum of squares."""
    L = jnp.linalg.cholesky(d["H"])
    misfit = jnp.linalg.solve(L, d["q"] + t * d["c"])
    return nl.fit(lambda x: d["rows"] * ((plain(x, d) - d["u"]) @ L + misfit), x0, ball(d))


def minimum_in_a_cone(x0: Any, d: dict, t: Any) -> nl.Solution:
    """The same ball, as a section of a cone."""

    def F(x: Any, d: dict, t: Any) -> Any:
        ray = plain(x, d) - d["u"] + d["normal"]
        return d["rows"] * jnp.append(ray, jnp.linalg.norm(d["normal"]))

    return nl.minimize(objective, F, x0, Q=nl.SecondOrderCone(), args=(d, t))


# Variational inequalities, with the operator Hv + q + t·c.


def plant_complementarity(rng: Any, u: np.ndarray, d: dict) -> Planted:
    sides, H, c = rng.choice([-1, 0, 0, 1], u.size), monotone(rng, u.size), rng.normal(size=u.size)
    C, G = walls(rng, d["x"], d["scale"], sides), np.eye(u.size)[sides != 0]
    data = {"u": u, "H": H, "q": -forces(rng, sides), "c": c, "C": C}
    return Planted(data, kkt_slope(H, G, c, np.zeros(len(G))))


def plant_inequality_on_a_sphere(rng: Any, u: np.ndarray, d: dict) -> Planted:
    return plant_on_a_sphere(rng, u, d, monotone(rng, u.size))


def operator(x: Any, d: dict, t: Any) -> Any:
    return d["rows"] * (d["H"] @ (plain(x, d) - d["u"]) + d["q"] + t * d["c"])


def complementarity(x0: Any, d: dict, t: Any) -> nl.Solution:
    return nl.solve_split_vi(None, x0, nl.Box(*d["C"]), f=operator, args=(d, t))


def inequality_in_a_ball(x0: Any, d: dict, t: Any) -> nl.Solution:
    return nl.solve_split_vi(None, x0, ball(d), f=operator, args=(d, t))


STATIONARY = nl.Status.STATIONARY
ROUND = {"one_scale": True, "one_factor": True}
FAMILIES = {
    "root": Family(4, 4, plant_root, root()),
    "root, 12 unknowns": Family(12, 12, plant_root, root()),
    "root, 30 unknowns": Family(30, 30, plant_root, root(), cost=2),
    "root, redundant": Family(3, 5, plant_root, root()),
    "root, multiplied out": Family(4, 4, plant_expanded, expanded),
    "root in a ball": Family(4, 4, plant_root, root_in_a_ball, one_scale=True),
    "root, solve_batch": Family(3, 3, plant_root, root_in_a_batch),
    "root, multistart": Family(2, 2, plant_root, root_by_multistart),
    "root, sparse": Family(240, 240, plant_banded, banded, cost=5),
    "root, matrix-free": Family(520, 520, plant_root, root(), cost=20),
    "fixed point": Family(4, 4, plant_fixed_point, fixed_point),
    "fixed point, 24 unknowns": Family(24, 24, plant_fixed_point, fixed_point),
    "fixed point, on the defaults": Family(
        80, 80, plant_fixed_point, functools.partial(fixed_point, method=None), cost=4
    ),
    "conflict": Family(3, 4, plant_conflict, root(), STATIONARY, gap=lambda u, d: 0),
    "fit": Family(3, 5, plant_fit, root(), STATIONARY, one_factor=True),
    "fit, by fit": Family(3, 5, plant_fit, least_squares, one_factor=True),
    "fit in a ball": Family(4, 4, plant_on_a_sphere, fit_in_a_ball, **ROUND),
    "minimum on a sphere": Family(4, 1, plant_pressed_either_way, minimum_on_a_sphere, **ROUND),
    "inequalities": Family(4, 7, plant_inequalities, inequalities, gap=outside),
    "minimum": Family(5, 4, plant_minimum, minimum()),
    "minimum, matrix-free": Family(5, 4, plant_minimum, minimum(MATRIX_FREE), cost=2),
    "minimum, strong bounds": Family(4, 6, plant_strong_bounds, minimum()),
    "minimum, sparse": Family(210, 70, plant_chain, chain, cost=10),
    "minimum in a ball": Family(4, 1, plant_on_a_sphere, minimum_in_a_ball, **ROUND),
    "minimum in a ball, nearly linear": Family(
        4, 1, plant_faintly_on_a_sphere, minimum_in_a_ball, **ROUND
    ),
    "minimum in a cone": Family(4, 5, plant_on_a_sphere, minimum_in_a_cone, **ROUND),
    "linear programme": Family(4, 6, plant_vertex, minimum()),
    "linear programme, with a ridge": Family(4, 6, plant_faint_curvature, minimum()),
    "projection": Family(5, 4, plant_projection, projection, one_scale=True),
    "projection, linear rows": Family(
        6, 5, plant_polyhedron, projection_onto_a_polyhedron, one_scale=True
    ),
    "projection, shared rows": Family(
        6,
        5,
        functools.partial(plant_polyhedron, equations=2),
        projections_under_shared_rows,
        one_scale=True,
    ),
    "complementarity": Family(4, 4, plant_complementarity, complementarity),
    "inequality in a ball": Family(
        4, 4, plant_inequality_on_a_sphere, inequality_in_a_ball, **ROUND
    ),
}
