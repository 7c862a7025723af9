"""The policy of a search for a root: which point is the best, and when a run ends.

A new run is only another trial point, so each lane of a pool can be in a run of its own.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, if_any, select
from nlsfp_jax.engine import jumps
from nlsfp_jax.engine.loop import Decision, Position
from nlsfp_jax.engine.next_run import Bookmark, Rules, Standing, Tally
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.stepper import Acceptance, Proposal, StepMode, Trial
from nlsfp_jax.engine.weighting import out_of_range
from nlsfp_jax.linalg.numerics import largest, safe_norm
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.status import EXHAUSTED, PAUSED, RUNNING, SPENT, UNEXPLAINED, Status, code

# A run must bring p down to this share within so many steps: fewer if each is factorised, and half
# as many if another run has the best point.
_PROGRESS, _PATIENCE, _FACTORISED_PATIENCE = 0.9, 100, 30
# Where a restart can follow, it must halve p, within this many steps if they are Newton's.
_QUICK_PATIENCE = 7
_SPARSE_PATIENCE = 4  # The same, where the conic solver can follow. It costs a few sparse steps.
# The last run has converged if it gains less than this share of p. That halves the steps of CQ on
# an inconsistent problem.
_STANDSTILL = 1e-10
# A retry that is behind the best point ends at a Newton step that promises less than this share.
_BEHIND = 1e-4
# The verdict on a large problem takes a linear solve. It is asked for only if the violation is
# below eps to this power times |J||x|, at the largest x so far.
_PLAUSIBLE = 0.25


class _Notes(NamedTuple):
    bookmark: Bookmark
    idle: Array  # steps since the run last made progress
    mark: Array  # its distance from Q then, in its own weights
    least: Array  # the distance from Q of the best point; infinite if it is singular
    leads: Array  # whether this run has found that point
    flat: Array  # whether it began as far from Q
    misled: Array  # whether its model has predicted badly

    @property
    def tally(self) -> Tally:
        return self.bookmark.tally

    @property
    def is_balanced(self) -> Array | bool:
        return self.bookmark.weighting is not None and self.bookmark.weighting.balanced


class _Pace(NamedTuple):
    """The run ends unless p falls to `share` within `steps`."""

    share: Array
    steps: Array
    converges: Array  # whether it has then converged, or is only slow


@dataclasses.dataclass(frozen=True)
class Runs:
    """The loop ends as PAUSED where the verdict may find a root, and as EXHAUSTED after all runs.

    `problem` is as the present run weighs it, and `rules.problem` as the user does.
    """

    problem: Problem
    rules: Rules
    max_steps: Array
    wants_feasibility_only = True

    def start(self, outcome: Outcome) -> _Notes:
        bookmark, no = outcome.bookmark, jnp.bool_(False)
        assert bookmark is not None
        least = self._distance(outcome.best)
        return _Notes(bookmark, jnp.int32(0), least, least, leads=no, flat=no, misled=no)

    def mode(self, notes: _Notes) -> Array:
        return notes.tally.mode

    def plain(self, notes: _Notes, at: Iterate) -> Iterate:
        weighting = notes.bookmark.weighting
        return at if weighting is None else weighting.undone(self.rules.problem, at)

    def compare(
        self, notes: _Notes, best: Iterate, trial: Trial, acceptance: Acceptance
    ) -> tuple[Array, _Notes]:
        """A later point of a converging run is better, even if rounding hides that."""
        new, fresh, mode, problem = trial.new, trial.fresh, trial.mode, self.problem
        smooth = new.is_smooth if acceptance.smooth is None else acceptance.smooth
        distance = jnp.where(smooth, self._distance(self.plain(notes, new)), jnp.inf)
        leads = jnp.where(fresh, notes.tally.behind == 0, notes.leads)
        margin = jnp.where(leads, jnp.zeros_like(distance), problem.eps**0.5)
        if self.rules.traits.brisk:
            follows, own = leads & (fresh | StepMode.MONOTONE.holds(mode)), distance
        else:
            follows, own = leads & (fresh | notes.is_balanced), jnp.sqrt(2 * new.p)
            blur = problem.noise(new) / (2 * new.p)
            margin += jnp.where(leads, -blur, blur)
        better = acceptance.accepted & (follows | (distance < notes.least * (1 - margin)))

        gained = acceptance.accepted & (own < self._pace(notes).share ** 0.5 * notes.mark)
        gained = fresh | jnp.where(StepMode.UNDAMPED.holds(mode), better, gained)
        notes = notes._replace(
            idle=jnp.where(gained, 0, notes.idle + 1),
            mark=jnp.where(gained, own, notes.mark),
            least=jnp.where(better, distance, notes.least),
            leads=leads | better,
        )
        if not self.rules.traits.persists:
            return better, notes
        flat = jnp.abs(distance - notes.least) <= jumps.FLAT * notes.least
        misled = notes.misled | ~(jnp.abs(acceptance.ratio - 1) <= jumps.MISLED)
        return better, notes._replace(
            flat=jnp.where(fresh, flat, notes.flat), misled=misled & ~fresh
        )

    def choose(self, notes: _Notes, now: Position, proposal: Proposal) -> Decision:
        tally, traits, at, pace = notes.tally, self.rules.traits, now.at, self._pace(notes)
        weighting, monotone = notes.bookmark.weighting, StepMode.MONOTONE.holds(tally.mode)
        least = now.best.p if weighting is None else (weighting.factor * notes.least) ** 2 / 2
        late = notes.idle >= pace.steps
        over, settles = proposal.exhausted | (late & pace.converges), monotone
        if not traits.brisk:  # Any run goes on to a stationary point.
            usual = ~StepMode.UNDAMPED.holds(tally.mode) & ~StepMode.HASTY.holds(tally.mode)
            settles |= usual & (at.p <= least + 2 * self.problem.noise(at))
            settles &= jnp.logical_not(notes.is_balanced)
            over |= ~at.is_smooth | (traits.rescales & out_of_range(at.p))
        if traits.persists:  # A probe ends once it is on its way back, or is stuck behind.
            back = proposal.decrease < jumps.RETURNING * (at.p - least)
            back |= jumps.is_back(now.best.x, at.x, proposal.x)
            back &= monotone
            if traits.brisk:
                back |= proposal.decrease < jnp.where(monotone, jumps.FLAT, _BEHIND) * at.p
            over |= back & ~notes.leads
        spent = now.steps - tally.began >= self.max_steps
        found = code(settles, Standing.STATIONARY, Standing.UNFINISHED)
        found = code(over | StepMode.HASTY.holds(tally.mode), found, Standing.SLOW)
        ended = now.searching & (over | late | spent)
        bookmark, status, evaluations = if_any(
            ended,
            lambda: self._turn(notes, now, found, over | late, spent),
            (notes.bookmark, jnp.int32(RUNNING), jnp.int32(0)),
        )
        return Decision(
            trial=jnp.where(ended, bookmark.x, proposal.x),
            fresh=ended,
            status=status,
            notes=notes._replace(bookmark=bookmark),
            evaluations=evaluations,
        )

    def _turn(
        self, notes: _Notes, now: Position, found: Array, over: Array, spent: Array
    ) -> tuple[Bookmark, Array, Array]:
        """The next run, the status, and the evaluations that choosing it took.

        `found` is the standing of this run's own best point.
        """
        before, rules, best, weighting = notes.tally, self.rules, now.best, notes.bookmark.weighting
        found = code(jnp.isinf(notes.least), Standing.SINGULAR, found)
        probe = StepMode.MONOTONE.holds(before.mode) & (before.behind > 0)
        probed = code(notes.flat, Standing.FLAT, Standing.STATIONARY)
        kept = code(probe & before.is_settled, probed, before.standing)
        tally = before._replace(
            standing=code(notes.leads, found, kept),
            failures=code(notes.leads & (before.behind > 0), 0, before.failures),
            misled=before.misled | count(notes.misled),
        )
        scales = None if weighting is None else rules.problem.scales(best.x)
        needed = now.searching & over & ~spent
        run = rules.following(tally, weighting, best, scales, now.steps, needed)

        after = run.bookmark.tally
        pauses = notes.leads & ~StepMode.HASTY.holds(before.mode)
        if rules.traits.brisk:  # Its earlier runs stop short.
            pauses = tally.is_settled & (tally.jumps + tally.retries + tally.spells == 0)
        status = code(run.exists, code(pauses & rules.traits.persists, PAUSED, RUNNING), EXHAUSTED)
        # A retry that is cut short takes nothing from a minimum that has been probed.
        final = code(tally.is_settled & (after.retries > 0), EXHAUSTED, SPENT)
        status = code(spent & (after.began == before.began) & (run.exists | ~over), final, status)
        if not rules.problem.is_small and not rules.traits.sizes:
            status = self._unless_far(status, now)
        return run.bookmark, status, run.evaluations

    def _unless_far(self, status: Array, now: Position) -> Array:
        """The status, or the one that would follow it once the verdict had refused the point."""
        problem, best = self.rules.problem, now.best
        scales = problem.scales(best.x, now.peak * jnp.ones_like(best.x))
        near = largest(best.r) <= problem.eps**_PLAUSIBLE * largest(scales)
        after = code(
            status == EXHAUSTED, UNEXPLAINED, code(status == SPENT, Status.MAX_STEPS, RUNNING)
        )
        return code(near, status, after)

    def _pace(self, notes: _Notes) -> _Pace:
        tally, rules, traits, problem = notes.tally, self.rules, self.rules.traits, self.problem

        def pace(share: float | Array, steps: int | Array, converges: bool = False) -> _Pace:
            return _Pace(jnp.asarray(share, notes.mark.dtype), count(steps), jnp.bool_(converges))

        usual = _FACTORISED_PATIENCE if traits.sizes else _PATIENCE
        result = pace(_PROGRESS, code(notes.leads | notes.is_balanced, usual, usual // 2))
        # A run that leads is given up only if another kind could do better.
        replaceable = (tally.spells < rules.spells) | (traits.retries or not traits.persists)
        resumed = (tally.standing == int(Standing.SLOW)) & (tally.behind == 0)
        resumed &= StepMode.MONOTONE.holds(tally.mode)
        last = pace(1 - _STANDSTILL, _PATIENCE if traits.escapes else self.max_steps + 1, True)
        result = select(notes.leads & (resumed | ~replaceable), last, result)
        if traits.watchdog and not problem.is_convex:
            watched = notes.leads & notes.misled & (tally.retries == 0)
            result = select(watched, pace(0.5, jumps.UNDAMPED_STEPS), result)
        if rules.hands_over:
            steps = _PATIENCE if problem.sparsity is None else _SPARSE_PATIENCE
            result = select(tally.spells == 0, pace(0.5, steps), result)
            final = pace(0.5, _SPARSE_PATIENCE, True)
            result = select(StepMode.FINAL.holds(tally.mode), final, result)
        result = select(StepMode.UNDAMPED.holds(tally.mode), pace(1, jumps.UNDAMPED_STEPS), result)
        if rules.restarts is None:
            return result
        hasty = pace(0.5, _QUICK_PATIENCE if traits.quick else _PATIENCE)
        return select(StepMode.HASTY.holds(tally.mode), hasty, result)

    def _distance(self, at: Iterate) -> Array:
        return safe_norm(self.rules.problem.weigh(at.r))
