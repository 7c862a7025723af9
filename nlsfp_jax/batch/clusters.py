"""Groups the ends of many starts, and estimates how many groups they have missed."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlsfp_jax.control.loops import while_loop
from nlsfp_jax.linalg.numerics import epsilon, jitter

_WINDOW = 512  # points that are compared with a leader at once


def clustered(points: Array, scores: Array, radius: Array, size: int) -> tuple[Array, Array]:
    """The places of up to `size` leaders, padded with −1, and how many points each has.

    The point with the least score leads all that are within `radius`, and so on with the rest. A
    point with an infinite score joins none. The points are sorted along a line, so that a leader
    looks only at those that are near it there.
    """
    total, width = len(scores), min(_WINDOW, len(scores))
    line = jitter(0, points[0])
    points = jnp.where((scores < jnp.inf)[:, None], points, 0)
    keys = jnp.where(scores < jnp.inf, points @ line / jnp.linalg.norm(line), jnp.inf)
    order = jnp.argsort(keys).astype(jnp.int32)
    points, keys, scores = points[order], keys[order], scores[order]

    def lead(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        found, scores, leaders, hits = carry
        leader = jnp.argmin(scores)
        centre = points[leader]
        span = radius + len(line) * epsilon(line) * (jnp.sum(jnp.abs(centre)) + radius)
        low = jnp.searchsorted(keys, keys[leader] - span).astype(jnp.int32)
        high = jnp.searchsorted(keys, keys[leader] + span, side="right").astype(jnp.int32)

        def claim(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, scores, claimed = carry
            first = jnp.minimum(first, total - width)
            own = lax.dynamic_slice_in_dim(scores, first, width)
            gaps = lax.dynamic_slice_in_dim(points, first, width) - centre[None]
            near = (own < jnp.inf) & (jnp.linalg.norm(gaps, axis=1) <= radius)
            scores = lax.dynamic_update_slice_in_dim(
                scores, jnp.where(near, jnp.inf, own), first, 0
            )
            return first + width, scores, claimed + jnp.sum(near, dtype=jnp.int32)

        _, scores, claimed = while_loop(lambda c: c[0] < high, claim, (low, scores, jnp.int32(0)))
        scores = scores.at[leader].set(jnp.inf)
        return found + 1, scores, leaders.at[found].set(order[leader]), hits.at[found].set(claimed)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < size) & (jnp.min(carry[1]) < jnp.inf)

    none = jnp.zeros(size, jnp.int32)
    start: tuple[Array, ...] = (jnp.int32(0), scores, none - 1, none)
    *_, leaders, hits = while_loop(unfinished, lead, start)
    return leaders, hits


def chao(hits: Array, dtype: np.dtype) -> Array:
    """Chao's bias-corrected estimate of the groups that were never hit. It tends to be low."""
    once, twice = (jnp.sum(hits == times, dtype=dtype) for times in (1, 2))
    return once * jnp.maximum(once - 1, 0) / (2 * (twice + 1))
