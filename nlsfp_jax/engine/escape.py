"""A full solve: runs of one method, each chosen by how the earlier ones ended.

A root to rounding ends the solve. After any other point that is not feasible, the next run
begins, in order of priority,

1. at the same point with p rescaled, if p left the range of floating point;
2. further along the extragradient path, for a variational inequality;
3. at the first point with the outputs balanced, if their sizes are far apart;
4. near the best point, if F has no derivative there, or if the method converged there: a saddle
   of p lets such a probe fall further, and a minimum draws it back;
5. from the start, with a bold and then a timid temper, if the model ever misled the method;
6. at the best point, if no run converged there;

and otherwise there is none. The best point of all runs is the answer.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, when, while_loop
from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine import jumps, scaling, stopping
from nlsfp_jax.engine.extragradient import March, march
from nlsfp_jax.engine.loop import Loop, Outcome, State
from nlsfp_jax.engine.problem import Problem
from nlsfp_jax.engine.stepper import Method, Temper, Traits
from nlsfp_jax.engine.watch import CONVERGED, Watch, out_of_range
from nlsfp_jax.linalg.numerics import largest, norm, tiny
from nlsfp_jax.status import RUNNING, Status, code

_MOST_JUMPS = 12
_RETRIES = 2  # bold, then timid
_FLAT = 1e-6  # A probe that changes p by less than this share of it is on a plateau.
_MARCHES = 11  # Each is twice as long as the last,
_FIRST_MARCH = 16  # and the first has this many steps.


class Handover(NamedTuple):
    """What is known when a full solve begins. Its first run starts at the point of `outcome`."""

    outcome: Outcome
    origin: Array  # where retries start
    gauge: stopping.Gauge
    misled: Array


class Result(NamedTuple):
    """`outcome` is in the user's weights. It is STALLED if there was nothing left to try."""

    outcome: Outcome
    is_flat: Array  # whether the projected gradient could lower p only by a small fraction


class _Run(NamedTuple):
    x: Array
    temper: Array
    weights: Array  # on top of the user's
    behind: Array
    probing: Array
    balanced: Array


class _Tally(NamedTuple):
    """How many runs of each kind there have been. `failures` counts jumps from the best point."""

    runs: Array
    failures: Array
    jumps: Array
    retries: Array
    marches: Array
    balancings: Array


class _Search(NamedTuple):
    outcome: Outcome  # with p and g multiplied by gain²
    run: _Run
    tally: _Tally
    gauge: stopping.Gauge
    gain: Array
    curvature: Array
    settled: Array  # whether a run converged at the best point
    misled: Array
    plateau: Array
    march: March | None


@dataclasses.dataclass(frozen=True)
class FullSolve:
    problem: Problem
    method: Method
    max_steps: Array
    observe: Callable[[Outcome], None] | None = None

    @property
    def traits(self) -> Traits:
        return self.method._bind(self.problem).traits

    @property
    def marches(self) -> int:
        return _MARCHES if self.problem.split is not None and self.traits.escapes else 0

    def __call__(self, given: Handover) -> Result:
        problem, x, no = self.problem, given.outcome.best.x, jnp.bool_(False)
        one = jnp.ones((), x.dtype)
        search = _Search(
            given.outcome,
            _Run(x, jnp.int32(Temper.NORMAL), jnp.ones(problem.m, x.dtype), no, no, no),
            _Tally(*jnp.zeros(len(_Tally._fields), jnp.int32)),
            given.gauge,
            gain=one,
            curvature=0 * one,
            settled=no,
            misled=given.misled,
            plateau=no,
            march=March.begin(problem.split, x) if problem.split and self.marches else None,
        )
        search = while_loop(
            lambda s: s.outcome.status == RUNNING, lambda s: self._advance(given, s), search
        )
        return Result(self._in_user_weights(search), self._is_flat(search))

    def _advance(self, given: Handover, search: _Search) -> _Search:
        end = self._run(search)
        rounding = self._rounding(given, end)
        return self._choose(given, self._review(search, end, rounding.allowed), end, rounding.error)

    def _run(self, search: _Search) -> State:
        run, past, tally = search.run, search.outcome, search.tally
        problem = self.problem.reweighted(run.weights) if self.traits.rescales else self.problem
        waiting = (tally.marches < self.marches) | (self.traits.retries & (tally.runs == 0))
        retry = self.traits.retries & (tally.retries < _RETRIES)
        replaceable = (waiting | (retry & search.misled), waiting | retry)
        watch = Watch(
            problem,
            self.traits,
            self.max_steps,
            run.temper,
            past.best,
            run.behind,
            run.probing,
            replaceable,
        )
        loop = Loop(problem, self.method._bind(problem), watch)
        begun = past._replace(
            best=past.best._replace(x=run.x), steps=past.steps + count(tally.runs > 0)
        )
        return loop.run(loop.start(begun, search.gauge), self.observe)

    def _rounding(self, given: Handover, end: State) -> stopping.Rounding:
        """That of F where the run ended, if it can matter."""
        needed = (end.outcome.status != int(Status.FEASIBLE)) & ~end.notes.behind
        x, zeros = end.outcome.best.x, jnp.zeros_like(end.gauge.cap)
        none = stopping.Rounding(zeros, zeros)
        return when(
            needed, lambda _: stopping.rounding(self.problem, x, given.origin, end.gauge), none
        )

    def _review(self, search: _Search, end: State, to_rounding: Array) -> _Search:
        """Take in the result of a run."""
        problem, run, new = self.problem, search.run, end.outcome
        allowed = jnp.maximum(new.allowed, to_rounding)
        feasible, cut_short = (new.status == int(s) for s in (Status.FEASIBLE, Status.MAX_STEPS))
        rounded = stopping.within(problem, new.best, allowed) & ~feasible & ~cut_short
        rounded &= ~(self.traits.rescales & out_of_range(new.best))
        status = code(feasible | cut_short, new.status, RUNNING)
        if problem.tol is None:
            new = new._replace(allowed=jnp.where(rounded, allowed, new.allowed))
        status = code(rounded, Status.FEASIBLE if problem.tol is None else Status.STALLED, status)

        won = feasible | rounded | (~end.notes.behind & ~run.balanced)
        best, allowed = select(won, (new.best, new.allowed), search.outcome[:2])
        weighted = problem.reweighted(search.gain)
        at_best = won & (end.at.p <= best.p + 2 * weighted.noise(best))
        converged = (new.status == int(CONVERGED)) & at_best & ~Temper.BOLD.holds(run.temper)
        unmoved = jnp.abs(end.notes.first_p - best.p) <= _FLAT * best.p
        return search._replace(
            outcome=new._replace(best=best, allowed=allowed, status=status),
            tally=search.tally._replace(
                failures=jnp.where(won & run.behind, 0, search.tally.failures)
            ),
            gauge=end.gauge,
            curvature=jnp.where(
                rounded, jnp.nan, jnp.where(won, end.notes.curvature, search.curvature)
            ),
            settled=(search.settled & ~won) | converged | Temper.CAREFUL.holds(run.temper),
            misled=search.misled | end.notes.misled,
            plateau=~won & jnp.where(run.probing, unmoved, search.plateau),
        )

    def _choose(self, given: Handover, search: _Search, end: State, errors: Array) -> _Search:
        """Set up the next run, by the list at the top of this file."""
        problem, traits, tally, outcome = self.problem, self.traits, search.tally, search.outcome
        best, singular = outcome.best, ~outcome.best.is_smooth
        top = largest(problem.weigh(best.r))
        sizes = problem.weigh(jnp.abs(best.r) + errors / problem.eps)
        balance, apart = scaling.of_outputs(problem.Q, sizes)
        probes = jumps.PROBES * count(traits.escapes & search.settled)
        turns = jnp.where(singular | search.plateau, len(jumps.SIZES), probes)
        rescale, onward, rebalance, jump, retry, resume = _first_of(
            traits.rescales & out_of_range(best) & (top > tiny(top)) & (search.gain != 1 / top),
            ~singular & (tally.marches < self.marches),
            ~singular & traits.rescales & apart & (tally.balancings == 0) & ~end.notes.behind,
            (tally.failures < turns) & (tally.jumps < _MOST_JUMPS) & jnp.isfinite(best.p),
            ~singular & traits.retries & search.misled & (tally.retries < _RETRIES),
            ~singular & ~search.settled,
        )
        more = rescale | onward | rebalance | jump | retry | resume

        x = jnp.where(jump, jumps.jump(problem.C, best.x, tally.failures, tally.jumps), best.x)
        x = jnp.where(retry, given.origin, jnp.where(rebalance, given.outcome.best.x, x))
        going = outcome.status == RUNNING
        if problem.split is not None and search.march is not None:
            steps = jnp.where(onward & going, _FIRST_MARCH << tally.marches, 0)
            path = march(problem.split, problem.C, problem.n, search.march, steps)
            x, search = jnp.where(onward, path.v[: problem.n], x), search._replace(march=path)
            outcome = outcome._replace(evaluations=outcome.evaluations + 2 * steps)

        status = code(outcome.steps >= self.max_steps, Status.MAX_STEPS, RUNNING)
        status = code(going, code(more, status, Status.STALLED), outcome.status)
        going = status == RUNNING
        gain = jnp.where(rescale & going, 1 / top, search.gain)
        temper = code(retry, int(Temper.BOLD) + tally.retries, code(resume, Temper.CAREFUL, 0))
        run = _Run(
            x,
            temper,
            weights=jnp.where(rebalance, balance, gain),
            behind=onward | jump | retry,
            probing=jump & ~singular & (tally.failures < jumps.PROBES),
            balanced=jnp.where(going, rebalance, search.run.balanced),
        )
        kinds = (True, jump, jump, retry, onward, rebalance)
        tally = _Tally(*(old + count(kind) for old, kind in zip(tally, kinds, strict=True)))
        history = outcome.history
        if history is not None:
            leap = {"trial": x, "jump": jnp.ones_like(gain)}
            history = select(going, recording.put(history, outcome.steps, leap), history)
        outcome = outcome._replace(status=status, history=history)
        return search._replace(outcome=outcome, run=run, tally=tally, gain=gain)

    def _in_user_weights(self, search: _Search) -> Outcome:
        best = search.outcome.best
        if self.traits.rescales:
            g = when(
                (search.gain != 1) | search.run.balanced,
                lambda _: self.problem.evaluate(best.x).g,
                best.g,
            )
            best = best._replace(p=self.problem.merit(best.r), g=g)
        return search.outcome._replace(best=best)

    def _is_flat(self, search: _Search) -> Array:
        """The fraction is judged by the curvature seen on the way, or by a move as large as x."""
        best, fraction = search.outcome.best, self.problem.eps ** (1 / 3)
        slope = best.g + self.problem.blocked(best)
        flat = (slope @ slope <= fraction * search.curvature * best.p) | (
            norm(slope * jnp.maximum(jnp.abs(best.x), 1)) <= fraction * best.p
        )
        return flat & ~jnp.isnan(search.curvature)


def _first_of(*wishes: Array) -> list[Array]:
    """The flags, with all after the first true one turned off."""
    taken, chosen = jnp.bool_(False), []
    for wish in wishes:
        chosen.append(wish & ~taken)
        taken |= wish
    return chosen
