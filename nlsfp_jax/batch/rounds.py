"""Works through a queue of minimisations, a round of lanes at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.batch.plan import Plan, Shard
from nlsfp_jax.batch.queue import Queue, written
from nlsfp_jax.control.loops import while_loop
from nlsfp_jax.engine.job import Job
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.solution import Solution


def in_rounds(
    search: Callable[[Job], Solution], blank: Solution, queue: Queue, plan: Plan, shard: Shard
) -> Solution:
    """`blank`, with the result of each problem that gets its turn.

    The steps have inner loops of very unequal length, so a CPU takes one problem at a time.
    """
    size, width = queue.size, 1 if plan.on_cpu else min(plan.width, queue.size)

    def one(index: Array) -> Solution:
        return search(queue.job(queue.take(index)))

    def advance(carry: tuple[Array, Array, Solution]) -> tuple[Array, Array, Solution]:
        taken, solved, results = carry
        index = taken + jnp.arange(width, dtype=jnp.int32)
        found = jax.vmap(one)(index) if width > 1 else jax.tree.map(lambda a: a[None], one(taken))
        solved += jnp.sum(found.success & (index < size), dtype=jnp.int32)
        if plan.settings.progress:
            show_batch(solved, size, shard.offset, True)
        return taken + width, solved, written(results, index, found)

    def unfinished(carry: tuple[Array, Array, Solution]) -> Array:
        won = shard.anywhere(carry[1] > 0, plan) & plan.stop_at_first
        return (carry[0] < size) & ~won

    _, solved, results = while_loop(unfinished, advance, (jnp.int32(0), jnp.int32(0), blank))
    if plan.settings.progress:
        show_batch(solved, size, shard.offset, False)
    return results
