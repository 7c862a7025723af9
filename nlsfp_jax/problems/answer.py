"""From the loop's outcome to a `Solution` with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.core.attach import Push, Rule, attach
from nlsfp_jax.core.numerics import largest
from nlsfp_jax.implicit.rules import feasible_tangent, stationary_tangent
from nlsfp_jax.methods import history as recording
from nlsfp_jax.methods.loop import Outcome, final_status
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution, Status


class Values(NamedTuple):
    """The flat parts of a solution that have derivatives."""

    x: Array
    y: Array
    residual: Array
    proximity: Array


def answer(spec: Spec, x0: Array, outcome: Outcome) -> Solution:
    """The solution of a loop that ran on `spec` from x0 with derivatives stopped."""
    fixed = lax.stop_gradient(spec)
    problem = fixed.problem()
    status = final_status(problem, outcome)
    near_q = (status == Status.FEASIBLE) | (status == Status.STALLED) | (status == Status.MAX_STEPS)
    values = attach(_RULES, (near_q, status == Status.STATIONARY), values_of(fixed, outcome), (spec, x0))
    best = outcome.best
    return solution(spec, values, outcome._replace(status=status), problem.optimality(best), problem.blocked(best))


def values_of(spec: Spec, outcome: Outcome) -> Values:
    best = outcome.best
    return Values(best.x, best.y if spec.image is None else spec.image(best.x), best.r, best.p)


def carry_tangent(spec: Spec, x: Array, dx: Array, push: Callable) -> Values:
    """The tangents of all values from that of x. `push` differentiates a function of the spec."""

    def observe(spec: Spec, x: Array) -> tuple[Array, ...]:
        return spec.observe(spec.problem(), x)

    through_x = jax.jvp(lambda x: observe(spec, x), (x,), (dx,))[1]
    return Values(dx, *jax.tree.map(jnp.add, through_x, push(lambda spec: observe(spec, x))))


def _rule(tangent: Callable[..., Array], rare: bool) -> Rule:
    def follow(values: Values, parameters: tuple[Spec, Array], push: Push) -> Values:
        dx = tangent(lambda p: p[0].problem(), parameters, push, values.x, push(lambda p: p[1]))
        return carry_tangent(parameters[0], values.x, dx, lambda fn: push(lambda p: fn(p[0])))

    return Rule(follow, rare)


_RULES = (_rule(feasible_tangent, rare=False), _rule(stationary_tangent, rare=True))


def solution(spec: Spec, values: Values, outcome: Outcome, optimality: Array, blocked: Array) -> Solution:
    """Put flat results back into the user's pytrees."""
    unravel, history = spec.F.input.unravel, outcome.history
    return Solution(
        x=unravel(values.x),
        y=(spec.image or spec.F).output.unravel(values.y),
        status=outcome.status,
        violation=largest(values.residual),
        proximity=values.proximity,
        optimality=optimality,
        steps=outcome.steps,
        evaluations=outcome.evaluations,
        residual=spec.F.output.unravel(values.residual),
        blocked=unravel(blocked),
        tol=lax.stop_gradient(jnp.asarray(spec.tol, values.x.dtype)),
        history=history and recording.unravel(history, unravel),
    )
