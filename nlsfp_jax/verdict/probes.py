"""The one place at which the verdict looks at a function near a point.

Each test that needs values is a *survey*: it names a point and a direction, learns the value and
the slope there, and names the next. All share one loop, so the function is compiled once for them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import first_of, if_any, while_loop
from nlsfp_jax.sets.base import Map


class Sight(NamedTuple):
    """What a probe shows."""

    point: Array
    move: Array
    value: Array
    slope: Array  # along `move`


class Survey(NamedTuple):
    """Its state has a field `going`, which tells whether it wants another probe."""

    start: Any
    ask: Callable[[Any], tuple[Array, Array]]  # the point and the move
    learn: Callable[[Any, Sight], Any]

    def of_part(self, part: slice) -> "Survey":
        """The same survey, for a function that has further entries."""

        def learn(state: Any, sight: Sight) -> Any:
            return self.learn(
                state, sight._replace(value=sight.value[part], slope=sight.slope[part])
            )

        return self._replace(learn=learn)


def conduct(fn: Map, x: Array, *surveys: Survey) -> list[Any]:
    """The last state of each survey around x. They take their turns in order."""

    def advance(states: list[Any]) -> list[Any]:
        turns = list(
            zip(first_of(*(state.going for state in states)), surveys, states, strict=True)
        )
        asked = (x, jnp.zeros_like(x))
        for turn, survey, state in turns:
            asked = if_any(turn, partial(survey.ask, state), asked)
        sight = Sight(*asked, *jax.jvp(fn, asked[:1], asked[1:]))
        return [
            if_any(turn, partial(survey.learn, state, sight), state)
            for turn, survey, state in turns
        ]

    def unfinished(states: list[Any]) -> Array:
        return jnp.any(jnp.stack([state.going for state in states]))

    return while_loop(unfinished, advance, [survey.start for survey in surveys], x)
