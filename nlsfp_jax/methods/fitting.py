"""The default method of `fit`."""

import dataclasses

from nlsfp_jax.engine.stepper import Method, Stepper
from nlsfp_jax.methods.damped import Damped
from nlsfp_jax.methods.trust_region import TrustRegion
from nlsfp_jax.problems.problem import Problem

_STEPS = TrustRegion(escape=False, retry=False)


@dataclasses.dataclass(frozen=True)
class Fitting(Method):
    """The default's steps, with no jumps or retries. Dense steps in a box go only downhill."""

    def _bind(self, problem: Problem) -> Stepper:
        stepper = _STEPS._bind(problem)
        if not isinstance(stepper, Damped):
            return stepper
        return Damped(problem, stepper.traits._replace(persists=False, fits=True))

    def _finds_minima(self, problem: Problem) -> bool:
        """The verdict on a fit does that."""
        return False

    def _algebra(self, problem: Problem) -> str:
        return _STEPS._algebra(problem)
