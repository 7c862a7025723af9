"""Iterative refinement, accelerated by the generalised conjugate residual method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when, while_loop
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, norm

Map = Callable[[Array], Array]

_MEMORY = 12  # directions. Each one that the approximate inverse gets wrong takes about one.
_MOST_STEPS = 80
_PATIENCE = 16  # steps in which the residual must halve


class Equations(NamedTuple):
    """product(z) = b, with an approximate inverse, and a map to the residual that counts."""

    product: Map
    correct: Map
    weigh: Map = lambda r: r


class Refined(NamedTuple):
    z: Array
    solved: Array  # whether every entry of its true residual is within what is allowed
    first: Array  # the first correction. If there is no solution, it leads along the null space.


class _State(NamedTuple):
    z: Array
    first: Array
    directions: Array
    images: Array  # weighed, and orthonormal
    steps: Array
    idle: Array
    mark: Array  # the residual when it last halved
    solved: Array


def refine(
    equations: Equations,
    b: Array,
    bounds: Callable[[Array], tuple[Array, Array]],
    least: Array | int = 0,
) -> Refined:
    """Solve the equations for b.

    `bounds(z)` gives the residual that is allowed, and the smaller one that is only rounding and
    must not distract from the other entries. It takes at least `least` steps.
    """
    product, correct, weigh = equations

    def advance(state: _State) -> _State:
        r, (allowed, negligible) = b - product(state.z), bounds(state.z)
        size = jnp.abs(weigh(r))
        solved = jnp.all(size <= allowed) & (state.steps >= least)
        r, excess = jnp.where(size <= negligible, 0, r), norm(jnp.maximum(size - allowed, 0))

        def extend(state: _State) -> _State:
            direction = correct(divide(r, largest(r)))
            first = jnp.where(state.steps == 0, largest(r) * direction, state.first)
            image = weigh(product(direction))
            direction, image = divide(direction, norm(image)), divide(image, norm(image))
            # A direction that adds nothing shows that the old ones are used up.
            novel = norm(image - (state.images @ image) @ state.images) > epsilon(b) ** 0.4
            directions, images = (
                jnp.where(novel, old, 0) for old in (state.directions, state.images)
            )
            for _ in range(2):
                overlaps = images @ image
                direction, image = direction - overlaps @ directions, image - overlaps @ images
            place = state.steps % _MEMORY
            directions = directions.at[place].set(divide(direction, norm(image)))
            images = images.at[place].set(divide(image, norm(image)))
            z = state.z + (images @ weigh(r)) @ directions
            return state._replace(z=z, first=first, directions=directions, images=images)

        halved = excess < state.mark / 2
        return when(~solved, extend, state)._replace(
            steps=state.steps + 1,
            idle=jnp.where(halved, 0, jnp.where(jnp.isnan(excess), _PATIENCE, state.idle + 1)),
            mark=jnp.where(halved, excess, state.mark),
            solved=solved,
        )

    def unfinished(state: _State) -> Array:
        return ~state.solved & (state.steps < _MOST_STEPS) & (state.idle < _PATIENCE)

    blank, none = jnp.zeros((_MEMORY, b.size), b.dtype), jnp.int32(0)
    start = _State(blank[0], blank[0], blank, blank, none, none, blank[0, 0] + jnp.inf, none > 0)
    end = while_loop(unfinished, advance, start, b)
    return Refined(end.z, end.solved, end.first)
