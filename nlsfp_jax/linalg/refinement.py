"""Iterative refinement, accelerated by the generalised conjugate residual method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import over_lanes, select, when, while_loop
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, norm

Map = Callable[[Array], Array]

PLAIN_STEPS = 3  # They nearly always suffice, and cost less.
_FAST = 0.1  # They go on while each leaves less than this share of the residual.
_MEMORY = 12  # directions. Each one that the approximate inverse gets wrong takes about one.
_MOST_STEPS = 80
_PATIENCE = 16  # steps in which the residual must halve


class LinearSystem(NamedTuple):
    """product(z) = b, with an approximate inverse, and a map to the residual that counts.

    `separate` marks the entries that `weigh` treats one by one. Only those can be ignored singly.
    """

    product: Map
    correct: Map
    weigh: Map = lambda r: r
    separate: Any = True


class Refined(NamedTuple):
    z: Array
    solved: Array  # whether every entry of its true residual is within what is allowed
    first: Array  # the first correction. If there is no solution, it leads along the null space.


class _Basis(NamedTuple):
    directions: Array
    images: Array  # their products, weighed, and orthonormal

    def extended(self, place: Array, direction: Array, image: Array) -> "_Basis":
        direction, image = divide(direction, norm(image)), divide(image, norm(image))
        # A direction that adds nothing shows that the old ones are used up.
        novel = norm(image - (self.images @ image) @ self.images) > epsilon(image) ** 0.4
        directions, images = (jnp.where(novel, old, 0) for old in self)
        for _ in range(2):
            overlaps = images @ image
            direction, image = direction - overlaps @ directions, image - overlaps @ images
        return _Basis(
            directions.at[place].set(divide(direction, norm(image))),
            images.at[place].set(divide(image, norm(image))),
        )


class _State(NamedTuple):
    z: Array
    first: Array
    last: Array
    basis: _Basis
    steps: Array
    idle: Array
    mark: Array  # the residual when it last halved
    solved: Array


def refine(
    equations: LinearSystem,
    b: Array,
    bounds: Callable[[Array, Array, Array], tuple[Array, Array]],
    least: Array | int = 0,
) -> Refined:
    """Solve the equations for b.

    `bounds(z, step, last)` gives the residual that is allowed, and the smaller one that is only
    rounding and must not distract from the other entries. `last` is the latest plain correction.
    It takes at least `least` steps.
    """
    product, correct, weigh, separate = equations

    def advance(state: _State) -> _State:
        r, (allowed, negligible) = b - product(state.z), bounds(state.z, state.steps, state.last)
        size = jnp.abs(weigh(r))
        solved = jnp.all(size <= allowed) & (state.steps >= least)
        excess = norm(jnp.maximum(size - allowed, 0))
        r = jnp.where(separate & (size <= negligible), 0, r)

        idle = jnp.where(excess < state.mark / 2, 0, state.idle + 1)
        idle = jnp.where(jnp.isnan(excess), _PATIENCE, idle)
        direction = when(~solved, lambda r: largest(r) * correct(divide(r, largest(r))), r)

        def accelerate(old: tuple[_Basis, Array]) -> tuple[_Basis, Array]:
            basis = old[0].extended(state.steps % _MEMORY, direction, weigh(product(direction)))
            return basis, (basis.images @ weigh(r)) @ basis.directions

        late = over_lanes(~solved & (excess > _FAST * state.mark)) & (state.steps >= PLAIN_STEPS)
        basis, change = when(late, accelerate, (state.basis, direction))
        return _State(
            z=select(solved | (state.idle >= _PATIENCE), state.z, state.z + change),
            first=select(state.steps == 0, direction, state.first),
            last=select(solved, state.last, direction),
            basis=basis,
            steps=state.steps + 1,
            idle=jnp.where(state.idle >= _PATIENCE, state.idle, idle),
            mark=jnp.where(idle == 0, excess, state.mark),
            solved=solved,
        )

    def unfinished(state: _State) -> Array:
        """One flag for all lanes, so that `vmap` need not hold the basis of those that are done."""
        return over_lanes(~state.solved & (state.idle < _PATIENCE)) & (state.steps < _MOST_STEPS)

    blank, none = jnp.zeros((_MEMORY, b.size), b.dtype), jnp.int32(0)
    start = _State(
        z=blank[0],
        first=blank[0],
        last=blank[0],
        basis=_Basis(blank, blank),
        steps=none,
        idle=none,
        mark=blank[0, 0] + jnp.inf,
        solved=none > 0,
    )
    end = while_loop(unfinished, advance, start, b)
    return Refined(end.z, end.solved, end.first)
