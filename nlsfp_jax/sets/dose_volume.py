"""Dose-volume goals: a bound that a fraction of the entries may break."""

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.sets.base import ConvexSet, Projector, concrete, nan_unless, scalar
from nlsfp_jax.tracing.layout import Layout, real_array, real_tree


class DoseVolume(ConvexSet):
    """At most `fraction` of the entries lie above `limit` (below it, for `side="lower"`).

    This set is not convex. Its projection is exact: the entries furthest past the limit are
    let off, and the rest are clipped. But the theory of the solver does not cover it, so it
    is a heuristic: a FEASIBLE result meets the goal, and any other proves nothing.

    Examples:
        >>> d95_at_least_50 = DoseVolume(50.0, 0.05, side="lower")
    """

    _parameters = ("limit", "fraction")
    _options = ("side",)
    limit: PyTree
    fraction: Array
    side: str

    def __init__(self, limit: PyTree, fraction: Array | float, side: str = "upper") -> None:
        if side not in ("upper", "lower"):
            raise ValueError(f"DoseVolume's side must be 'upper' or 'lower', but is {side!r}.")
        fraction = real_array(fraction, "DoseVolume's fraction")
        for (known,) in concrete(fraction):
            if not ((known >= 0) & (known <= 1)).all():
                raise ValueError(f"DoseVolume's fraction must lie in [0, 1], but is {known}.")
        self._assign(limit=real_tree(limit, "DoseVolume's limit"), fraction=fraction, side=side)

    def _bind(self, layout: Layout) -> Projector:
        limit = layout.spread(self.limit, "DoseVolume's limit")
        fraction = scalar(self.fraction, layout, "DoseVolume's fraction")
        # The margin keeps a product such as 0.29 * 100 from rounding below its integer.
        allowed = jnp.floor(fraction * layout.size * (1 + 4 * jnp.finfo(layout.dtype).eps))
        sign = 1 if self.side == "upper" else -1

        def project(v: Array) -> Array:
            excess = jax.lax.stop_gradient(sign * (v - limit))
            last = jnp.clip(layout.size - 1 - allowed, 0).astype(jnp.int32)
            cutoff = jnp.sort(excess)[last]
            beyond, tied = excess > cutoff, excess == cutoff
            excused = beyond | (
                tied & ((jnp.cumsum(tied) + jnp.sum(beyond)).astype(v.dtype) <= allowed)
            )
            return nan_unless(fraction >= 0, jnp.where((excess <= 0) | excused, v, limit))

        return Projector(project)  # Its Jacobian is diagonal, which is all that blocks express.
