"""How a solve ended."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

RUNNING = -1  # The status of a solve that has not ended.
CANDIDATE = -2  # That of one whose point is waiting for the verdict.
DIVERGING = -3  # The same, for a minimisation that may be unbounded.
UNMET = -4  # That of a minimisation that has paused to ask whether its constraints can be met.
PAUSED = -5  # That of a search that waits for the verdict on its best point, and has more to try.
EXHAUSTED = -6  # The same, if it has nothing more.
UNEXPLAINED = -7  # That of one that the verdict has then turned down.
SPENT = -8  # That of one that is out of steps, and waits for the verdict.


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    FEASIBLE = 0
    STATIONARY = 1
    STALLED = 2
    MAX_STEPS = 3
    NONFINITE = 4
    INVALID_SET = 5
    CANCELLED = 6
    UNBOUNDED = 7

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """For `Status(sol.status)`: Python 3.13 does not compare an array with each member."""
        return next((member for member in cls if member == value), None)


def code(condition: Any, on_true: Any, on_false: Any) -> Array:
    """`jnp.where` between members of an integer enumeration, as int32."""
    return jnp.where(condition, jnp.asarray(on_true, jnp.int32), jnp.asarray(on_false, jnp.int32))
