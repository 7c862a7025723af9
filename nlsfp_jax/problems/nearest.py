"""`nearest`: the feasible point nearest to z, as a differentiable layer.

The one engine does all three stages. It finds a feasible point; it minimises an augmented
Lagrangian, which is the proximity function of x ↦ (x, F(x) + shift) and {z} × Q, to get near a
local minimum of the distance; and it solves the KKT equations from there.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.core.attach import Push, Rule, attach
from nlsfp_jax.core.checks import suggests_keywords
from nlsfp_jax.core.control import select, while_loop
from nlsfp_jax.core.layout import Layout, PyTree
from nlsfp_jax.core.numerics import divide, largest, norm
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.pseudo import root_tangent
from nlsfp_jax.methods import history as recording
from nlsfp_jax.methods.base import RUNNING, Method, Temper
from nlsfp_jax.methods.loop import Loop, Outcome, final_status
from nlsfp_jax.methods.problem import Problem
from nlsfp_jax.methods.trust_region import TrustRegion
from nlsfp_jax.problems import inputs
from nlsfp_jax.problems.answer import Values, carry_tangent, conclude, unflatten
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.progress import show_solve
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.sets.product import product
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import Status

_MOST_ROUNDS = 12
_LAGRANGIAN_STEPS = 60  # in each round
_KKT_STEPS = 25
_NEWTON = TrustRegion(escape=False, retry=False)


@suggests_keywords
def nearest(
    F: Any,
    z: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    *,
    x0: PyTree = None,
    args: tuple = (),
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise ‖x − z‖ over x in C with F(x) in Q. The minimum is local if the set is not convex.

    A feasible z is returned as it is. Success means that x is feasible and that the KKT
    conditions hold to `tol`; `Solution.optimality` is their residual. Derivatives are those of
    the KKT system, so they match finite differences.

    Args:
        z: The point to project.
        x0: Where to start; z by default. It selects among local minima.
        history: Whether to record x, p and the violation after each round.
        F, C, Q, args, method, tol, max_steps, progress: As in `solve`.

    Example:
        >>> sol = nearest(lambda x: x @ x, [3.0, 4.0], Q=Point(1.0))
        >>> [round(v, 4) for v in sol.x.tolist()]
        [0.6, 0.8]
    """
    method = inputs.algorithm(method)
    z = inputs.start(z, "z")
    if x0 is not None:
        x0 = inputs.start(x0)
        if Layout.of(x0).describe() != Layout.of(z).describe():
            raise ValueError(
                f"x0 is {Layout.of(x0).describe()}, but z is {Layout.of(z).describe()}."
            )
    spec = inputs.build(lambda s: s.spec(s.map(F), C, Q, tol, method), z, args, C, Q, x0, tol)
    settings, budget = inputs.options(spec, method, max_steps, history, progress)
    return _nearest(spec, z, x0, budget, settings)


class _Round(NamedTuple):
    outcome: Outcome  # for the user's problem, at the best point so far
    x: Array
    multipliers: Array
    weights: Array  # 1 over the norm of each row of J, which puts F in the units of x
    penalty: Array
    optimality: Array
    iterations: Array


@jax.jit(static_argnums=4)
def _nearest(
    spec: Spec, z: PyTree, x0: PyTree, max_steps: Array, settings: inputs.Settings
) -> Solution:
    with jax.default_matmul_precision("highest"):
        target = inputs.flat_start(spec, z)
        start = None if x0 is None else inputs.flat_start(spec, x0)
        fixed, point, start = lax.stop_gradient((spec, target, start))
        problem = fixed.problem()
        end = _Search(problem, point, max_steps, settings).run(start)
        flat = conclude(fixed, problem, end.outcome)
        flat = dataclasses.replace(flat, status=end.outcome.status, optimality=end.optimality)
        known = (Values.of(flat), divide(end.multipliers, end.weights))
        values, _ = attach((Rule(_tangent),), (flat.success,), known, (spec, target, end.weights))
        return unflatten(spec, values.into(flat))


def _kkt(problem: Problem, z: Array, weights: Array, v: Array) -> Array:
    """The KKT residual at v = (x, multipliers / weights), in the units of x."""
    x, normal = jnp.split(v, [problem.n])
    y, pull = problem.pullback(x)
    balance = x - problem.C.project(z - pull(weights * normal))
    return jnp.concatenate([balance, weights * (y - problem.Q.project(y + normal / weights))])


def _tangent(known: tuple[Values, Array], parameters: tuple, push: Push) -> tuple[Values, Array]:
    def conditions(p: tuple[Spec, Array, Array], v: Array) -> Array:
        return _kkt(p[0].problem(), p[1], p[2], v)

    x = known[0].x
    v = jnp.concatenate([x, known[1]])
    dv = root_tangent(lambda v: conditions(parameters, v), v, push(lambda p: conditions(p, v)))
    values = carry_tangent(parameters[0], x, dv[: x.size], lambda fn: push(lambda p: fn(p[0])))
    return values, dv[x.size :]


@dataclasses.dataclass(frozen=True)
class _Search:
    problem: Problem
    z: Array
    max_steps: Array
    settings: inputs.Settings

    def run(self, x0: Array | None) -> _Round:
        problem, x = self.problem, self.z
        if x0 is not None:
            x = jnp.where(problem.is_feasible(problem.evaluate(problem.C.project(x))), x, x0)
        rows = min(self.settings.rows, _MOST_ROUNDS)
        outcome = Loop.of(problem, _NEWTON, self.max_steps, rows).start(x).outcome

        def advance(state: _Round) -> _Round:
            new = select(state.outcome.status == RUNNING, self._round(state), state)
            if self.settings.progress:
                show_solve(self.max_steps, new.outcome)
            return new

        ones = jnp.ones(problem.m, x.dtype)
        start = _Round(
            outcome, outcome.best.x, 0 * ones, ones, ones[0], ones[0] * jnp.nan, jnp.int32(0)
        )
        return while_loop(lambda state: state.outcome.status == RUNNING, advance, start)

    def _round(self, state: _Round) -> _Round:
        problem, past, first = self.problem, state.outcome, state.iterations == 0
        left = self.max_steps - past.steps
        x, multipliers, descent = self._descend(state, first, left)
        weights = self._weights(x)
        # The first round's point need not be near a minimum, so it is only checked.
        allowed = jnp.where(first, 0, jnp.minimum(left - descent.steps, _KKT_STEPS))
        polished, optimality, optimal, polish = self._polish(x, multipliers, weights, allowed)
        point = polished[: problem.n]
        optimal &= norm(point - x) <= 0.3 * norm(point - self.z) + problem.tol
        at = problem.evaluate(jnp.where(optimal, point, x))
        feasible, steps = problem.is_feasible(at), past.steps + descent.steps + polish.steps

        status = jnp.where(state.iterations + 1 >= _MOST_ROUNDS, Status.STALLED, RUNNING)
        status = jnp.where(steps >= self.max_steps, Status.MAX_STEPS, status)
        status = jnp.where(first & (descent.status != Status.FEASIBLE), descent.status, status)
        status = jnp.where(optimal & feasible, Status.FEASIBLE, status).astype(jnp.int32)
        history = past.history and recording.write(
            past.history, state.iterations, at, jnp.nan, {}, feasible
        )
        best, optimality = select(first | feasible, (at, optimality), (past.best, state.optimality))
        evaluations = past.evaluations + descent.evaluations + polish.evaluations + 2
        return _Round(
            Outcome(best, status, steps, evaluations, past.curvature, history),
            x,
            jnp.where(status == Status.FEASIBLE, weights * polished[problem.n :], multipliers),
            weights,
            jnp.minimum(10 * state.penalty, problem.eps**-0.4),
            optimality,
            state.iterations + 1,
        )

    def _weights(self, x: Array) -> Array:
        problem = self.problem
        if problem.is_small:
            rows = norm(problem.jacobian(x)[1], 0)
        else:
            rows = row_norms(jax.linearize(problem.F, x)[1], x)
        rows = problem.Q.pool(rows)
        return jnp.where(rows > 0, 1 / jnp.maximum(rows, problem.eps**0.5 * jnp.max(rows)), 1)

    def _descend(self, state: _Round, first: Array, left: Array) -> tuple[Array, Array, Outcome]:
        """Minimise the augmented Lagrangian; in the first round, p alone, by short steps."""
        problem, n = self.problem, self.problem.n
        weights = jnp.where(first, 1, state.weights * jnp.sqrt(state.penalty))
        shift, each = state.multipliers / weights**2, jnp.ones_like(self.z)
        lagrangian = dataclasses.replace(
            problem,
            F=lambda x: jnp.concatenate([x, problem.F(x) + shift]),
            Q=product([Projector(lambda v: self.z, is_point=True), problem.Q], [n, problem.m]),
            m=n + problem.m,
            tol=jnp.where(first, jnp.concatenate([jnp.inf * each, problem.tol + 0 * shift]), 0),
            weights=jnp.concatenate([jnp.where(first, 0, each), weights]),
            as_written=None,
        )
        budget = jnp.where(first, left, jnp.minimum(left, _LAGRANGIAN_STEPS))
        method = self.settings.method
        if isinstance(method, TrustRegion):
            method = dataclasses.replace(method, retry=False)
        loop = Loop.of(lagrangian, method, budget)
        outcome = loop.run(loop.start(state.x, jnp.where(first, Temper.TIMID, Temper.NORMAL)))
        multipliers = jnp.where(first, 0, weights**2 * outcome.best.r[n:])
        return (
            outcome.best.x,
            multipliers,
            outcome._replace(status=final_status(lagrangian, outcome)),
        )

    def _polish(
        self, x: Array, multipliers: Array, weights: Array, budget: Array
    ) -> tuple[Array, Array, Array, Outcome]:
        """Solve the KKT equations. Returns v, its residual, and whether that is within `tol`."""
        problem, n, m = self.problem, self.problem.n, self.problem.m
        rounding = 16 * problem.eps * jnp.maximum(largest(x), largest(self.z))
        allowed = jnp.concatenate([jnp.full(n, problem.tol), problem.tol * weights]) + rounding
        system = Problem(
            F=lambda v: _kkt(problem, self.z, weights, v),
            C=product([problem.C, Projector(lambda v: v)], [n, m]),
            Q=Projector(jnp.zeros_like, is_point=True),
            n=n + m,
            m=n + m,
            tol=allowed / 20,
            eps=problem.eps,
            reverse=problem.reverse,
        )
        loop = Loop.of(system, _NEWTON, budget)
        outcome = loop.run(loop.start(jnp.concatenate([x, multipliers / weights])))
        residual = outcome.best.r
        return outcome.best.x, largest(residual), jnp.all(jnp.abs(residual) <= allowed), outcome
