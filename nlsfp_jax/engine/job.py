"""One solve: its problem, its start and its options."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from nlsfp_jax.engine.restarts import Restarts
from nlsfp_jax.engine.stepper import Method, Opening
from nlsfp_jax.problems.spec import Spec


class Guess(NamedTuple):
    """At a minimum. If it `is_near`, it goes to the verdict before any search."""

    x: Array
    multipliers: Array
    is_near: Array


class Job(NamedTuple):
    """One solve, on flat vectors."""

    spec: Spec
    x0: Any  # None for a projection that starts at its target
    max_steps: Array
    restarts: Restarts | None = None
    target: Array | None = None  # the z of `nearest`
    multipliers: Array | None = None  # a first estimate
    guess: Guess | None = None
    opening: Opening | None = None


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that shape the compiled program."""

    method: Method
    rows: int  # of history
    progress: bool
    has_aux: bool
    avoids_nan: bool  # whether `jax_debug_nans` is on
