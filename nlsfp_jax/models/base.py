"""What the trust-region method asks of a model, and the two models that need nothing more."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.engine.stepper import Trial
from nlsfp_jax.linalg.numerics import divide
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sets.base import Map

_MARGIN = 1e-3  # of the radius, kept clear so that rounding does not carry a step outside


class Region(NamedTuple):
    """Where a step may go: the points x + s of C with ‖scale · s‖ <= radius, as in (3.5)."""

    problem: Problem
    at: Iterate
    scale: Array
    radius: Array
    active: Array  # If not, the step is ignored and should cost little.
    hint: Array  # the model's warm start from the last step, such as its damping; zero at first

    @property
    def blur(self) -> Array | None:
        """Projections onto boxes are exact, but other sets round the model as they round p."""
        curved = self.problem.C.blocks or self.problem.Q.blocks
        return self.problem.noise(self.at) if curved else None


class ModelPoint(NamedTuple):
    """A point of C, and the model there."""

    u: Array  # the point that was projected, which tells the face of C
    z: Array  # P_C(u)
    change: Array  # m(z) − p(x)
    image: Any  # what the model computed on the way, such as J(z − x)


class Face(NamedTuple):
    """The face of C at a candidate, in the scaled variables Ds."""

    tangent: Map  # P, the Jacobian of P_C: it keeps the directions along the face
    normal: Array  # u − P_C(u)
    offset: Array  # the part of the step so far that lies along the face
    radius: Array  # what the rest of the step leaves of the trust region
    is_flat: bool

    @classmethod
    def of(cls, region: Region, candidate: ModelPoint) -> "Face":
        C, scale, bound = region.problem.C, region.scale, region.radius
        tangent = C.derivative(candidate.u)
        step = scale * (candidate.z - region.at.x)
        offset = tangent(step)
        room = ((1 - _MARGIN) * bound) ** 2 - jnp.sum((step - offset) ** 2)
        radius = jnp.sqrt(jnp.maximum(room, (_MARGIN * bound) ** 2))
        return cls(
            tangent=tangent,
            normal=scale * (candidate.u - candidate.z),
            offset=offset,
            radius=radius,
            is_flat=not C.blocks,
        )

    def bending(self, gradient: Array) -> Array:
        """The k for which k·P(I − P) is the curvature of C, weighted by its multiplier."""
        return jnp.maximum(divide(-gradient @ self.normal, self.normal @ self.normal), 0)


class LocalModel(NamedTuple):
    """A model around one iterate.

    Attributes:
        change: Maps z to m(z) − p(x), and whatever `minimise` can reuse.
        minimise: Maps a candidate, its face and a hint to a scaled step along the face, the
            change expected there, and the next hint. None if the model offers nothing beyond
            the Cauchy point.
        direct_step: Maps the Cauchy point to a point that is no worse, found without
            faces, and whether that is good enough to need no passes.
    """

    change: Callable[[Array], tuple[Array, Any]]
    minimise: Callable[[ModelPoint, Face, Array], tuple[Array, Array, Array]] | None = None
    direct_step: Callable[[ModelPoint], tuple[ModelPoint, Array]] | None = None


@dataclasses.dataclass(frozen=True)
class Model:
    """The linear model (3.12), whose methods the other models override."""

    problem: Problem
    evaluates_f: ClassVar[bool] = False  # whether each value of the model is one of F
    algebra: ClassVar[str] = "matrix-free"  # how it holds the Jacobian
    first_radius: ClassVar[float] = 1.0  # multiplies the usual Δ₀
    worth_retrying: ClassVar[bool] = False  # whether whole runs are cheap enough to repeat

    @property
    def is_dense(self) -> bool:
        return self.algebra == "dense"

    @property
    def passes(self) -> int:
        """The most passes that improve a Cauchy point."""
        return 3

    def init(self, x: Array) -> Any:
        """The data that the model carries from step to step."""
        return None

    def evaluate(self, x: Array) -> tuple[Iterate, Any]:
        return self.problem.evaluate(x), None

    def update(self, data: Any, trial: Trial, accepted: Array) -> Any:
        return data

    def column_norms(self, data: Any) -> Array | None:
        """The norms of the columns of the Jacobian, if the model knows them."""
        return None

    def phases(self, data: Any) -> list[tuple[Array | bool, "Model", Any]]:
        """The models that may choose the next step: whether each does, and its data."""
        return [(True, self, data)]

    def around(self, region: Region, data: Any) -> LocalModel:
        return LocalModel(lambda z: (region.at.g @ (z - region.at.x), None))


class Exact(Model):
    """m = p, as in Remark 3.3."""

    evaluates_f = True

    def around(self, region: Region, data: Any) -> LocalModel:
        return LocalModel(lambda z: (self.problem.proximity(z) - region.at.p, None))
