"""Polishing, where a semidefinite matrix may have rows of unlike size.

A minimum counts only if it was examined in the units that fit it (`problems/congruence.py`). Those
depend on its multipliers, so polishing is repeated until they no longer change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select, when, while_loop
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.congruence import Congruence, for_minimum, sizes_at
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sqp.polishing import Polished, polish
from nlsfp_jax.verdict import matrices
from nlsfp_jax.verdict.linearisation import Linearisation, correction, shared_rounding
from nlsfp_jax.verdict.optimal import KKTPoint
from nlsfp_jax.verdict.rounding import NEGLIGIBLE

_MOST_ROUNDS = 4
_MARGIN = 1  # roundings: more than the error of an eigenvalue, and less than the verdict allows


class _Round(NamedTuple):
    result: Polished
    point: KKTPoint
    units: Congruence
    settled: Array  # whether the point is a negligible step from one that passed in these units
    number: Array
    running: Array


def need_units(problem: Problem) -> bool:
    """A stated tolerance is in the user's."""
    return problem.has_matrices and problem.tol is None


def polish_in_units(
    nlp: NLP, at: Iterate, point: KKTPoint, needed: Array, may_move: Array
) -> Polished:
    problem = nlp.problem

    def advance(now: _Round) -> _Round:
        (x, held, multipliers), units = now.point, now.units
        scaled = KKTPoint(x / units.x, held * units.x, multipliers * units.y)
        new = polish(units.nlp(nlp), at, scaled, needed, may_move, now.settled).result
        # If polishing fails, other units may let it succeed from the same point.
        last = select(new.accurate, KKTPoint(new.at.x, new.blocked, new.multipliers), scaled)
        x, duals = last.x * units.x, (last.held / units.x, last.multipliers / units.y)
        reached, sizes = problem.evaluate(x).unsized(), sizes_at(problem, x)
        fitting, work = for_minimum(nlp, x, sizes, duals)
        unfit = matrices.hides_gap(problem, reached, duals, work) | ~fitting.is_like(units)
        hidden = matrices.hides_violation(problem, x, sizes, new.accurate & ~unfit)
        again = jnp.where(new.accurate, hidden | unfit, may_move & ~fitting.is_like(units))
        onward, settled = when(
            hidden & may_move,
            lambda old: _nudged(units.problem(problem), old[0]),
            (last.x, jnp.bool_(False)),
        )
        result = new._replace(
            accurate=new.accurate & ~again,
            lower=new.lower * units.x,
            at=reached,
            blocked=duals[0],
            multipliers=duals[1],
            allowed=problem.Q.block_max(new.allowed * units.y),
            steps=now.result.steps + new.steps,
        )
        return _Round(
            result=result,
            point=KKTPoint(units.x * onward, *duals),
            units=select(unfit, fitting, units),
            settled=settled,
            number=now.number + 1,
            running=again & (now.number < _MOST_ROUNDS),
        )

    start = _Round(
        result=Polished.none(at, point),
        point=point,
        units=Congruence.none(problem, at.x),
        settled=jnp.bool_(False),
        number=jnp.int32(1),
        running=needed,
    )
    return while_loop(lambda now: now.running, advance, start).result


def _nudged(problem: Problem, x: Array) -> tuple[Array, Array]:
    """x after a Newton step that takes each matrix just inside its cone, small rows too.

    Also whether that step is negligible, by the verdict's own measure.
    """
    slopes, diagonal = Linearisation.at(problem, x), jnp.zeros(problem.m, x.dtype)
    for blocks in problem.Q.matrices:
        diagonal = blocks.put(diagonal, jnp.eye(blocks.order, dtype=x.dtype)[None])
    rounding = shared_rounding(problem.Q, slopes.errors(problem, x, jnp.zeros_like(x)))
    slopes = slopes._replace(y=slopes.y - _MARGIN * rounding * diagonal)
    r = problem.Q.residual(slopes.y)
    newton = correction(problem, x, slopes, rounding, (jnp.zeros_like(x), r))
    step = newton.solve(r)
    return problem.C.project(x + newton.move(step)), largest(step) <= NEGLIGIBLE
