"""Step 1 of Algorithm 3.1: the search along the arc d(t) = P_C(x − t∇m) − x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import while_loop, zeros_of
from nlsfp_jax.linalg.numerics import divide, norm, tiny
from nlsfp_jax.methods.constants import Constants
from nlsfp_jax.models.base import LocalModel, ModelPoint, Region

_MOST_TRIES = 60
# Whatever the parabola says, a t that is too long or too short changes by at least these.
_LEAST_CUT = 0.9
_LEAST_STRETCH = 1.5


class Arc(NamedTuple):
    cauchy: ModelPoint
    t_a: Array
    t_b: Array
    t_next: Array  # the next t to try, in this search or the following one
    tries: Array
    searching: Array


def search(region: Region, model: LocalModel, k: Constants, guess: Array) -> Arc:
    """Find a t_A that meets (3.7) and is not needlessly short, starting from `guess`.

    Each new t is the minimiser of the parabola through the last, so a good guess takes one
    evaluation of the model and a poor one two or three.
    """
    at, scale, radius = region.at, region.scale, region.radius
    blur = region.blur if model.minimise else None
    to_radius = divide(radius, norm(at.g / scale))
    longest = k.nu1 * to_radius  # P_C is nonexpansive, so ‖d(t)‖ <= ν₁Δ up to here.
    long_enough = jnp.minimum(k.nu3 * to_radius, k.nu4)

    def advance(arc: Arc) -> Arc:
        t = arc.t_next
        u = at.x - t * at.g / scale**2
        z = region.problem.C.project(u)
        change, image = model.change(z)
        slope = at.g @ (z - at.x)
        if blur is not None:
            # A step lost in rounding keeps its t, and the decrease that suits that t.
            lost = (jnp.abs(slope) <= blur) & (jnp.abs(change) <= blur)
            slope = jnp.where(lost, -jnp.sum((scale * (z - at.x)) ** 2) / t - tiny(t), slope)
            change = jnp.where(lost, slope / 2, change)
        # The share of the linear decrease that the model keeps: (3.7) is share >= mu1 and
        # (3.8) is share <= mu2, so a t that fails (3.7) serves as t_B.
        share = jnp.where(slope < 0, change / slope, 1)
        share = jnp.where(jnp.isnan(share) | jnp.isnan(change), -jnp.inf, share)
        sufficient = share >= k.mu1
        t_b = jnp.where(share <= k.mu2, t, arc.t_b)
        done = sufficient & ((t >= k.nu2 * t_b) | (t >= long_enough))
        factor = jnp.clip(0.5 / jnp.maximum(1 - share, 1e-6), k.nu2, max(1 / k.nu2, 2))
        factor = jnp.where(sufficient, factor, jnp.minimum(factor, _LEAST_CUT))
        factor = jnp.where(sufficient & ~done, jnp.maximum(factor, _LEAST_STRETCH), factor)
        t_next = jnp.where(done, t * factor, jnp.minimum(t * factor, longest))
        return Arc(
            cauchy=ModelPoint(u, z, change, image),
            t_a=t,
            t_b=t_b,
            t_next=t_next,
            tries=arc.tries + 1,
            searching=~done,
        )

    zero = jnp.zeros_like(at.p)
    blank = zeros_of(jax.eval_shape(model.change, at.x)[1])
    # With no guess, take the t at which a parabola with this slope would touch p = 0.
    guess = jnp.where(guess > 0, guess, divide(2 * at.p, jnp.sum((at.g / scale) ** 2)))
    first = jnp.minimum(guess, longest)
    start = Arc(
        cauchy=ModelPoint(u=at.x, z=at.x, change=zero, image=blank),
        t_a=zero,
        t_b=zero + jnp.inf,
        t_next=first,
        tries=jnp.int32(0),
        searching=region.active,
    )
    return while_loop(lambda arc: arc.searching & (arc.tries < _MOST_TRIES), advance, start)
