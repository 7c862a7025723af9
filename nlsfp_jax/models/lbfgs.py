"""A quadratic model whose Hessian is the limited-memory BFGS matrix of recent steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select
from nlsfp_jax.engine.stepper import Trial
from nlsfp_jax.linalg.numerics import divide, norm
from nlsfp_jax.models.base import LocalModel, Model, Region
from nlsfp_jax.models.matrix_free import CGOptions, quadratic

_PAIRS = 10
_WILD = 1e3  # A step that raises p by this factor tells nothing about the curvature nearby.
_RTOL = 1e-3  # Products with this model are cheap, so it is minimised closely.


class _Pairs(NamedTuple):
    """Unit steps and the changes of the gradient along them, oldest first; unused rows are 0."""

    S: Array
    Y: Array


class LimitedMemoryBFGS(Model):
    """Its data is the pairs."""

    def init(self, x: Array) -> _Pairs:
        return _Pairs(*jnp.zeros((2, _PAIRS, x.size), x.dtype))

    def update(self, data: _Pairs, trial: Trial, accepted: Array) -> _Pairs:
        """Learn from rejected steps too: they are where the model was most wrong."""
        at, new = trial.at, trial.new
        length = norm(new.x - at.x)
        s, y = divide(new.x - at.x, length), divide(new.g - at.g, length)
        y = jnp.where(s == 0, 0, y)  # Learn the Hessian on the face, not across fixed variables.
        useful = (s @ y > self.problem.eps**0.5 * norm(y)) & (new.p < _WILD * at.p)
        longer = _Pairs(jnp.vstack([data.S[1:], s]), jnp.vstack([data.Y[1:], y]))
        return select(trial.fresh, self.init(s), select(useful, longer, data))

    def around(self, region: Region, data: _Pairs) -> LocalModel:
        (S, Y), at = data, region.at
        # With no pair yet, take the curvature for which the model reaches p = 0.
        first = divide(at.g @ at.g, 2 * at.p)
        delta = jnp.where(S[-1] @ Y[-1] > 0, divide(Y[-1] @ Y[-1], S[-1] @ Y[-1]), first)
        # The compact form of Byrd, Nocedal and Schnabel: B = δ(I − Wᵀ M⁻¹ W).
        W = jnp.vstack([S, divide(Y, delta)])
        products = S @ W.T
        overlaps = products[:, _PAIRS:]
        unused = jnp.diag(jnp.diagonal(overlaps) == 0).astype(S.dtype)
        lower, diagonal = jnp.tril(overlaps, -1), jnp.diag(jnp.diagonal(overlaps))
        M = jnp.block([[products[:, :_PAIRS] + unused, lower], [lower.T, -diagonal - unused]])
        inverse = jnp.nan_to_num(jnp.linalg.inv(M), posinf=0, neginf=0)

        def hessian(s: Array) -> Array:
            return delta * (s - (inverse @ (W @ s)) @ W)

        return quadratic(region, hessian, CGOptions(_RTOL, 4 * _PAIRS))
