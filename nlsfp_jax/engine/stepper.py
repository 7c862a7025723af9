"""What the loop asks of a method."""

import enum
from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array

from nlsfp_jax.problems.problem import Iterate, Problem


class StepMode(enum.IntEnum):
    """How a method is to behave in the present run."""

    NORMAL = 0
    UNDAMPED = 1  # full Newton steps, accepted whatever they do to p
    SHORT = 2  # downhill steps that are short beside x
    MONOTONE = 3  # normal, but downhill only
    HASTY = 4  # from one of many random starts
    FINAL = 5  # from the global minimum, so they can only add digits

    def holds(self, mode: Array | int) -> Any:
        return mode == int(self)


class Trial(NamedTuple):
    """A point that has just been evaluated, for the method to judge."""

    at: Iterate  # where the step came from
    new: Iterate
    extra: Any  # whatever else the evaluation gave
    fresh: Array  # whether it begins a run, and so must be accepted
    mode: Array | int
    feasible: Array
    running: Array  # If not, the lane of a pool only idles, and should cost little.


class Acceptance(NamedTuple):
    """Whether a method moves to a trial point, and what it learns from it."""

    accepted: Array
    memory: Any
    ratio: Array | float = float("nan")  # (3.10)
    smooth: Array | None = None  # whether it can step from the point, if p may be out of range


class Proposal(NamedTuple):
    """The next point that a method wants evaluated."""

    x: Array
    exhausted: Array  # whether the method has no useful step left
    decrease: Array  # the fall in p that it expects
    evaluations: Array | int  # of F, made while choosing
    memory: Any
    notes: dict[str, Array]  # fields of `History`
    final: Array | bool = False  # whether x should be a root to rounding, and so is a candidate


class Opening(NamedTuple):
    """Where the cheap steps before a search for a root have ended."""

    at: Iterate
    is_near: Array  # whether the search goes on from there
    arrived: Array  # whether it meets a stated `tol`, or else looks like a root to rounding
    steps: Array
    evaluations: Array


class Traits(NamedTuple):
    """What a method is like, for those who decide which run comes next."""

    persists: bool = True  # whether any run can follow one that has converged
    brisk: bool = False  # whether a run stops short of a stationary point, unless it is monotone
    escapes: bool = True  # whether to probe around a stationary point before reporting it
    retries: bool = False  # whether to retry a failed run with other modes
    watchdog: bool = False  # whether, short of that, a slow run is interrupted for undamped steps
    hands_over: bool = False  # whether a slow run on a convex problem may call a conic solver
    rescales: bool = False  # whether a run may multiply p by a constant, or balance its rows
    fits: bool = False  # whether one monotone run is all, since the verdict adds the last digits
    quick: bool = False  # whether a run that is going well halves p every few steps
    gradients: bool = True  # whether `evaluate` gives ∇p, and not zeros
    sizes: bool = False  # whether `evaluate` gives the transposed Jacobian, and `Iterate.size`


class Stepper(Protocol):
    """A method bound to one problem."""

    @property
    def traits(self) -> Traits: ...

    def init(self, x: Array) -> Any:
        """Memory of the right shapes. It must not evaluate F."""

    def evaluate(self, x: Array) -> tuple[Iterate, Any]:
        """The iterate at x, and whatever else `judge` needs from the same evaluation."""

    def judge(self, memory: Any, trial: Trial) -> Acceptance: ...

    def propose(self, memory: Any, at: Iterate, active: Array) -> Proposal:
        """The next trial from `at`. Unless `active`, it is ignored and should cost little."""


class Method:
    """The settings of an algorithm: immutable, hashable, and static under `jit`."""

    _default_steps: ClassVar[int] = 1000
    _is_brief: ClassVar[bool] = False  # whether it leaves out what only a failure would need
    _iterates: ClassVar[bool] = False  # whether even the verdict and the derivative form no J

    def _bind(self, problem: Problem) -> Stepper:
        raise NotImplementedError

    def _open(
        self, problem: Problem, start: Iterate, max_steps: Array, needed: Array
    ) -> Opening | None:
        """Cheaper steps than its own from a `start` that has not been evaluated, if any may pay."""
        return None

    def _finds_minima(self, problem: Problem) -> bool:
        """Whether a solve can end as STATIONARY."""
        return not self._is_brief or problem.m > problem.n

    def _algebra(self, problem: Problem) -> str:
        """How the method holds the Jacobian."""
        return "matrix-free"
