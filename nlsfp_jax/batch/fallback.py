"""Full solves for the problems of a batch that the opening did not solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.batch.plan import Plan, Share
from nlsfp_jax.batch.queue import Queue, taken_from, written
from nlsfp_jax.control.loops import select, when, while_loop
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.opening_policy import Restarts
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.engine.stages import Ending, before_any, finish
from nlsfp_jax.status import RUNNING, Status, code

# Once full solves have come back to the lowest p this often, it is taken for the least there is.
_MOST_REPEATS, _SAME = 4, 1e-3


@dataclasses.dataclass(frozen=True)
class Leftovers:
    """Full solves have inner loops of very unequal length, so a CPU takes them one at a time."""

    queue: Queue
    plan: Plan
    share: Share

    def solve(self, results: Ending) -> Ending:
        left = self.share.anywhere(jnp.any(results.outcome.status == RUNNING), self.plan)
        endings = when(left, self._in_turn, results)
        status = endings.outcome.status
        return _with(endings, status=code(status == RUNNING, Status.CANCELLED, status))

    def _in_turn(self, results: Ending) -> Ending:
        plan, size, end = self.plan, self.queue.size, self.queue.end
        ranks = jnp.cumsum(results.outcome.status == RUNNING, dtype=jnp.int32)
        total = ranks[-1]
        known = not jax.export.is_symbolic_dim(size)
        width = 1 if plan.on_cpu else min(plan.width, size) if known else plan.width

        def more(carry: tuple[Array, Array, Ending]) -> Array:
            won = self.share.anywhere((carry[1] > 0) & plan.stop_at_first, plan)
            return self.share.anywhere(carry[0] < total, plan) & ~won

        def advance(carry: tuple[Array, Array, Ending]) -> tuple[Array, Array, Ending]:
            taken, solved, results = carry
            places = taken + jnp.arange(width, dtype=jnp.int32)
            index = jax.vmap(lambda place: _first_above(ranks, place, end))(places)
            endings = _each(self._solve, index, taken_from(results, index))
            solved += jnp.sum(endings.success & (index < end), dtype=jnp.int32)
            if plan.settings.progress:
                show_batch(solved, size, self.share.offset, True)
            return taken + width, solved, written(results, index, endings)

        start = (jnp.int32(0), jnp.sum(results.success, dtype=jnp.int32), results)
        return while_loop(more, advance, start)[2]

    def _solve(self, index: Array, opened: Ending) -> Ending:
        job = self.queue.job(self.queue.take(index))
        settings = dataclasses.replace(self.plan.settings, progress=False)
        restarts = self.share.starts(job.spec.problem(), index, job.x0)
        if restarts is None:
            return finish(job, settings, opened)
        return _from_each_start(job, settings, restarts, opened)


def _from_each_start(job: Job, settings: Settings, restarts: Restarts, opened: Ending) -> Ending:
    """Full solves from the best point of the openings, and then from their starts."""

    def attempt(carry: tuple[Array, Array, Ending]) -> tuple[Array, Array, Ending]:
        k, repeats, kept = carry
        x0 = jnp.where(k > 0, restarts.draw(k), job.x0)
        anew = job._replace(x0=jnp.where(k < 0, opened.outcome.best.x, x0))
        new = finish(anew, settings, before_any(anew, settings))
        old_p, new_p = jnp.where(k < 0, jnp.nan, kept.outcome.best.p), new.outcome.best.p
        better = new.success | (new_p < old_p) | jnp.isnan(old_p)
        same = jnp.abs(new_p - old_p) <= _SAME * old_p
        repeats = jnp.where(same, repeats + 1, jnp.where(better, 0, repeats))
        steps = kept.outcome.steps + new.outcome.steps + 1
        evaluations = kept.outcome.evaluations + new.outcome.evaluations
        return (
            k + 1,
            repeats,
            _with(select(better, new, kept), steps=steps, evaluations=evaluations),
        )

    def hopeful(carry: tuple[Array, Array, Ending]) -> Array:
        k, repeats, kept = carry
        return (k <= restarts.most) & (repeats < _MOST_REPEATS) & ~kept.success

    return while_loop(hopeful, attempt, (jnp.int32(-1), jnp.int32(0), opened), job)[2]


def _with(ending: Ending, **fields: Any) -> Ending:
    return ending._replace(outcome=ending.outcome._replace(**fields))


def _each(fn: Callable[[Array, Any], Ending], index: Array, given: Any) -> Ending:
    """`vmap`, except that a single lane keeps its plain loops."""
    if len(index) > 1:
        return jax.vmap(fn)(index, given)
    one = fn(*jax.tree.map(lambda leaf: leaf[0], (index, given)))
    return jax.tree.map(lambda leaf: leaf[None], one)


def _first_above(ranks: Array, place: Array, end: Array) -> Array:
    """`jnp.searchsorted`, which does not take an array of symbolic size."""

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = span
        middle = low + (high - low) // 2
        above = ranks[middle] > place
        return jnp.where(above, low, middle + 1), jnp.where(above, middle, high)

    return while_loop(lambda span: span[0] < span[1], halve, (jnp.int32(0), end), ranks)[0]
