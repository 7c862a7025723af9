"""A quadratic model whose Hessian is the limited-memory BFGS matrix of recent steps."""

from jax import Array

from nlsfp_jax.control.loops import select
from nlsfp_jax.engine.stepper import Trial
from nlsfp_jax.linalg.lbfgs import PAIRS, Pairs
from nlsfp_jax.linalg.numerics import divide
from nlsfp_jax.models.base import LocalModel, Model, Region
from nlsfp_jax.models.matrix_free import CGOptions, quadratic

_WILD = 1e3  # A step that raises p by this factor tells nothing about the curvature nearby.
# Conjugate gradients reach the flat directions last, and an ill-conditioned problem needs those.
# At 3e-2 a dose-volume plan takes twice the steps, and an image is at most 15% quicker.
_RTOL = 1e-3


class LimitedMemoryBFGS(Model):
    """Its data is the pairs."""

    def init(self, x: Array) -> Pairs:
        return Pairs.none(x)

    def update(self, data: Pairs, trial: Trial, accepted: Array) -> Pairs:
        """Learn from rejected steps too: they are where the model was most wrong."""
        at, new = trial.at, trial.new
        longer = data.with_pair(new.x - at.x, new.g - at.g, new.p < _WILD * at.p)
        return select(trial.fresh, Pairs.none(at.x), longer)

    def around(self, region: Region, data: Pairs) -> LocalModel:
        # With no pair yet, take the curvature for which the model reaches p = 0.
        B = data.compact(divide(region.at.g @ region.at.g, 2 * region.at.p))
        return quadratic(region, B.times, CGOptions(_RTOL, 4 * PAIRS))
