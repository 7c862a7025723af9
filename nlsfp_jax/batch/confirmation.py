"""The verdict on the candidates of a pool, a slice of lanes at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.batch.plan import Plan, Shard
from nlsfp_jax.batch.queue import Queue, taken_from, written
from nlsfp_jax.control.loops import fori_loop, select, when, while_loop
from nlsfp_jax.engine import confirmation
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.status import RUNNING, Status, code
from nlsfp_jax.verdict import feasible
from nlsfp_jax.verdict.feasible import Examination


def confirmed(queue: Queue, plan: Plan, shard: Shard, results: Outcome) -> Outcome:
    """`results`, with each candidate FEASIBLE, or else RUNNING."""
    if queue.job(queue.own).spec.tol is not None:
        return results
    known = not jax.export.is_symbolic_dim(queue.size)
    width = min(plan.verdict_width, queue.size) if known else plan.verdict_width

    def advance(k: Array, outcomes: Outcome) -> Outcome:
        start, whole = k * width, (queue.own, outcomes)
        index = start + jnp.arange(width, dtype=jnp.int32)
        if known:
            part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width), whole)
        else:
            part = taken_from(whole, index)
        own, old = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), part)
        due = confirmation.is_due(old, plan.settings.method._opens_only)
        if known:  # The last slice is moved back, and may overlap the one before.
            due &= jnp.arange(width, dtype=jnp.int32) >= start + width - queue.end
        # The branch also keeps XLA from reading the whole arrays late, and so copying them.
        new = when(jnp.any(due), functools.partial(_judged, queue, plan, own, due), old)
        new = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), new)
        if not known:
            return written(outcomes, index, new)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), outcomes, new
        )

    outcomes = fori_loop((queue.end + width - 1) // width, advance, results, queue.own)
    if plan.stop_at_first:  # If the winner is turned down, the others are back in the race.
        won = shard.anywhere(jnp.any(outcomes.status == int(Status.FEASIBLE)), plan)
        resumed = (outcomes.status == int(Status.CANCELLED)) & ~won
        outcomes = outcomes._replace(status=code(resumed, RUNNING, outcomes.status))
    return outcomes


def _judged(queue: Queue, plan: Plan, own: list[Any], due: Array, outcomes: Outcome) -> Outcome:
    """Every array here has its lanes last."""

    def step(own: list[Any], steps: Array, state: Examination) -> Examination:
        job = queue.job(own)
        new = feasible.step(job.spec.unguarded().problem(), state, steps < job.max_steps)
        return select(state.undecided, new, state)

    def record(own: list[Any], outcome: Outcome, found: Examination) -> Outcome:
        return confirmation.recorded(queue.job(own).spec.problem(), outcome, found)

    found = while_loop(
        lambda states: jnp.any(states.undecided),
        lambda states: plan.each(step, own, outcomes.steps, states),
        plan.each(Examination.begin, outcomes.best, due),
    )
    return plan.each(record, own, outcomes, found)
