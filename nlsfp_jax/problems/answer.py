"""From the loop's outcome to a `Solution` with implicit derivatives."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.attach import Push, Rule, attach
from nlsfp_jax.core.numerics import largest
from nlsfp_jax.implicit.rules import feasible_tangent, stationary_tangent
from nlsfp_jax.methods import history as recording
from nlsfp_jax.methods.loop import Outcome, final_status
from nlsfp_jax.methods.problem import Problem
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import Status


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


def conclude(spec: Spec, problem: Problem, outcome: Outcome) -> Solution:
    """The solution, on flat vectors and with no derivatives."""
    best = outcome.best
    return Solution(
        x=best.x,
        y=best.y if spec.image is None else spec.image(best.x),
        status=final_status(problem, outcome),
        violation=largest(best.r),
        proximity=best.p,
        optimality=problem.optimality(best),
        steps=outcome.steps,
        evaluations=outcome.evaluations,
        residual=best.r,
        blocked=problem.blocked(best),
        tol=problem.tol,
        history=outcome.history,
    )


def differentiable(spec: Spec, x0: Array, flat: Solution) -> Solution:
    """`flat`, with implicit derivatives in `spec` and x0."""
    status = flat.status
    near_q = (status == Status.FEASIBLE) | (status == Status.STALLED) | (status == Status.MAX_STEPS)
    applies = (near_q, status == Status.STATIONARY)
    return attach(_RULES, applies, Values.of(flat), (spec, x0)).into(flat)


def unflatten(spec: Spec, flat: Solution) -> Solution:
    """Put flat results, batched or not, back into the user's pytrees."""
    unravel = spec.F.input.unravel
    return dataclasses.replace(
        flat,
        x=unravel(flat.x),
        y=(spec.image or spec.F).output.unravel(flat.y),
        residual=spec.F.output.unravel(flat.residual),
        blocked=unravel(flat.blocked),
        history=flat.history and recording.unravel(flat.history, unravel),
    )


def carry_tangent(spec: Spec, x: Array, dx: Array, push: Callable) -> Values:
    """The tangents of all values from that of x. `push` differentiates a function of the spec."""

    def observe(spec: Spec, x: Array) -> tuple[Array, ...]:
        problem = spec.problem()
        y = problem.F(x)
        r = problem.Q.residual(y)
        image = y if spec.image is None else spec.image(x)
        return image, r, jnp.sum(problem.weigh(r) ** 2) / 2, largest(r)

    through_x = jax.jvp(lambda x: observe(spec, x), (x,), (dx,))[1]
    return Values(dx, *jax.tree.map(jnp.add, through_x, push(lambda spec: observe(spec, x))))


def _rule(tangent: Callable[..., Array], rare: bool) -> Rule:
    def follow(values: Values, parameters: tuple[Spec, Array], push: Push) -> Values:
        dx = tangent(lambda p: p[0].problem(), parameters, push, values.x, push(lambda p: p[1]))
        return carry_tangent(parameters[0], values.x, dx, lambda fn: push(lambda p: fn(p[0])))

    return Rule(follow, rare)


_RULES = (_rule(feasible_tangent, rare=False), _rule(stationary_tangent, rare=True))
