"""L-BFGS while it makes headway, and matrix-free Gauss-Newton when it does not."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine.stepper import Trial
from nlsfp_jax.models.base import Model
from nlsfp_jax.models.lbfgs import LimitedMemoryBFGS
from nlsfp_jax.models.matrix_free import MatrixFreeGaussNewton

_PATIENCE = 40  # L-BFGS steps in which p must halve
_TRIAL = 4  # Gauss-Newton steps in which it must
_MOST_PRODUCTS = 100  # in one Gauss-Newton pass, after which the violated rows have changed


class _Data(NamedTuple):
    pairs: Any
    gauss_newton: Any
    mark: Array  # p when it last halved
    idle: Array  # steps since
    slow: Array  # whether Gauss-Newton has the turn
    patience: Array


class Hybrid(Model):
    """For large systems of inequalities.

    While the set of violated rows keeps changing, products exhausted on one Gauss-Newton model
    are wasted, and L-BFGS needs only two a step. But it crawls when J is ill-conditioned.
    So each keeps the turn while it halves p, and L-BFGS gets longer after every change.
    """

    def init(self, x: Array) -> _Data:
        pairs, gauss_newton = (model.init(x) for model in self._models())
        zero = jnp.int32(0)
        return _Data(
            pairs=pairs,
            gauss_newton=gauss_newton,
            mark=jnp.zeros((), x.dtype),
            idle=zero,
            slow=jnp.bool_(False),
            patience=zero,
        )

    def update(self, data: _Data, trial: Trial, accepted: Array) -> _Data:
        cheap, strong = self._models()
        fresh = trial.fresh
        halved = fresh | (accepted & (trial.new.p <= data.mark / 2))
        change = ~halved & (data.idle >= jnp.where(data.slow, _TRIAL, data.patience))
        return _Data(
            pairs=cheap.update(data.pairs, trial, accepted),
            gauss_newton=strong.update(data.gauss_newton, trial, accepted),
            mark=jnp.where(halved, trial.new.p, data.mark),
            idle=jnp.where(halved | change, 0, data.idle + 1),
            slow=~fresh & (data.slow ^ change),
            patience=jnp.where(fresh, _PATIENCE, data.patience + _PATIENCE * count(change)),
        )

    def phases(self, data: _Data) -> list[tuple[Array | bool, Model, Any]]:
        cheap, strong = self._models()
        return [(~data.slow, cheap, data.pairs), (data.slow, strong, data.gauss_newton)]

    def _models(self) -> tuple[Model, Model]:
        return LimitedMemoryBFGS(self.problem), MatrixFreeGaussNewton(
            self.problem, scaled=False, limit=_MOST_PRODUCTS
        )
