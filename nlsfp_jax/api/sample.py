"""`sample`: starts spread over a set."""

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.checks import check_count
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.loops import varying_axes
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.frontend import inputs
from nlsfp_jax.sets.base import DRAW_ROWS, ConvexSet
from nlsfp_jax.tracing.layout import Layout, thaw


def sample(key: Array, C: PyTree, like: PyTree, count: int) -> PyTree:
    """`count` points of C, each shaped like `like`, stacked on a leading axis.

    Boxes are covered by a Latin hypercube, and balls and simplices uniformly. In other bounded
    sets the points are spread, but not uniformly. In unbounded directions they
    scatter about `like`, on the scale of max(|like|, 1). Bounds that lie over 10¹² times that
    apart count as none.

    Examples:
        >>> sample(jax.random.key(0), Box(0, 1), jnp.zeros(3), 5).shape
        (5, 3)
    """
    check_count(count, "count", least=1)
    like = inputs.start(like, "like")
    space = inputs.Space(Layout.of(like), inputs.Options(), varying_axes((key, C, like)))
    return thaw(_sample(key, space.domain(C), like, layout=space.layout, count=count))


@compiled
def _sample(key: Array, C: ConvexSet, like: PyTree, *, layout: Layout, count: int) -> PyTree:
    order, within = jax.random.split(key)
    shape = (count, DRAW_ROWS, layout.size)
    strata = jax.random.permutation(order, jnp.indices(shape)[0], independent=True)
    uniforms = (
        strata.astype(layout.dtype) + jax.random.uniform(within, shape, layout.dtype)
    ) / count
    eps = jnp.finfo(layout.dtype).eps
    draw = jax.vmap(C._bind(layout).draw, (0, None))
    return layout.unravel(draw(jnp.clip(uniforms, eps, 1 - eps), layout.ravel(like)))
