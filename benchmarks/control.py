"""Predictive control of a bicycle that passes three discs, beside CasADi with IPOPT."""

import time
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from timing import Comparison, Timed

import nlsfp_jax as nl

DT, WHEELBASE, TICKS, ROUNDS = 0.1, 2.5, 60, 5
DISCS = np.array([[10.0, 0.4, 1.5], [20.0, -0.8, 1.5], [30.0, 0.6, 1.5]])  # x, y and radius
LIMITS = np.array([np.inf] * 4 + [3.0, 0.5])  # on x, y, heading, speed, acceleration, steering


def advance(state: list, a: Any, steering: Any, lib: Any) -> list:
    def rates(s: list) -> list:
        return [s[3] * lib.cos(s[2]), s[3] * lib.sin(s[2]), s[3] * lib.tan(steering) / WHEELBASE, a]

    middle = [s + DT / 2 * rate for s, rate in zip(state, rates(state), strict=True)]
    return [s + DT * rate for s, rate in zip(state, rates(middle), strict=True)]


def parts(plan: Any, before: Any, lib: Any) -> tuple[Any, list, list]:
    """The cost of each stage, its defects and its clearances. A row of `plan` is a stage."""
    x, y, heading, v, a, steering = (plan[:, k] for k in range(6))
    onward = advance([before[:, k] for k in range(4)], a, steering, lib)
    defects = [new - s for new, s in zip((x, y, heading, v), onward, strict=True)]
    clearances = [(x - p) ** 2 + (y - q) ** 2 - r**2 for p, q, r in DISCS]
    return y**2 + (v - 6) ** 2 + 0.1 * a**2 + 5 * steering**2, defects, clearances


@jax.jit
def ours(guess: jax.Array, multipliers: tuple, now: jax.Array) -> nl.Solution:
    def of(plan: jax.Array) -> tuple:
        return parts(plan, jnp.concatenate([now[None], plan[:-1, :4]]), jnp)

    C, Q = nl.Box(-LIMITS, LIMITS), (nl.Point(0), nl.NonNegative())
    cost, F = lambda plan: of(plan)[0].sum(), lambda plan: of(plan)[1:]
    return nl.minimize(cost, F, guess, C, Q, multipliers=multipliers)


def ipopt(horizon: int) -> Callable:
    flat, now = casadi.SX.sym("plan", 6 * horizon), casadi.SX.sym("now", 4)
    plan = flat.reshape((6, horizon)).T
    cost, defects, clearances = parts(plan, casadi.vertcat(now.T, plan[:-1, :4]), casadi)
    nlp = {"x": flat, "p": now, "f": casadi.sum1(cost), "g": casadi.vertcat(*defects, *clearances)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver, limits = casadi.nlpsol("control", "ipopt", nlp, quiet), np.tile(LIMITS, horizon)
    ceiling = np.repeat([0, np.inf], [4 * horizon, 3 * horizon])

    def solve(guess: np.ndarray, now: np.ndarray) -> np.ndarray:
        found = solver(x0=guess.ravel(), p=now, lbx=-limits, ubx=limits, lbg=0, ubg=ceiling)
        return np.array(found["x"]).reshape(guess.shape)

    return solve


def drive(solve: Callable, horizon: int, seed: int) -> tuple[np.ndarray, float]:
    """The seconds of each tick, and the cost of the whole drive."""
    now = np.array([0, 0, 0, 4.0]) + 0.2 * seed * np.random.default_rng(seed).uniform(-1, 1, 4)
    plan, seconds, total = np.tile(np.r_[now, 0, 0], (horizon, 1)), [], 0.0
    for _ in range(TICKS):
        began = time.perf_counter()
        plan = solve(plan, now)
        seconds.append(time.perf_counter() - began)
        cost, defects, clearances = parts(plan, np.r_[now[None], plan[:-1, :4]], np)
        assert np.abs(defects).max() < 1e-6 and np.min(clearances) > -1e-6
        now, plan, total = plan[0, :4], np.r_[plan[1:], plan[-1:]], total + cost[0]
    return np.array(seconds), total


def control(horizon: int = 30, seed: int = 0) -> Comparison:
    solutions = []

    def solve(guess: np.ndarray, now: np.ndarray) -> np.ndarray:
        warm = tuple([np.zeros(horizon)] * count for count in (4, len(DISCS)))
        if len(solutions) % TICKS:
            warm = jax.tree.map(
                lambda a: np.r_[a[1:], a[-1:]], jax.device_get(solutions[-1].multipliers)
            )
        solutions.append(ours(guess, warm, now))
        return np.asarray(solutions[-1].x)

    first, peer = drive(solve, horizon, seed)[0][0], ipopt(horizon)
    rounds = [[drive(s, horizon, seed) for s in (solve, peer)] for _ in range(ROUNDS)]
    mine, other = np.median([[seconds for seconds, _ in both] for both in rounds], axis=0)
    cost, its = (total for _, total in rounds[0])
    worst = max(solutions, key=lambda sol: (not sol.success, int(sol.steps)))
    note = f"worst ticks {mine.max():.3f} and {other.max():.3f}; costs {cost:.2f} and {its:.2f}"
    return Comparison(Timed(worst, first, mine.mean()), Timed(None, 0, other.mean()), "IPOPT", note)
