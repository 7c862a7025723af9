"""Algorithm 3.1: step determination."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import norm
from nlsfp_jax.methods import arc
from nlsfp_jax.methods.constants import Constants
from nlsfp_jax.methods.improve import improve
from nlsfp_jax.models.base import LocalModel, Region


class Step(NamedTuple):
    trial: Array
    model_decrease: Array
    cauchy_decrease: Array
    t_a: Array
    t_b: Array
    length: Array  # as the radius limits it
    tries: Array  # values of the model along the arc
    t_next: Array  # where the next arc search should start
    hint: Array  # and the model's next minimisation

    @classmethod
    def none(cls, x: Array) -> "Step":
        zero = jnp.zeros((), x.dtype)
        return cls(
            trial=x,
            model_decrease=zero,
            cauchy_decrease=zero,
            t_a=zero,
            t_b=zero,
            length=zero,
            tries=jnp.int32(0),
            t_next=zero,
            hint=zero,
        )


def determine(region: Region, model: LocalModel, k: Constants, passes: int, guess: Array) -> Step:
    """A point of C in the region that lowers the model enough. `guess` is a first t."""
    at, scale = region.at, region.scale
    found = arc.search(region, model, k, guess)  # step 1
    x, change, hint = found.cauchy.z, found.cauchy.change, region.hint
    length = found.t_a * norm(at.g / scale)
    if passes:  # step 2
        start, wider = found.cauchy, region._replace(radius=k.nu5 * region.radius)
        if model.direct_step is not None:
            start, enough = model.direct_step(start)
            wider = wider._replace(active=region.active & ~enough)
        x, change, hint = improve(wider, model, start, passes)
        length = norm(scale * (x - at.x))
    return Step(
        trial=x,
        model_decrease=-change,
        cauchy_decrease=-found.cauchy.change,
        t_a=found.t_a,
        t_b=found.t_b,
        length=length,
        tries=found.tries,
        t_next=found.t_next,
        hint=hint,
    )
