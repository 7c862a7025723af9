"""Step 2 of Algorithm 3.1: improve on the Cauchy point by Newton steps on faces of C."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select, short_loop, while_loop
from nlsfp_jax.linalg.numerics import norm
from nlsfp_jax.models.base import Face, LocalModel, ModelPoint, Region

_SHRINK, _LENGTHS = 0.25, 7  # of a step that its projection made worse, and how many are tried
_AS_PREDICTED = 0.01  # A face that foretells the model this well is the right one.
_RESOLUTION = 1e-8  # Changes below this share of p are not worth a pass.


class _Pass(NamedTuple):
    current: ModelPoint
    best: Array
    best_change: Array
    hint: Array
    iterations: Array
    running: Array


def improve(
    region: Region, model: LocalModel, cauchy: ModelPoint, passes: int
) -> tuple[Array, Array, Array]:
    """A point of the region whose model value is at most the Cauchy point's, which meets (3.9).

    Each pass minimises the model on the present face and projects the result, which may
    land on a smaller face or change the active part of Q. Passes end when the model did
    what the face predicted. Returns the point, m − p there, and the model's hint to itself.
    """
    assert model.minimise is not None
    minimise, at = model.minimise, region.at

    def advance(state: _Pass) -> _Pass:
        w, expected, hint = minimise(state.current, Face.of(region, state.current), state.hint)
        new, length = _project_back(region, model, state.current, w, expected)
        remaining = at.p + new.change
        surprise = jnp.abs(new.change - expected)
        settled = (length == 1) & (surprise <= _AS_PREDICTED * jnp.minimum(remaining, -expected))
        resolution = max(_RESOLUTION, 10 * region.problem.eps) * at.p
        finished = (remaining <= resolution) | (surprise <= resolution)
        better = new.change < state.best_change
        best, best_change = select(better, (new.z, new.change), (state.best, state.best_change))
        running = ~settled & ~finished & jnp.isfinite(new.change)
        return _Pass(
            current=new,
            best=best,
            best_change=best_change,
            hint=hint,
            iterations=state.iterations + 1,
            running=running,
        )

    start = _Pass(
        current=cauchy,
        best=cauchy.z,
        best_change=cauchy.change,
        hint=region.hint,
        iterations=jnp.int32(0),
        running=region.active,
    )
    end = while_loop(lambda state: state.running & (state.iterations < passes), advance, start)
    return end.best, end.best_change, end.hint


def _project_back(
    region: Region, model: LocalModel, current: ModelPoint, w: Array, expected: Array
) -> tuple[ModelPoint, Array]:
    """The projection of the longest share of w that lowers the model, and that share."""
    x, scale, blur = region.at.x, region.scale, region.blur

    def shorten(carry: tuple[ModelPoint, Array]) -> tuple[ModelPoint, Array]:
        length = _SHRINK * carry[1]
        u = current.u + length * w / scale
        z = region.problem.C.project(u)
        change, image = model.change(z)
        if blur is not None:  # Where rounding hides the model, trust the face.
            lost = (jnp.abs(change) <= blur) & (jnp.abs(expected) <= blur)
            change = jnp.where(lost, expected, change)
        change = jnp.where(norm(scale * (z - x)) <= region.radius, change, jnp.inf)
        return ModelPoint(u, z, change, image), length

    def is_worse(carry: tuple[ModelPoint, Array]) -> Array:
        return ~(carry[0].change < current.change) & (carry[1] > _SHRINK ** (_LENGTHS - 1))

    return short_loop(_LENGTHS, is_worse, shorten, (current, jnp.full_like(expected, 1 / _SHRINK)))
