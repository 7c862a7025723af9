"""Runs `minimize` and `nearest`, and gives their answers derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.batch import minima
from nlsfp_jax.batch.plan import ALONE, Plan, Shard
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.control.mapping import mapped_by
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.progress import show_solve
from nlsfp_jax.engine.restarts import Restarts
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.answer import Values, carry_tangent, conclude, unflatten, with_aux
from nlsfp_jax.frontend.run import called
from nlsfp_jax.frontend.sparsity import with_curvature
from nlsfp_jax.implicit import kkt
from nlsfp_jax.problems.guard_check import has_sure_slopes
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import ALGEBRAS, Solution
from nlsfp_jax.sqp.choice import algebra_for, suits_quasi_newton, suits_range_space
from nlsfp_jax.sqp.search import Minimum, Search
from nlsfp_jax.tracing.attach import Push, Rule, attach
from nlsfp_jax.tracing.degree import Degree
from nlsfp_jax.tracing.layout import real_tree


class Start(NamedTuple):
    """The user's own. With no x, it is the point to project."""

    x: PyTree
    multipliers: PyTree
    restarts: Any


class _Goal(NamedTuple):
    spec: Spec
    target: Array | None


class _Known(NamedTuple):
    """The parts of a minimum that have derivatives."""

    values: Values
    objective: Any
    multipliers: Array


def find_optimum(spec: Spec, start: Start, z: PyTree, options: inputs.Options) -> Solution:
    """Minimise the objective of `spec`, or else the distance to z."""
    spec = with_curvature(spec, options.method)
    settings, budget = options.settings(spec)
    if start.multipliers is not None:
        start = start._replace(multipliers=real_tree(start.multipliers, "multipliers"))
    return called(spec, lambda: optimum(spec, start, z, budget, settings=settings))


@compiled
def optimum(
    spec: Spec, start: Start, z: PyTree, max_steps: Array, *, settings: Settings
) -> Solution:
    x0, target = (None if v is None else inputs.flat_start(spec, v, start, z) for v in (start.x, z))
    warm = None
    if start.multipliers is not None and spec.image is None:
        warm = spec.F.output.spread(start.multipliers, "multipliers")
    restarts = Restarts.of(*start.restarts) if start.restarts else None
    job = Job(spec, x0, max_steps, restarts, target, warm)
    solve: Callable = functools.partial(_alone, settings)
    if not settings.progress:
        solve = mapped_by(functools.partial(_as_batch, settings), solve)
    return unflatten(spec, answer(job, settings, solve(lax.stop_gradient(job))))


def minimise_queue(queue: Queue, plan: Plan, shard: Shard = ALONE) -> Minimum:
    settings = dataclasses.replace(plan.settings, progress=False)
    return minima.solve_queue(functools.partial(_search, settings), queue, plan, shard)


def answer(job: Job, settings: Settings, found: Minimum) -> Solution:
    """The flat solution, with its derivatives in `job`."""
    goal = _Goal(job.spec, job.target)
    nlp = _nlp(settings, lax.stop_gradient(goal))
    flat = dataclasses.replace(
        conclude(lax.stop_gradient(job.spec), settings, found.outcome),
        objective=nlp.objective(found.outcome.best.x),
        multipliers=found.multipliers,
        blocked=found.blocked,
        optimality=found.optimality,
        algebra_code=jnp.int8(ALGEBRAS.index(nlp.algebra)),
    )
    known = vary(_Known(Values.of(flat), flat.objective, flat.multipliers), varying_axes(flat))
    rule = Rule(functools.partial(_tangent, settings), holds=_has_sure_slopes)
    parameters = (goal._replace(spec=goal.spec.unguarded()), flat.blocked)
    values, objective, multipliers = attach((rule,), (flat.success,), known, parameters)
    flat = dataclasses.replace(values.into(flat), objective=objective, multipliers=multipliers)
    return with_aux(goal.spec, settings, flat)


def _alone(settings: Settings, job: Job) -> Minimum:
    return _search(settings, job).solve()


def _as_batch(settings: Settings, jobs: Job, batched: Job) -> Minimum:
    queue = Queue.of(jobs, batched)
    return minimise_queue(queue, Plan.of(jobs.spec, settings, queue.size))


def _nlp(settings: Settings, goal: _Goal) -> NLP:
    spec, target = goal
    problem = spec.problem()

    def objective(x: Array) -> Array:
        return spec.objective(x)[0] if target is None else jnp.sum((x - target) ** 2) / 2

    quadratic = target is not None or spec.objective.program.degree <= Degree.QUADRATIC
    convex = target is not None or spec.objective.program.degree < Degree.QUADRATIC
    data = sum(jnp.size(leaf) for leaf in jax.tree.leaves(spec.objective))
    nlp = NLP(
        problem=problem,
        objective=objective,
        target=target,
        algebra=algebra_for(problem, target is not None, data, _matrix_free(settings)),
        is_quadratic=problem.is_affine and quadratic,
        is_convex=problem.is_convex and convex,
    )
    if target is None or not suits_range_space(nlp):
        return nlp
    Jt = jax.vmap(problem.Q.mask_free)(problem.jacobian(target)[1])
    return dataclasses.replace(nlp, gram=Jt.T @ Jt)


def _matrix_free(settings: Settings) -> bool | None:
    return getattr(settings.method, "matrix_free", None)


def _search(settings: Settings, job: Job) -> Search:
    def is_sure(x: Array, multipliers: Array) -> Array:
        return has_sure_slopes(x, lambda _: job.spec, [], multipliers != 0)

    nlp = _nlp(settings, _Goal(job.spec, job.target))
    return Search(
        job=job,
        rows=settings.rows,
        nlp=nlp,
        unguarded=_nlp(settings, _Goal(job.spec.unguarded(), job.target)),
        is_sure=is_sure,
        observe=functools.partial(show_solve, job.max_steps) if settings.progress else None,
        opens=_matrix_free(settings) is None and suits_quasi_newton(nlp),
    )


def _has_sure_slopes(known: _Known, build: Callable, leaves: list[Array]) -> Array:
    return has_sure_slopes(
        known.values.x, lambda v: build(v)[0].spec, leaves, known.multipliers != 0
    )


def _tangent(
    settings: Settings, known: _Known, parameters: tuple[_Goal, Array], push: Push, needed: Array
) -> _Known:
    def along(fn: Callable[[NLP], Array]) -> Array:
        return push(lambda p: fn(_nlp(settings, p[0])))

    (goal, blocked), x = parameters, known.values.x
    nlp, fixed = _nlp(settings, goal), _nlp(settings, lax.stop_gradient(goal))
    duals = (blocked, known.multipliers)
    dx, dmultipliers, dobjective = kkt.tangent(nlp, fixed, along, x, duals, needed)
    values = carry_tangent(goal.spec, x, dx, lambda fn: push(lambda p: fn(p[0].spec)))
    return _Known(values, dobjective, dmultipliers)
