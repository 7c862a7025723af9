"""What the trust-region method asks of a model, and the two models that need nothing more."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.numerics import divide
from nlsfp_jax.methods.arc import Candidate
from nlsfp_jax.methods.problem import Iterate, Problem
from nlsfp_jax.sets.base import Map, Projector


class Face(NamedTuple):
    """The face of C at a candidate, in the scaled variables Ds."""

    tangent: Map  # P, the Jacobian of P_C: it keeps the directions along the face
    normal: Array  # u − P_C(u)
    offset: Array  # the part of the step so far that lies along the face
    radius: Array  # what the rest of the step leaves of the trust region
    is_flat: bool

    @classmethod
    def of(cls, C: Projector, u: Array, z: Array, x: Array, scale: Array, bound: Array) -> "Face":
        tangent = C.derivative(u)
        step = scale * (z - x)
        offset = tangent(step)
        room = (0.999 * bound) ** 2 - jnp.sum((step - offset) ** 2)
        radius = jnp.sqrt(jnp.maximum(room, (1e-3 * bound) ** 2))
        return cls(tangent, scale * (u - z), offset, radius, not C.blocks)

    def bending(self, gradient: Array) -> Array:
        """The k for which k·P(I − P) is the curvature of C, weighted by its multiplier."""
        return jnp.maximum(divide(-gradient @ self.normal, self.normal @ self.normal), 0)


class Local(NamedTuple):
    """A model around one iterate.

    Attributes:
        change: Maps z to m(z) − p(x), and whatever `minimise` can reuse.
        minimise: Maps a candidate, its face and a guess at the damping to a scaled step along
            the face, the change expected there, and the damping used. None if the model
            offers nothing beyond the Cauchy point.
    """

    change: Callable[[Array], tuple[Array, Any]]
    minimise: Callable[[Candidate, Face, Array], tuple[Array, Array, Array]] | None = None


@dataclasses.dataclass(frozen=True)
class Model:
    """The linear model (3.12), whose methods the other models override."""

    problem: Problem
    evaluates_f: ClassVar[bool] = False  # whether each value of the model is one of F
    hasty: ClassVar[bool] = False  # whether the work in a step is fixed, and small
    worth_retrying: ClassVar[bool] = False  # whether whole runs are cheap enough to repeat

    @property
    def passes(self) -> int:
        """The most passes that improve a Cauchy point."""
        return 3

    def init(self, x: Array) -> Any:
        """The data that the model carries from step to step."""
        return None

    def evaluate(self, x: Array) -> tuple[Iterate, Any]:
        return self.problem.evaluate(x), None

    def update(
        self, data: Any, extra: Any, at: Iterate, trial: Iterate, accepted: Array, fresh: Array
    ) -> Any:
        return data

    def column_norms(self, data: Any) -> Array | None:
        """The norms of the columns of the Jacobian, if the model knows them."""
        return None

    def phases(self, data: Any) -> list[tuple[Array | bool, "Model", Any]]:
        """The models that may choose the next step: whether each does, and its data."""
        return [(True, self, data)]

    def around(self, at: Iterate, data: Any, scale: Array) -> Local:
        return Local(lambda z: (at.g @ (z - at.x), None))


class Exact(Model):
    """m = p, as in Remark 3.3."""

    evaluates_f = True

    def around(self, at: Iterate, data: Any, scale: Array) -> Local:
        return Local(lambda z: (self.problem.proximity(z) - at.p, None))
