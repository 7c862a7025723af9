"""L-BFGS while it makes headway, then matrix-free Gauss-Newton."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.methods.models.base import Model
from nlsfp_jax.methods.models.lbfgs import LimitedMemoryBFGS
from nlsfp_jax.methods.models.matrix_free import MatrixFreeGaussNewton
from nlsfp_jax.methods.problem import Iterate

_PATIENCE = 40  # L-BFGS steps in which p must halve
_MOST_PRODUCTS = 50  # in one Gauss-Newton pass, after which the violated rows have changed


class _Data(NamedTuple):
    pairs: Any
    gauss_newton: Any
    mark: Array  # p when it last halved
    idle: Array  # steps since


class Hybrid(Model):
    """For large systems of inequalities.

    While the set of violated rows keeps changing, products spent on one Gauss-Newton model
    are wasted, and L-BFGS needs only two a step. But it crawls when J is ill-conditioned.
    """

    def init(self, x: Array) -> _Data:
        inner = (model.init(x) for model in self._models())
        return _Data(*inner, jnp.zeros((), x.dtype), jnp.int32(0))

    def update(
        self, data: _Data, extra: Any, at: Iterate, trial: Iterate, accepted: Array, fresh: Array
    ) -> _Data:
        cheap, strong = self._models()
        halved = fresh | (accepted & (trial.p <= data.mark / 2) & (data.idle < _PATIENCE))
        return _Data(
            cheap.update(data.pairs, extra, at, trial, accepted, fresh),
            strong.update(data.gauss_newton, extra, at, trial, accepted, fresh),
            jnp.where(halved, trial.p, data.mark),
            jnp.where(halved, 0, data.idle + 1),
        )

    def phases(self, data: _Data) -> list[tuple[Array | bool, Model, Any]]:
        cheap, strong = self._models()
        slow = data.idle >= _PATIENCE
        return [(~slow, cheap, data.pairs), (slow, strong, data.gauss_newton)]

    def _models(self) -> tuple[Model, Model]:
        return LimitedMemoryBFGS(self.problem), MatrixFreeGaussNewton(
            self.problem, scaled=False, limit=_MOST_PRODUCTS
        )
