"""What the shared loop asks of a method."""

import enum
from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array

from nlsfp_jax.methods.problem import Iterate, Problem

RUNNING = -1  # The status of a solve that has not ended.


class Temper(enum.IntEnum):
    """How the loop wants a method to behave in the present run."""

    NORMAL = 0
    BOLD = 1  # full steps, accepted whatever they do to p
    TIMID = 2  # short, unscaled, downhill steps
    CAREFUL = 3  # normal, but downhill only


class Verdict(NamedTuple):
    """What a method makes of a trial point."""

    accepted: Array
    memory: Any
    ratio: Array | float = float("nan")


class Proposal(NamedTuple):
    """The next point that a method wants evaluated."""

    x: Array
    spent: Array  # whether the method has no useful step left
    decrease: Array  # the fall in p that it expects
    evaluations: Array | int  # of F, made while choosing
    memory: Any
    notes: dict[str, Array]  # fields of `History`


class Stepper(Protocol):
    """A method bound to one problem."""

    @property
    def escapes(self) -> bool:
        """Whether the loop should probe around a stationary point before reporting it."""

    @property
    def retries(self) -> bool:
        """Whether the loop should retry a failed run with other tempers."""

    @property
    def is_quick(self) -> bool:
        """Whether a run that is going well halves p every few steps."""

    def init(self, x: Array) -> Any:
        """Memory of the right shapes. It must not evaluate F."""

    def evaluate(self, x: Array) -> tuple[Iterate, Any]:
        """The iterate at x, and whatever else `judge` needs from the same evaluation."""

    def judge(
        self, memory: Any, at: Iterate, trial: Iterate, extra: Any, fresh: Array, temper: Array
    ) -> Verdict:
        """Accept `trial` or not. A `fresh` one begins a run, and is always accepted."""

    def propose(self, memory: Any, at: Iterate, active: Array) -> Proposal:
        """The next trial from `at`. Unless `active`, it is ignored and should cost little."""


class Method:
    """The settings of an algorithm: immutable, hashable, and static under `jit`."""

    _default_steps: ClassVar[int] = 1000

    def _bind(self, problem: Problem) -> Stepper:
        raise NotImplementedError

    def _bind_hasty(self, problem: Problem) -> Stepper:
        """A stepper with cheap steps of fixed cost, for runs that are dropped unless quick."""
        return self._bind(problem)
