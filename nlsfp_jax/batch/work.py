"""Solves one device's part of a batch."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from nlsfp_jax.batch.plan import ALONE, Plan, Shard
from nlsfp_jax.batch.pool import Pool
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.engine.search import Search


def solve_queue(queue: Queue, plan: Plan, shard: Shard = ALONE) -> Outcome:
    settings = plan.settings

    def search(own: list[Any], in_lanes: bool = True) -> Search:
        return Search(queue.job(own, in_lanes), dataclasses.replace(settings, progress=False))

    if queue.size == 0:
        return jax.vmap(lambda own: search(own).unstarted()[0]._replace(bookmark=None))(queue.own)
    first = search(queue.take(jnp.int32(0)))
    if first.job.opening is None:
        queue = queue.with_own(opening=jax.vmap(lambda own: search(own).opening())(queue.own))
    # The steps of most other methods have inner loops of very unequal length, so a CPU takes
    # their problems one at a time.
    uneven = plan.on_cpu and not first.traits.brisk and first.traits.gradients
    if (plan.width == 1 or (uneven and first.job.restarts is None)) and not plan.stop_at_first:
        results = jax.lax.map(lambda own: search(own, plan.width > 1).solve(), queue.own)
    else:
        results = Pool(queue, plan, shard).run()
    if settings.progress:
        show_batch(jnp.sum(results.success), queue.size, shard.offset, False)
    return results
