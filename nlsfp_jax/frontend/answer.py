"""From the loop's outcome to a `Solution` with implicit derivatives."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.implicit.rules import Root, feasible_tangent, stationary_tangent
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.guard_check import has_sure_slopes
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.solution import ALGEBRAS, Solution
from nlsfp_jax.status import Status
from nlsfp_jax.tracing.attach import Push, Rule, attach


class Values(NamedTuple):
    """The flat parts of a solution that have derivatives."""

    x: Array
    y: Array
    residual: Array
    proximity: Array
    violation: Array

    @classmethod
    def of(cls, flat: Solution) -> "Values":
        return cls._make(getattr(flat, name) for name in cls._fields)

    def into(self, flat: Solution) -> Solution:
        return dataclasses.replace(flat, **self._asdict())


def conclude(spec: Spec, settings: Settings, outcome: Outcome) -> Solution:
    """The solution, on flat vectors and with no derivatives."""
    problem, best, history = spec.problem(), outcome.best, outcome.history
    allowed = outcome.allowed
    if problem.tol is None:  # A small residual that the verdict turned down was not small enough.
        refused = (outcome.status != int(Status.FEASIBLE)) & jnp.all(jnp.abs(best.r) <= allowed)
        allowed = jnp.where(refused, 0, allowed)
    return Solution(
        x=best.x,
        y=best.y if spec.image is None else spec.image(best.x),
        status=outcome.status,
        violation=largest(best.r),
        proximity=best.p,
        optimality=problem.optimality(best),
        steps=outcome.steps,
        evaluations=outcome.evaluations,
        residual=best.r,
        blocked=problem.blocked(best),
        tol=_deciding(jnp.abs(best.r), allowed),
        history=recording.without_nan(history) if history and settings.avoids_nan else history,
        tolerances=allowed,
        singular=outcome.singular,
        constraints={"x": _labels(problem.C, problem.n), "y": _labels(problem.Q, problem.m)},
        algebra_code=jnp.int8(ALGEBRAS.index(settings.method._algebra(problem))),
    )


def _labels(S: Projector, size: int) -> Array:
    return -S.block_max(-jnp.arange(size, dtype=jnp.int32))


def _deciding(gaps: Array, allowed: Array) -> Array:
    """The tolerance of the most violated output, among those that fail if any does.

    So the violation is within it just when every output is within its own.
    """
    failing = ~(gaps <= allowed)
    gaps = jnp.where(failing | ~jnp.any(failing), gaps, -1)
    return jnp.min(jnp.where(gaps < jnp.max(gaps), jnp.inf, allowed))


def answer(job: Job, settings: Settings, outcome: Outcome) -> Solution:
    """The flat solution, with its derivatives in `job`."""
    flat = conclude(jax.lax.stop_gradient(job.spec), settings, outcome)
    applies = (flat.success | outcome.is_root, flat.status == int(Status.STATIONARY))
    parameters = (job.spec.unguarded(), job.x0, flat.tolerances)
    used = slice(None if settings.method._finds_minima(job.spec.problem()) else 1)
    values = attach(_RULES[used], applies[used], Values.of(flat), parameters)
    return with_aux(job.spec, settings, values.into(flat))


def with_stationary_derivatives(job: Job, settings: Settings, flat: Solution) -> Solution:
    """The same for a fit, whose successes are stationary points."""
    parameters = (job.spec.unguarded(), job.x0, flat.tolerances)
    rule = _RULES[1]._replace(rare=False)
    values = attach((rule,), (flat.success,), Values.of(flat), parameters)
    return with_aux(job.spec, settings, values.into(flat))


def with_aux(spec: Spec, settings: Settings, flat: Solution) -> Solution:
    return dataclasses.replace(flat, aux=spec.original.aux(flat.x)) if settings.has_aux else flat


def unflatten(spec: Spec, flat: Solution) -> Solution:
    """Put flat results, batched or not, back into the user's pytrees."""
    x, y, residual = spec.F.input, spec.original.output, spec.F.output
    multipliers = flat.multipliers
    return dataclasses.replace(
        flat,
        x=x.unravel(flat.x),
        y=y.unravel(flat.y),
        residual=residual.arrange(flat.residual),
        tolerances=residual.arrange(flat.tolerances),
        singular=residual.arrange(flat.singular),
        constraints={
            "x": x.arrange(flat.constraints["x"]),
            "y": residual.arrange(flat.constraints["y"]),
        },
        blocked=x.unravel(flat.blocked),
        history=flat.history and recording.unravel(flat.history, x.unravel),
        multipliers=None if multipliers is None else y.unravel(multipliers),
    )


def carry_tangent(spec: Spec, x: Array, dx: Array, push: Callable) -> Values:
    """The tangents of all values from that of x. `push` differentiates a function of the spec."""

    def observe(spec: Spec, x: Array) -> tuple[Array, ...]:
        problem = spec.problem()
        y = problem.F(x)
        r = problem.Q.residual(y)
        return y if spec.image is None else spec.image(x), r, problem.merit(r), largest(r)

    through_x = jax.jvp(lambda x: observe(spec, x), (x,), (dx,))[1]
    return Values(dx, *jax.tree.map(jnp.add, through_x, push(lambda spec: observe(spec, x))))


def _rule(tangent: Callable[[Root], Array], rare: bool) -> Rule:
    def follow(values: Values, parameters: tuple, push: Push, needed: Array) -> Values:
        spec, x0, allowed = parameters

        def along(fn: Callable) -> Array:
            return push(lambda p: fn(p[0].problem()))

        fixed = jax.lax.stop_gradient(spec).problem()
        dx = tangent(
            Root(
                problem=spec.problem(),
                fixed=fixed,
                push=along,
                x=values.x,
                x0=x0,
                dx0=push(lambda p: p[1]),
                allowed=allowed,
                needed=needed,
            )
        )
        return carry_tangent(spec, values.x, dx, lambda fn: push(lambda p: fn(p[0])))

    return Rule(follow, rare, _has_sure_slopes)


def _has_sure_slopes(values: Values, build: Callable, leaves: list[Array]) -> Array:
    spec, _, allowed = build(leaves)
    problem = spec.problem()
    y = problem.Q.mask_free(problem.F(values.x))
    matter = problem.Q.block_max(
        jnp.abs(problem.Q.residual(y + allowed)) + jnp.abs(problem.Q.residual(y - allowed))
    )
    matter = (matter > 0) | problem.Q.is_point
    return has_sure_slopes(values.x, lambda leaves: build(leaves)[0], leaves, matter)


_RULES = (_rule(feasible_tangent, rare=False), _rule(stationary_tangent, rare=True))
