"""Solves one device's part of a batch: every opening in the pool, then the problems left over."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.batch.plan import Plan, Share
from nlsfp_jax.batch.pool import Pool, written
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.engine.loop import unstarted
from nlsfp_jax.problems.answer import conclude
from nlsfp_jax.problems.stages import has_opening, solve_job
from nlsfp_jax.progress import show_batch
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import RUNNING, Status, code

_ALONE = Share()


def solve_queue(queue: Queue, plan: Plan, share: Share = _ALONE, thorough: bool = True) -> Solution:
    """The flat solutions. Unless `thorough`, those that need a full solve are left RUNNING."""
    empty = queue.size == 0
    pooled = not empty and (
        share.restarts is not None
        or has_opening(queue.job(queue.take(jnp.int32(0))), plan.settings)
    )
    if pooled and plan.width == 1 and share.restarts is None and not plan.stop_at_first:
        quiet = dataclasses.replace(plan.settings, progress=False)
        results = jax.lax.map(
            lambda own: solve_job(queue.job(own), quiet, thorough=False), queue.own
        )
    elif pooled:
        results = Pool(queue, plan, share).run()
    else:
        results = jax.vmap(lambda own: _untouched(queue, plan, own))(queue.own)
    if empty or (pooled and not thorough and not plan.settings.progress):
        return results
    results = _Leftovers(queue, plan, share).solve(results)
    if plan.settings.progress:
        show_batch(jnp.sum(results.success), queue.size, share.offset, False)
    return results


def _untouched(queue: Queue, plan: Plan, own: list) -> Solution:
    job = queue.job(own)
    problem = job.spec.problem()
    outcome = unstarted(problem, job.x0, plan.settings.rows)
    return conclude(job.spec, problem, plan.settings, outcome)


def _first_above(ranks: Array, place: Array, end: Array) -> Array:
    """`jnp.searchsorted`, which does not take an array of symbolic size."""

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = span
        middle = low + (high - low) // 2
        above = ranks[middle] > place
        return jnp.where(above, low, middle + 1), jnp.where(above, middle, high)

    return while_loop(lambda span: span[0] < span[1], halve, (jnp.int32(0), end), ranks)[0]


@dataclasses.dataclass(frozen=True)
class _Leftovers:
    """Full solves have inner loops of very unequal length, so a CPU takes them one at a time."""

    queue: Queue
    plan: Plan
    share: Share

    def solve(self, results: Solution) -> Solution:
        left = self.share.anywhere(jnp.any(results.status == RUNNING), self.plan)
        results = when(left, self._in_turn, results)
        status = code(results.status == RUNNING, Status.CANCELLED, results.status)
        return dataclasses.replace(results, status=status)

    def _in_turn(self, results: Solution) -> Solution:
        plan, size, end = self.plan, self.queue.size, self.queue.end
        ranks = jnp.cumsum(results.status == RUNNING, dtype=jnp.int32)
        total = ranks[-1]
        known = not jax.export.is_symbolic_dim(size)
        width = 1 if plan.on_cpu else min(plan.width, size) if known else plan.width

        def more(carry: tuple[Array, Array, Solution]) -> Array:
            won = self.share.anywhere((carry[1] > 0) & plan.stop_at_first, plan)
            return self.share.anywhere(carry[0] < total, plan) & ~won

        def advance(carry: tuple[Array, Array, Solution]) -> tuple[Array, Array, Solution]:
            taken, solved, results = carry
            places = taken if width == 1 else taken + jnp.arange(width, dtype=jnp.int32)
            index = jnp.vectorize(lambda place: _first_above(ranks, place, end))(places)
            spent = [jnp.take(a, index, mode="clip") for a in (results.steps, results.evaluations)]
            flat = (self._solve if width == 1 else jax.vmap(self._solve))(index, *spent)
            solved += jnp.sum(count(flat.success & (index < end)), dtype=jnp.int32)
            if plan.settings.progress:
                show_batch(solved, size, self.share.offset, True)
            return taken + width, solved, written(results, index, flat)

        start = (jnp.int32(0), jnp.sum(results.success, dtype=jnp.int32), results)
        return while_loop(more, advance, start)[2]

    def _solve(self, index: Array, steps: Array, evaluations: Array) -> Solution:
        """A full solve from each of the problem's starts, until one succeeds."""
        job = self.queue.job(self.queue.take(index))
        settings = dataclasses.replace(self.plan.settings, progress=False)
        restarts = self.share.starts(job.spec.problem(), index, job.x0)
        if restarts is None:
            return solve_job(job, settings)

        def attempt(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
            k, best = carry
            x0 = jnp.where(k > 0, restarts.draw(k), job.x0)
            new = solve_job(job._replace(x0=x0), settings, opens=False)
            better = (
                (k == 0)
                | new.success
                | (new.proximity < best.proximity)
                | jnp.isnan(best.proximity)
            )
            return k + 1, dataclasses.replace(
                select(better, new, best),
                steps=best.steps + new.steps + 1,
                evaluations=best.evaluations + new.evaluations,
            )

        def unsolved(carry: tuple[Array, Solution]) -> Array:
            return (carry[0] == 0) | ((carry[0] <= restarts.most) & ~carry[1].success)

        blank = _untouched(self.queue, self.plan, self.queue.take(index))
        blank = dataclasses.replace(blank, steps=steps, evaluations=evaluations)
        return while_loop(unsolved, attempt, (jnp.int32(0), blank), job)[1]
