"""Units for semidefinite matrices whose rows are of unlike size.

An eigenvalue is only accurate relative to the largest, so all entries of a matrix share one
rounding error, which can hide a whole row. But X is semidefinite just when DXD is, for any positive
diagonal D. So the verdict and the derivatives see each matrix with its diagonal scaled to about 1.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.linalg.blocks import Blocks
from nlsfp_jax.linalg.krylov import reach_of_rows
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, tiny
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map, Projector

Pair = tuple[Array, Array]  # for x and for F(x)

_ALIKE = 16  # A matrix is left alone if the square roots of its diagonal are within this factor.
_LEAST = 0.2  # No root is below the least float to this power, or squares of J would overflow.
_SHARE = 1e-2  # of the largest product of a size and its force, below which no row is scaled
_RESIDUE = 64  # ulps of the largest entry, which a projection may leave in a row of zeros


class Congruence(NamedTuple):
    """The unit of each entry of x and of F(x). They are powers of two, so they round nothing."""

    x: Array
    y: Array

    @classmethod
    def none(cls, problem: Problem, x: Array) -> "Congruence":
        return cls(jnp.ones_like(x), jnp.ones(problem.m, x.dtype))

    @classmethod
    def at(cls, problem: Problem, x: Array, of_x: bool = True) -> "Congruence":
        """For a verdict. Unless `of_x`, x keeps its units."""
        on_x = _units(problem.C, jnp.abs(x)) if of_x else jnp.ones_like(x)
        return cls(on_x, _units(problem.Q, _output_sizes(problem, x)))

    @classmethod
    def at_root(cls, problem: Problem, x: Array) -> "Congruence":
        """For its derivative. x keeps its units, since they say which tangent is the nearest."""
        sizes = without_residue(problem.Q, _output_sizes(problem, x))
        return cls(jnp.ones_like(x), _units(problem.Q, sizes))

    @classmethod
    def at_minimum(cls, nlp: NLP, x: Array, forces: Pair) -> "Congruence":
        """A row gets small units only as far as its force is large, or they would hide the force.

        The distance to a target measures all entries of x in one unit.
        """
        problem, (x, forces) = nlp.problem, lax.stop_gradient((x, forces))
        sizes, forces, work = sizes_and_forces(nlp, x, forces)

        def units(S: Projector, size: Array, force: Array) -> Array:
            fitting = jnp.where(
                size > 0, jnp.fmin(_SHARE * work / force, S.block_max(size)), divide(work, force)
            )
            return _units(S, size, fitting)

        on_x, on_y = map(units, (problem.C, problem.Q), sizes, forces)
        return cls(on_x if nlp.target is None else jnp.ones_like(x), on_y)

    @property
    def matters(self) -> Array:
        return jnp.any(self.x != 1) | jnp.any(self.y != 1)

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


def sizes_and_forces(nlp: NLP, x: Array, forces: Pair) -> tuple[Pair, Pair, Array]:
    """Those of x and of F(x), and the largest product of the two, which has the objective's unit."""
    slope, bend = jax.jvp(nlp.slope, (nlp.problem.inside(x),), (x,))
    sizes = jnp.abs(x), _output_sizes(nlp.problem, x)
    forces = jnp.abs(forces[0]) + jnp.abs(slope) + jnp.abs(bend), jnp.abs(forces[1])
    return sizes, forces, largest(jnp.concatenate(list(map(jnp.multiply, sizes, forces))))


def without_residue(S: Projector, v: Array) -> Array:
    """`v`, with zeros in each row of a matrix that holds only the rounding errors of the others."""
    for blocks in S.matrices:
        entries = _matrices(blocks, v)
        rows = jnp.max(jnp.abs(entries), axis=2)
        kept = rows > _RESIDUE * epsilon(v) * jnp.max(rows, axis=1, keepdims=True)
        entries = jnp.where(kept[..., None] & kept[:, None], entries, 0)
        v = blocks.put(v, entries.reshape(blocks.index.shape))
    return v


def _matrices(blocks: Blocks, v: Array) -> Array:
    order = math.isqrt(blocks.index.shape[1])
    return blocks.take(v).reshape(-1, order, order)


def _output_sizes(problem: Problem, x: Array) -> Array:
    """|J||x| + |y|, if Q holds matrices."""
    if not problem.Q.matrices:
        return jnp.zeros(problem.m, x.dtype)
    y, push = jax.linearize(lambda x: problem.Q.mask_free(problem.F(x)), x)
    return reach_of_rows(push, jnp.abs(x)) + jnp.abs(y)


def _units(S: Projector, sizes: Array, least: Array | None = None) -> Array:
    """√(sᵢᵢ sⱼⱼ) over its largest for each entry of a matrix, and 1 for all other entries.

    A row of zeros shows no unit, and gets the largest. No sᵢᵢ counts as below `least`.
    """
    units = jnp.ones_like(sizes)
    for blocks in S.matrices:
        roots = _row_sizes(_matrices(blocks, sizes))
        if least is not None:
            floors = jnp.sqrt(jnp.diagonal(_matrices(blocks, least), axis1=1, axis2=2))
            roots = jnp.maximum(roots, floors)
        roots = divide(roots, jnp.max(roots, axis=1, keepdims=True))
        roots = jnp.where(roots > 0, jnp.maximum(roots, tiny(roots) ** _LEAST), 1)
        roots = jnp.where(_ALIKE * jnp.min(roots, axis=1, keepdims=True) < 1, roots, 1)
        roots = roots / jnp.frexp(roots)[0] / 2
        units = blocks.put(units, (roots[..., None] * roots[:, None]).reshape(blocks.index.shape))
    return units


def _row_sizes(sizes: Array) -> Array:
    """√sᵢᵢ, raised until each row covers the entries that it has in common with larger rows."""
    roots, common = jnp.sqrt(jnp.diagonal(sizes, axis1=1, axis2=2)), jnp.maximum(sizes, sizes.mT)
    needed = jnp.minimum(common / roots[:, None], jnp.sqrt(common))
    return jnp.max(
        jnp.where((roots[:, None] >= roots[..., None]) & (common > 0), needed, 0), axis=2
    )
