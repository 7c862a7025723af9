"""How a set describes itself to a conic solver: as the intersection of simple pieces."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp

from nlsfp_jax.linalg.blocks import Blocks


class Shape(enum.Enum):
    """What a piece asks of a block v of entries, with the parameters that it needs."""

    BOX = enum.auto()  # lower, upper
    LINEAR = enum.auto()  # A, lower, upper: bounds on Av
    BALL = enum.auto()  # center, radius
    L1_BALL = enum.auto()  # center, radius
    ELLIPSOID = enum.auto()  # center, P
    CONE = enum.auto()  # the second-order cone
    SEMIDEFINITE = enum.auto()  # v is a flattened square matrix


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Piece:
    """One shape on each of `blocks`. Each parameter has a leading axis with an entry for each."""

    shape: Shape = dataclasses.field(metadata={"static": True})
    blocks: Blocks = dataclasses.field(metadata={"static": True})
    parameters: tuple[Any, ...] = ()

    @classmethod
    def whole(cls, shape: Shape, size: int, *parameters: Any) -> "Piece":
        """The shape on all the entries together."""
        return cls(shape, Blocks.whole(size), tuple(jnp.asarray(p)[None] for p in parameters))
