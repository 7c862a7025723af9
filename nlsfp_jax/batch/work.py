"""Solves one device's part of a batch."""

import dataclasses

import jax
import jax.numpy as jnp

from nlsfp_jax.batch.fallback import Fallback
from nlsfp_jax.batch.plan import Plan, Shard
from nlsfp_jax.batch.pool import Pool
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.engine.stages import before_any, is_flat, solve_job
from nlsfp_jax.status import RUNNING, code

_ALONE = Shard()


def solve_queue(queue: Queue, plan: Plan, shard: Shard = _ALONE) -> Outcome:
    settings, once = plan.settings, shard.restarts is None
    untouched = jax.vmap(lambda own: before_any(queue.job(own), settings))
    if queue.size == 0:
        return untouched(queue.own)
    if not is_flat(queue.job(queue.take(jnp.int32(0))), settings):
        results = untouched(queue.own) if once else Pool(queue, plan, shard).run()
        results = results._replace(status=code(results.status < 0, RUNNING, results.status))
        results = Fallback(queue, plan, shard).solve(results)
    elif once and plan.width == 1 and not plan.stop_at_first:
        quiet = dataclasses.replace(settings, progress=False)
        results = jax.lax.map(lambda own: solve_job(queue.job(own), quiet), queue.own)
    else:
        results = Pool(queue, plan, shard).run()
    if settings.progress:
        show_batch(jnp.sum(results.success), queue.size, shard.offset, False)
    return results
