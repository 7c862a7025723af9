"""The policy of the flat loop: which point is the best, and when a run ends.

A new run is only another trial point, so each lane of a pool can be in a run of its own.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, if_any, select
from nlsfp_jax.engine import jumps
from nlsfp_jax.engine.loop import Decision, Position
from nlsfp_jax.engine.next_run import Rules, Standing, Tally
from nlsfp_jax.engine.outcome import Bookmark, Outcome
from nlsfp_jax.engine.stepper import Acceptance, Proposal, StepMode, Trial
from nlsfp_jax.linalg.numerics import safe_norm
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.status import EXHAUSTED, PAUSED, RUNNING, Status, code

# A run must bring p down to this share within so many steps: more of them if it has the best point.
_PROGRESS, _PATIENCE, _PATIENCE_BEHIND = 0.9, 30, 15
# Where a restart can follow, it must halve p: soon, unless the method takes many short steps.
_QUICK_PATIENCE, _SLOW_PATIENCE = 7, 100


class _Notes(NamedTuple):
    bookmark: Bookmark
    idle: Array  # steps since the run last made progress
    mark: Array  # its distance from Q then
    least: Array  # the distance from Q of the best point; infinite if it is singular
    leads: Array  # whether this run has found that point
    flat: Array  # whether it began as far from Q
    misled: Array  # whether its model has predicted badly

    @property
    def tally(self) -> Tally:
        return Tally(*self.bookmark.tally)


@dataclasses.dataclass(frozen=True)
class Runs:
    """The loop ends as PAUSED at its first stationary point, and as EXHAUSTED after all runs."""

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

    def compare(
        self, notes: _Notes, best: Iterate, trial: Trial, acceptance: Acceptance
    ) -> tuple[Array, _Notes]:
        """A later point of a monotone run is better, even if rounding hides that."""
        new, fresh, mode = trial.new, trial.fresh, trial.mode
        smooth = new.is_smooth if acceptance.smooth is None else acceptance.smooth
        distance = jnp.where(smooth, self._distance(new), jnp.inf)
        leads = jnp.where(fresh, notes.tally.behind == 0, notes.leads)
        goal = notes.least * jnp.where(leads, 1, 1 - self.rules.problem.eps**0.5)
        follows = leads & (fresh | StepMode.MONOTONE.holds(mode))
        better = acceptance.accepted & (follows | (distance < goal))

        share = jnp.where(StepMode.HASTY.holds(mode), 0.5**0.5, _PROGRESS**0.5)
        gained = acceptance.accepted & (distance <= share * notes.mark)
        gained = fresh | jnp.where(StepMode.UNDAMPED.holds(mode), better, gained)
        notes = notes._replace(
            idle=jnp.where(gained, 0, notes.idle + 1),
            mark=jnp.where(gained, distance, notes.mark),
            least=jnp.where(better, distance, notes.least),
            leads=leads | better,
        )
        if not self.rules.persists:
            return better, notes
        flat = jnp.abs(distance - notes.least) <= jumps.FLAT * notes.least
        misled = notes.misled | ~(jnp.abs(acceptance.ratio - 1) <= jumps.MISLED)
        return better, notes._replace(
            flat=jnp.where(fresh, flat, notes.flat), misled=misled & ~fresh
        )

    def choose(self, notes: _Notes, now: Position, proposal: Proposal) -> Decision:
        tally, over = notes.tally, proposal.exhausted
        if self.rules.persists:  # A probe ends once it is on its way back, or is stuck behind.
            back = proposal.decrease < jumps.RETURNING * (now.at.p - now.best.p)
            back |= jumps.is_back(now.best.x, now.at.x, proposal.x)
            over |= back & ~notes.leads & StepMode.MONOTONE.holds(tally.mode)
        spent = now.steps - tally.began >= self.max_steps
        slow = ~over & (notes.idle >= self._patience(notes))
        ended = now.searching & (over | slow | spent)
        onward = (notes.bookmark, jnp.int32(RUNNING), jnp.int32(0))
        bookmark, status, evaluations = if_any(
            ended, lambda: self._turn(notes, now, over, slow, spent), onward
        )
        return Decision(
            trial=jnp.where(ended, bookmark.x, proposal.x),
            fresh=ended,
            status=status,
            notes=notes._replace(bookmark=bookmark),
            evaluations=evaluations,
        )

    def _turn(
        self, notes: _Notes, now: Position, over: Array, slow: Array, spent: Array
    ) -> tuple[Bookmark, Array, Array]:
        """The next run, the status, and the evaluations that choosing it took."""
        before, rules = notes.tally, self.rules
        hasty, monotone = (m.holds(before.mode) for m in (StepMode.HASTY, StepMode.MONOTONE))
        found = code(monotone, Standing.STATIONARY, Standing.UNFINISHED)
        found = code(over | hasty, found, Standing.SLOW)
        found = code(jnp.isinf(notes.least), Standing.SINGULAR, found)
        probe = monotone & (before.behind > 0)
        probed = code(notes.flat, Standing.FLAT, Standing.STATIONARY)
        kept = code(probe & before.is_settled, probed, before.standing)
        tally = before._replace(
            standing=code(notes.leads, found, kept),
            failures=code(notes.leads & (before.behind > 0), 0, before.failures),
            misled=before.misled | count(notes.misled),
        )
        run = rules.following(tally, now.best, now.steps)

        first = tally.is_settled & (tally.jumps + tally.retries + tally.spells == 0)
        status = code(run.exists, code(first & rules.persists, PAUSED, RUNNING), EXHAUSTED)
        # A retry that is cut short takes nothing from a minimum that has been probed.
        final = code(tally.is_settled & (run.tally.retries > 0), EXHAUSTED, Status.MAX_STEPS)
        cut = spent & (run.tally.began == before.began) & (run.exists | ~(over | slow))
        status = code(cut, final, status)
        if rules.restarts_only:
            status = code(run.exists, RUNNING, EXHAUSTED)
        return Bookmark(run.x, run.tally.stacked()), status, run.evaluations

    def _patience(self, notes: _Notes) -> Array:
        tally = notes.tally
        last = (tally.standing == int(Standing.SLOW)) & (tally.behind == 0)
        usual = code(notes.leads, code(last, self.max_steps, _PATIENCE), _PATIENCE_BEHIND)
        usual = code(StepMode.UNDAMPED.holds(tally.mode), jumps.UNDAMPED_STEPS, usual)
        if self.rules.restarts is None:
            return usual
        hasty = _QUICK_PATIENCE if self.rules.traits.quick else _SLOW_PATIENCE
        return code(StepMode.HASTY.holds(tally.mode), hasty, usual)

    def _distance(self, at: Iterate) -> Array:
        return safe_norm(self.rules.problem.weigh(at.r))


def first_run(x: Array, hasty: bool) -> Bookmark:
    zeros = Tally._make([jnp.int32(0)] * len(Tally._fields))
    return Bookmark(
        x, zeros._replace(mode=count(StepMode.HASTY if hasty else StepMode.NORMAL)).stacked()
    )


def resumed(outcome: Outcome, refused: Array) -> Outcome:
    """`outcome`, set to go on from its best point if that is a candidate that was `refused`."""
    assert outcome.bookmark is not None
    tally = Tally(*outcome.bookmark.tally)
    again = Bookmark(outcome.best.x, tally._replace(behind=count(False)).stacked())
    return outcome._replace(
        bookmark=select(refused, again, outcome.bookmark), path=outcome.path.refused(refused)
    )
