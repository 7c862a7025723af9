"""Solves one device's part of a batch: every opening in the pool, then the problems left over."""

import dataclasses

import jax
import jax.numpy as jnp

from nlsfp_jax.batch.confirmation import confirmed
from nlsfp_jax.batch.fallback import Fallback
from nlsfp_jax.batch.plan import Plan, Shard
from nlsfp_jax.batch.pool import Pool
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.engine.stages import before_any, given_up, has_opening, solve_job

_ALONE = Shard()


def solve_queue(queue: Queue, plan: Plan, shard: Shard = _ALONE, thorough: bool = True) -> Outcome:
    """Unless `thorough`, the problems that need a full solve after an opening are left RUNNING."""
    settings, once = plan.settings, shard.restarts is None
    untouched = jax.vmap(lambda own: before_any(queue.job(own), settings))
    if queue.size == 0:
        return untouched(queue.own)
    if once and not has_opening(queue.job(queue.take(jnp.int32(0))), settings):
        results, thorough = untouched(queue.own), True
    elif once and plan.width == 1 and not plan.stop_at_first:
        quiet = dataclasses.replace(settings, progress=False)
        results = jax.lax.map(lambda own: solve_job(queue.job(own), quiet, False), queue.own)
    else:
        results = confirmed(queue, plan, shard, Pool(queue, plan, shard).run())
    if settings.method._opens_only:
        results = jax.vmap(lambda own, one: given_up(queue.job(own), one))(queue.own, results)
    elif thorough or settings.progress:
        results = Fallback(queue, plan, shard).solve(results)
    if settings.progress:
        show_batch(jnp.sum(results.success), queue.size, shard.offset, False)
    return results
