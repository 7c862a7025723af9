"""Full solves for the problems of a batch that have no flat loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.batch.plan import Plan, Shard
from nlsfp_jax.batch.queue import Queue, taken_from, written
from nlsfp_jax.control.loops import select, when, while_loop
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.next_run import Restarts
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.engine.stages import before_any, full_solve
from nlsfp_jax.status import RUNNING, Status, code

# Once full solves have come back to the lowest p this often, it is taken for the least there is.
_MOST_REPEATS, _SAME = 4, 1e-3


@dataclasses.dataclass(frozen=True)
class Fallback:
    """Full solves have inner loops of very unequal length, so a CPU takes them one at a time."""

    queue: Queue
    plan: Plan
    shard: Shard

    def solve(self, results: Outcome) -> Outcome:
        left = self.shard.anywhere(jnp.any(results.status == RUNNING), self.plan)
        outcomes = when(left, self._in_turn, results)
        status = outcomes.status
        return outcomes._replace(status=code(status == RUNNING, Status.CANCELLED, status))

    def _in_turn(self, results: Outcome) -> Outcome:
        plan, size, end = self.plan, self.queue.size, self.queue.end
        ranks = jnp.cumsum(results.status == RUNNING, dtype=jnp.int32)
        total = ranks[-1]
        known = not jax.export.is_symbolic_dim(size)
        width = 1 if plan.on_cpu else min(plan.width, size) if known else plan.width

        def more(carry: tuple[Array, Array, Outcome]) -> Array:
            won = self.shard.anywhere((carry[1] > 0) & plan.stop_at_first, plan)
            return self.shard.anywhere(carry[0] < total, plan) & ~won

        def advance(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
            taken, solved, results = carry
            index = self.queue.marked(ranks, taken, width)
            outcomes = _each(self._solve, index, taken_from(results, index))
            solved += jnp.sum(outcomes.success & (index < end), dtype=jnp.int32)
            if plan.settings.progress:
                show_batch(solved, size, self.shard.offset, True)
            return taken + width, solved, written(results, index, outcomes)

        start = (jnp.int32(0), jnp.sum(results.success, dtype=jnp.int32), results)
        return while_loop(more, advance, start)[2]

    def _solve(self, index: Array, tried: Outcome) -> Outcome:
        job = self.queue.job(self.queue.take(index))
        settings = dataclasses.replace(self.plan.settings, progress=False)
        restarts = self.shard.starts(job.spec.problem(), index, job.x0)
        if restarts is None:
            return full_solve(job, settings, tried)
        return _from_each_start(job, settings, restarts, tried)


def _from_each_start(job: Job, settings: Settings, restarts: Restarts, tried: Outcome) -> Outcome:
    """Full solves from the best point of the restarts, and then from their starts."""

    def attempt(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        k, repeats, kept = carry
        x0 = jnp.where(k > 0, restarts.draw(k), job.x0)
        anew = job._replace(x0=jnp.where(k < 0, tried.best.x, x0))
        new = full_solve(anew, settings, before_any(anew, settings))
        old_p, new_p = jnp.where(k < 0, jnp.nan, kept.best.p), new.best.p
        better = new.success | (new_p < old_p) | jnp.isnan(old_p)
        same = jnp.abs(new_p - old_p) <= _SAME * old_p
        repeats = jnp.where(same, repeats + 1, jnp.where(better, 0, repeats))
        steps = kept.steps + new.steps + 1
        evaluations = kept.evaluations + new.evaluations
        return (
            k + 1,
            repeats,
            select(better, new, kept)._replace(steps=steps, evaluations=evaluations),
        )

    def hopeful(carry: tuple[Array, Array, Outcome]) -> Array:
        k, repeats, kept = carry
        return (k <= restarts.most) & (repeats < _MOST_REPEATS) & ~kept.success

    return while_loop(hopeful, attempt, (jnp.int32(-1), jnp.int32(0), tried), job)[2]


def _each(fn: Callable[[Array, Any], Outcome], index: Array, given: Any) -> Outcome:
    """`vmap`, except that a single lane keeps its plain loops."""
    if len(index) > 1:
        return jax.vmap(fn)(index, given)
    one = fn(*jax.tree.map(lambda leaf: leaf[0], (index, given)))
    return jax.tree.map(lambda leaf: leaf[None], one)
