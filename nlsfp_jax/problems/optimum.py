"""Runs `minimize` and `nearest`, and gives their answers derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.mapping import one_by_one
from nlsfp_jax.engine import stopping
from nlsfp_jax.engine.loop import Loop, unstarted
from nlsfp_jax.implicit import kkt
from nlsfp_jax.implicit.attach import Push, Rule, attach
from nlsfp_jax.optimise.curvature import Task
from nlsfp_jax.optimise.sqp import SQP, UntilOptimal
from nlsfp_jax.problems import inputs
from nlsfp_jax.problems.answer import Values, carry_tangent, conclude, unflatten, with_aux
from nlsfp_jax.problems.run import in_stages
from nlsfp_jax.problems.sparsity import with_curvature
from nlsfp_jax.problems.spec import Settings, Spec
from nlsfp_jax.problems.stages import singular_outputs
from nlsfp_jax.progress import show_solve
from nlsfp_jax.solution import ALGEBRAS, Solution
from nlsfp_jax.status import Status, code
from nlsfp_jax.tracing.layout import PyTree

# A step here takes many solves with an ill-conditioned matrix, so a dense one pays for longer
# than in `solve`: up to these many unknowns and operations.
_MOST_DENSE_COLUMNS, _MOST_DENSE_WORK = 1500, 5e9
_FEW_ROWS = 10  # With this many times fewer rows than columns, conjugate gradients end at once.


class _Goal(NamedTuple):
    spec: Spec
    target: Array | None


class _Known(NamedTuple):
    """The parts of a minimum that have derivatives."""

    values: Values
    objective: Any
    multipliers: Array


def find_optimum(spec: Spec, x0: PyTree, z: PyTree, options: inputs.Options) -> Solution:
    """Minimise the objective of `spec`, or else the distance to z."""
    spec = with_curvature(spec, options.method)
    settings, budget = options.settings(spec)
    return in_stages(spec, lambda thorough: optimum(spec, x0, z, budget, settings=settings))


@compiled
def optimum(spec: Spec, x0: PyTree, z: PyTree, max_steps: Array, *, settings: Settings) -> Solution:
    start, target = (None if v is None else inputs.flat_start(spec, v) for v in (x0, z))
    goal, search = _Goal(spec, target), lambda job: _search(settings, *job)
    flat = (search if settings.progress else one_by_one(search))(
        lax.stop_gradient((goal, start, max_steps))
    )
    known = _Known(Values.of(flat), flat.objective, flat.multipliers)
    rule = Rule(functools.partial(_tangent, settings))
    values, objective, multipliers = attach((rule,), (flat.success,), known, goal)
    flat = dataclasses.replace(values.into(flat), objective=objective, multipliers=multipliers)
    return unflatten(spec, with_aux(spec, settings, flat))


def _task(settings: Settings, goal: _Goal) -> Task:
    problem, target = goal.spec.problem(), goal.target
    n, m, matrix_free = problem.n, problem.m, getattr(settings.method, "matrix_free", None)
    affordable = n <= _MOST_DENSE_COLUMNS and m * n**2 <= _MOST_DENSE_WORK
    dense = affordable and (problem.is_small or target is None or _FEW_ROWS * m > n)
    algebra = (
        "dense"
        if not problem.reverse or (dense if matrix_free is None else not matrix_free)
        else "matrix-free"
    )
    if (
        problem.sparsity is not None
        and problem.C.is_box
        and problem.Q.is_box
        and matrix_free is None
    ):
        algebra = "sparse"

    def objective(x: Array) -> Array:
        return goal.spec.objective(x)[0] if target is None else jnp.sum((x - target) ** 2) / 2

    return Task(problem, objective, target, algebra)


def _search(settings: Settings, goal: _Goal, start: Array | None, max_steps: Array) -> Solution:
    task = _task(settings, goal)
    problem, stepper, x = task.problem, SQP(task), goal.target if start is None else start
    if start is not None and goal.target is not None:  # A feasible z is its own answer.
        at = stepper.evaluate(problem.C.project(goal.target))[0]
        allowed = stopping.allowance(problem, at, stopping.Gauge.blank(at.x, problem.m).after(at))
        x = jnp.where(stopping.within(problem, at, allowed), goal.target, start)
    assert x is not None
    loop = Loop(problem, stepper, UntilOptimal(max_steps))
    observe = functools.partial(show_solve, max_steps) if settings.progress else None
    end = loop.run(loop.start(unstarted(problem, x, settings.rows)), observe)

    best, plan, status = end.outcome.best, end.memory.plan, end.outcome.status
    empty = jnp.all(jnp.isfinite(problem.Q.tame(best.y))) & jnp.any(jnp.isnan(best.r))
    outcome = end.outcome._replace(status=code(empty, Status.INVALID_SET, status))
    singular = singular_outputs(problem, best) & (status == int(Status.NONFINITE))
    flat = conclude(goal.spec, settings, outcome, singular)
    return dataclasses.replace(
        flat,
        objective=end.memory.objective,
        multipliers=jnp.where(plan.restoring, 0, plan.multipliers),
        blocked=plan.blocked,
        optimality=plan.optimality,
        algebra_code=jnp.int8(ALGEBRAS.index(task.algebra)),
    )


def _tangent(settings: Settings, known: _Known, goal: _Goal, push: Push) -> _Known:
    def along(fn: Callable[[Task], Array]) -> Array:
        return push(lambda goal: fn(_task(settings, goal)))

    task, fixed, x = _task(settings, goal), _task(settings, lax.stop_gradient(goal)), known.values.x
    dx, dmultipliers, dobjective = kkt.tangent(task, fixed, along, x, known.multipliers)
    values = carry_tangent(goal.spec, x, dx, lambda fn: push(lambda goal: fn(goal.spec)))
    return _Known(values, dobjective, dmultipliers)
