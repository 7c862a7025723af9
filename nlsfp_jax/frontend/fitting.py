"""Runs `fit`: the search and the verdict on its point, in turn, and then the errors."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.loops import count, in_every_lane, select, short_loop, while_loop
from nlsfp_jax.control.mapping import gathering
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.outcome import Outcome, unstarted
from nlsfp_jax.engine.restarts import Restarts
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.answer import conclude, unflatten, with_stationary_derivatives
from nlsfp_jax.frontend.run import searched
from nlsfp_jax.linalg.numerics import identity
from nlsfp_jax.problems import losses
from nlsfp_jax.problems.covariance import covariance
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Fit, Solution
from nlsfp_jax.status import RUNNING, Status, code
from nlsfp_jax.tracing.attach import Rule, attach
from nlsfp_jax.tracing.function import Function
from nlsfp_jax.tracing.layout import Fixed
from nlsfp_jax.verdict import least_squares

_MOST_ROUNDS = 30  # from one start. Each costs a Hessian, and ends lower than the last.
_MATRICES = 4  # of the size of J, which the verdict holds at once


class Loss(NamedTuple):
    name: Fixed
    scale: Array

    def of(self, y: Array) -> Array:
        return losses.residual(self.name.value, y, jnp.asarray(self.scale, y.dtype))


def robust(x: Array, parts: tuple[Function, Loss]) -> Array:
    return parts[1].of(parts[0](x))


class _Round(NamedTuple):
    x: Array  # where the next search begins
    outcome: Outcome  # the best so far, with the counts of all
    going: Array
    began: Array  # the step from which `max_steps` counts
    rounds: Array  # since then
    restarts: Array


@compiled
def run_fit(
    spec: Spec,
    x0: PyTree,
    loss: Loss,
    max_steps: Array,
    restarts: tuple | None,
    *,
    settings: Settings,
    absolute_sigma: bool,
) -> Fit:
    x0 = inputs.flat_start(spec, x0, restarts)
    job = Job(spec, x0, max_steps, Restarts.of(*restarts) if restarts else None)
    outcome = gathering(functools.partial(_minimum, settings))(lax.stop_gradient(job))
    flat = conclude(lax.stop_gradient(spec), settings, outcome)
    flat = with_stationary_derivatives(job, settings, flat)

    matrix, errors = _errors(spec.unguarded(), loss, flat, absolute_sigma)
    lower, upper = spec.problem().C.bounds(flat.x)
    on_bound = (flat.x <= lower) | (flat.x >= upper)
    return Fit(
        **vars(unflatten(spec, dataclasses.replace(flat, objective=flat.proximity))),
        covariance=matrix,
        standard_errors=spec.F.input.unravel(errors),
        on_bound=spec.F.input.arrange(on_bound),
    )


def _errors(spec: Spec, loss: Loss, flat: Solution, absolute_sigma: bool) -> tuple[Array, Array]:
    """The covariance and the standard errors. A failure gets NaN."""
    n, m = spec.F.input.size, spec.F.output.size
    name = loss.name.value  # The rule outlives this trace, so it must not hold the scale.

    def of(given: tuple) -> tuple[Array, Array]:
        F, domain, scale, x, cost = given
        C = domain._bind(F.input)
        y, push = jax.linearize(F, C.off_bounds(x) if F.program.has_guards else x)
        weights = losses.row_weights(name, y, jnp.asarray(scale, x.dtype))
        Jt = jax.vmap(push)(identity(x)) * weights[None]
        matrix = covariance(Jt, C, x, jnp.ones_like(cost) if absolute_sigma else None, cost)
        fixed = jnp.diagonal(matrix) == 0
        return matrix, jnp.where(fixed, 0, jnp.sqrt(jnp.where(fixed, 1, jnp.diagonal(matrix))))

    def value(both: tuple) -> tuple[Array, Array]:
        success, given = both
        unknown = jnp.full_like(given[3], jnp.nan)
        blank = jnp.outer(unknown, unknown), unknown
        return seldom(success, lambda _: of(given), blank, _MATRICES * n * (m + n))

    given = (spec.original, spec.C, loss.scale, flat.x, flat.proximity)
    values = gathering(value)(lax.stop_gradient((flat.success, given)))
    rule = Rule(lambda values, parameters, push, needed: push(of))
    return attach((rule,), (flat.success,), values, given)


def _minimum(settings: Settings, job: Job) -> Outcome:
    """The first success, or else the failure with the least cost."""
    problem, draws = job.spec.problem(), job.restarts
    first = unstarted(problem, job.x0, settings.rows)

    def advance(now: _Round) -> _Round:
        last, again = now.outcome, now.outcome.status != RUNNING
        steps = last.steps + count(again)
        budget = jnp.where(now.going, job.max_steps - (steps - now.began), 0)
        new = searched(settings, Job(job.spec, now.x, budget))
        new, beaten = _examined(job.spec, new, now.going)
        new = new._replace(steps=steps + new.steps, evaluations=last.evaluations + new.evaluations)
        if last.history is not None and new.history is not None:
            new = new._replace(history=recording.joined(last.history, new.history, steps))

        spent = new.steps - now.began >= job.max_steps
        onward = beaten & ~spent & (now.rounds < _MOST_ROUNDS)
        new = new._replace(status=code(beaten & spent, Status.MAX_STEPS, new.status))
        x, anew = new.best.x, jnp.bool_(False)
        if draws is not None:
            anew = ~onward & ~new.success & (now.restarts < draws.most)
            x = jnp.where(anew, draws.draw(problem.C, first.best.x, now.restarts + 1), x)
            worse = again & ~new.success & ~(new.best.p < last.best.p) & ~jnp.isnan(last.best.p)
            best, status = select(worse, (last.best, last.status), (new.best, new.status))
            new = new._replace(best=best, status=status)
        return _Round(
            x=x,
            outcome=new,
            going=onward | anew,
            began=jnp.where(anew, new.steps + 1, now.began),
            rounds=jnp.where(anew, 0, now.rounds + 1),
            restarts=now.restarts + count(anew),
        )

    blank = first._replace(status=count(RUNNING))
    start = _Round(job.x0, blank, jnp.bool_(True), count(0), count(0), count(0))
    start = in_every_lane(start, jax.tree.leaves(job))
    loop = functools.partial(short_loop, _MOST_ROUNDS + 1) if draws is None else while_loop
    return loop(lambda now: now.going, advance, start).outcome


def _examined(spec: Spec, outcome: Outcome, needed: Array) -> tuple[Outcome, Array]:
    """`outcome` with the verdict's status and point, and whether that beats the search's."""
    problem, best = spec.unguarded().problem(), outcome.best
    needed &= ~outcome.success & jnp.all(jnp.isfinite(best.r))

    def examine(old: tuple) -> tuple:
        found = least_squares.examine(problem, old[0].x)
        return found, problem.evaluate(found.x).unsized()

    no = jnp.bool_(False)
    blank = (least_squares.Finding(best.x, no, no, count(0)), best)
    found, best = seldom(needed, examine, blank, _MATRICES * problem.n * (problem.m + problem.n))
    status = code(outcome.status == int(Status.STATIONARY), Status.STALLED, outcome.status)
    status = code(jnp.all(jnp.isfinite(outcome.best.g)) | ~needed, status, Status.NONFINITE)
    outcome = outcome._replace(
        best=best,
        status=code(found.is_minimum, Status.FEASIBLE, status),
        evaluations=outcome.evaluations + found.evaluations,
    )
    return outcome, found.is_beaten
