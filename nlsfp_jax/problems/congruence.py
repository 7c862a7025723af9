"""Units for semidefinite matrices whose rows are of unlike size.

An eigenvalue is only accurate relative to the largest, so all entries of a matrix share one
rounding error, which can hide a whole row. But X is semidefinite just when DXD is, for any positive
diagonal D. So the verdict and the derivatives see each matrix with its diagonal scaled to about 1.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.krylov import abs_product
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, tiny
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map, Projector

Pair = tuple[Array, Array]  # for x and for F(x)

# The unit of a row is the square root of its diagonal entry, over the largest in its matrix.
_ALIKE = 16  # Units within this factor of each other count as the same.
_LEAST = 0.2  # No unit is below the least float to this power, or squares of J would overflow.
_SHARE = 1e-2  # Scaling a row may leave its multiplier as low as this share of the largest.
_RESIDUE = 64  # ulps of the largest entry, which rounding may leave in a row of zeros


class Congruence(NamedTuple):
    """The unit of each entry of x and of F(x). They are powers of two, so they round nothing."""

    x: Array
    y: Array

    @classmethod
    def none(cls, problem: Problem, x: Array) -> "Congruence":
        return cls(jnp.ones_like(x), jnp.ones(problem.m, x.dtype))

    @classmethod
    def of(cls, problem: Problem, sizes: Pair) -> "Congruence":
        return cls(*map(_units, (problem.C, problem.Q), sizes))

    @classmethod
    def of_outputs(cls, problem: Problem, sizes: Pair) -> "Congruence":
        """x keeps its units."""
        return cls(jnp.ones_like(sizes[0]), _units(problem.Q, sizes[1]))

    @property
    def matters(self) -> Array:
        return jnp.any(jnp.concatenate(self) != 1)

    def is_like(self, other: "Congruence") -> Array:
        ratios = jnp.concatenate(self) / jnp.concatenate(other)
        return jnp.all(jnp.maximum(ratios, 1 / ratios) <= _ALIKE**2)

    def problem(self, problem: Problem) -> Problem:
        """The same problem in these units. Its sets are the same too."""

        def scaled(F: Map) -> Map:
            return lambda x: F(self.x * x) / self.y

        return dataclasses.replace(
            problem,
            F=scaled(problem.F),
            native=scaled(problem.native),
            raw=scaled(problem.raw),
            preconditioner=None if problem.C.matrices else problem.preconditioner,
        )

    def nlp(self, nlp: NLP) -> NLP:
        """A projection must have kept the units of x."""
        return dataclasses.replace(
            nlp, problem=self.problem(nlp.problem), objective=lambda x: nlp.objective(self.x * x)
        )


def sizes_at(problem: Problem, x: Array) -> Pair:
    """|x|, and |J||x| + |y| if Q holds matrices."""
    if not problem.Q.matrices:
        return jnp.abs(x), jnp.zeros(problem.m, x.dtype)
    y, push = jax.linearize(lambda x: problem.Q.mask_free(problem.F(x)), x)
    return jnp.abs(x), abs_product(push, jnp.abs(x)) + jnp.abs(y)


def for_root(problem: Problem, x: Array) -> Congruence:
    """The units for the derivative of a root. Those of x stay, since they pick the tangent.

    A row that holds only the rounding errors of the others counts as zeros.
    """
    of_x, sizes = sizes_at(problem, x)
    for blocks in problem.Q.matrices:
        entries = blocks.matrices(sizes)
        rows = jnp.max(entries, axis=2)
        kept = rows > _RESIDUE * epsilon(x) * jnp.max(rows, axis=1, keepdims=True)
        sizes = blocks.put(sizes, jnp.where(kept[..., None] & kept[:, None], entries, 0))
    return Congruence.of_outputs(problem, (of_x, sizes))


def for_minimum(nlp: NLP, x: Array, sizes: Pair, duals: Pair) -> tuple[Congruence, Array]:
    """The units for a minimum, and the largest product of a size and its multiplier.

    A row gets a small unit only as far as its multiplier is large, or that unit would hide it.
    The distance to a target measures all entries of x in one unit, so they keep it.
    """
    slope, bend = jax.jvp(nlp.slope, (nlp.problem.inside(x),), (x,))
    duals = jnp.abs(duals[0]) + jnp.abs(slope) + jnp.abs(bend), jnp.abs(duals[1])
    work = largest(jnp.concatenate(sizes) * jnp.concatenate(duals))

    def units(S: Projector, size: Array, multiplier: Array) -> Array:
        least = jnp.fmin(_SHARE * work / multiplier, S.block_max(size))
        return _units(S, size, jnp.where(size > 0, least, divide(work, multiplier)))

    on_x, on_y = map(units, (nlp.problem.C, nlp.problem.Q), sizes, duals)
    return Congruence(on_x if nlp.target is None else jnp.ones_like(x), on_y), work


def _units(S: Projector, sizes: Array, least: Array | None = None) -> Array:
    """For an entry of a matrix, the unit of its row times that of its column. Otherwise 1.

    No diagonal entry counts as below `least`. A row of zeros shows no unit, and gets the largest.
    """
    units = jnp.ones_like(sizes)
    for blocks in S.matrices:
        rows = _row_sizes(blocks.matrices(sizes))
        if least is not None:
            rows = jnp.maximum(rows, _roots(blocks.matrices(least)))
        rows = divide(rows, jnp.max(rows, axis=1, keepdims=True))
        rows = jnp.where(rows > 0, jnp.maximum(rows, tiny(rows) ** _LEAST), 1)
        rows = jnp.where(_ALIKE * jnp.min(rows, axis=1, keepdims=True) < 1, rows, 1)
        rows = rows / jnp.frexp(rows)[0] / 2
        units = blocks.put(units, rows[..., None] * rows[:, None])
    return units


def _row_sizes(sizes: Array) -> Array:
    """√sᵢᵢ, raised until each row covers the entries that it has in common with larger rows."""
    roots, common = _roots(sizes), jnp.maximum(sizes, sizes.mT)
    needed = jnp.minimum(common / roots[:, None], jnp.sqrt(common))
    larger = (roots[:, None] >= roots[..., None]) & (common > 0)
    return jnp.max(jnp.where(larger, needed, 0), axis=2)


def _roots(matrices: Array) -> Array:
    return jnp.sqrt(jnp.diagonal(matrices, axis1=1, axis2=2))
