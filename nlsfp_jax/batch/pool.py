"""A fixed pool of lanes that runs the searches of a queue of problems.

All lanes step together, whichever run each is in. When enough have stopped, the verdict takes one
step on each of their points. Those that it settles are written out, and their lanes take the next
problems, so no lane waits for a slow one. Every array of the pool has its lanes last.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.batch.plan import Plan, Shard
from nlsfp_jax.batch.queue import Queue, moved, taken_from, where, written
from nlsfp_jax.control.loops import when, while_loop
from nlsfp_jax.engine.confirmation import is_due
from nlsfp_jax.engine.loop import State
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.engine.search import Case, Search
from nlsfp_jax.status import CANDIDATE, RUNNING, Status, code
from nlsfp_jax.verdict.feasible import Examination


class _Lane(NamedTuple):
    number: Array  # of its problem; the size of the queue if it has none
    own: list[Any]
    state: State
    examination: Examination


class _Progress(NamedTuple):
    taken: Array  # problems so far
    solved: Array
    results: Outcome


@dataclasses.dataclass(frozen=True)
class Pool:
    queue: Queue
    plan: Plan
    shard: Shard

    def run(self) -> Outcome:
        size, width = self.queue.size, self.plan.width
        width = width if jax.export.is_symbolic_dim(size) else min(width, size)
        lanes = self.plan.each(self._lane, *self._load(jnp.arange(width, dtype=jnp.int32)))
        results = jax.tree.map(
            lambda a: jnp.zeros((size, *a.shape[:-1]), a.dtype), lanes.state.outcome
        )

        def has_work(carry: tuple[_Progress, _Lane]) -> Array:
            return self.shard.anywhere(jnp.any(carry[1].number < self.queue.end), self.plan)

        def advance(carry: tuple[_Progress, _Lane]) -> tuple[_Progress, _Lane]:
            lanes = self._work(*carry)
            progress, lanes = self._refill(carry[0], lanes, self._judged(lanes))
            if self.plan.settings.progress:
                show_batch(progress.solved, size, self.shard.offset, True)
            return progress, lanes

        start = _Progress(jnp.int32(width), jnp.int32(0), results)
        results = while_loop(has_work, advance, (start, lanes))[0].results
        if self._any_search().finds_minima:
            return self._explained_together(results, width)
        return jax.vmap(self._explained)(self.queue.own, results)

    def _explained_together(self, results: Outcome, width: int) -> Outcome:
        """The test of a failure costs many steps, so it waits until the end, to fill the lanes."""
        ranks = jnp.cumsum(
            (results.status < 0) | (results.status == int(Status.MAX_STEPS)), dtype=jnp.int32
        )

        def advance(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
            taken, results = carry
            index = self.queue.marked(ranks, taken, width)
            given = moved(taken_from((self.queue.own, results), index), 0, -1)
            outcomes = moved(self.plan.each(self._explained, *given), -1, 0)
            return taken + width, written(results, index, outcomes)

        return while_loop(lambda carry: carry[0] < ranks[-1], advance, (jnp.int32(0), results))[1]

    def _work(self, progress: _Progress, lanes: _Lane) -> _Lane:
        """Step until it is worth a refill."""
        plan, anywhere = self.plan, self.shard.anywhere
        enough = jnp.sum(lanes.number < self.queue.end, dtype=jnp.int32) * plan.busy_eighths // 8
        cancelled = anywhere((progress.solved > 0) & plan.stop_at_first, plan)

        def going(state: State) -> Array:
            busy = anywhere(jnp.sum(state.busy, dtype=jnp.int32) > enough, plan)
            if not plan.stop_at_first:
                return busy
            offered = state.outcome.success | (state.outcome.status == CANDIDATE)
            offered = jnp.any(offered & ~state.busy)
            return busy & ~anywhere(offered, plan)

        def step(state: State) -> State:
            return plan.each(self._step, lanes._replace(state=state))

        outcome = _cancelled(lanes.state.outcome, cancelled & lanes.state.running)
        return lanes._replace(state=while_loop(going, step, lanes.state._replace(outcome=outcome)))

    def _judged(self, lanes: _Lane) -> Case:
        """The cases after a step of the verdict, in the lanes whose points have been read."""
        search = self._any_search()
        cases = (search.ended(lanes.state), lanes.examination)
        if not search.needs_verdict:
            return cases
        due = is_due(cases[0]) & ~lanes.state.busy

        def judge(lane: _Lane, case: Case, due: Array) -> Case:
            status = code(due, case[0].status, RUNNING)  # The others must not prolong its loops.
            case = (case[0]._replace(status=status), case[1])
            return self._search(lane.own).judged(case, lane.state)

        def advance(cases: Case) -> Case:
            return where(due, self.plan.each(judge, lanes, cases, due), cases)

        return when(jnp.any(due), advance, cases)

    def _refill(self, progress: _Progress, lanes: _Lane, cases: Case) -> tuple[_Progress, _Lane]:
        outcomes, end = cases[0], self.queue.end
        waits = is_due(outcomes) & self._any_search().needs_verdict
        done = (outcomes.status != RUNNING) & ~waits & ~lanes.state.busy & (lanes.number < end)
        # Busy lanes write too, and again later: skipping them makes a scatter far slower.
        entries = moved(outcomes._replace(bookmark=None), -1, 0)
        results = written(progress.results, lanes.number, entries)
        solved = progress.solved + jnp.sum(done & outcomes.success, dtype=jnp.int32)
        places = progress.taken + jnp.cumsum(done, dtype=jnp.int32)
        parts = where(done, self._load(places - 1), (lanes.number, lanes.own, cases))
        lanes = where(lanes.state.busy, lanes, self.plan.each(self._lane, *parts))
        return _Progress(jnp.minimum(places[-1], end), solved, results), lanes

    def _load(self, places: Array) -> tuple[Array, list[Any], Case]:
        index = jnp.minimum(places, self.queue.end)
        own = moved(self.queue.take(index), 0, -1)
        blank, examinations = self.plan.each(lambda own: self._search(own).unstarted(), own)
        return index, own, (_cancelled(blank, index >= self.queue.end), examinations)

    def _any_search(self) -> Search:
        """For what all problems have in common."""
        return self._search(self.queue.take(jnp.int32(0)))

    # The methods below see one lane.

    def _search(self, own: list[Any]) -> Search:
        return Search(self.queue.job(own), self.plan.settings)

    def _lane(self, index: Array, own: list[Any], case: Case) -> _Lane:
        return _Lane(index, own, self._search(own).start(case), case[1])

    def _step(self, lane: _Lane) -> State:
        return self._search(lane.own).step(lane.state)

    def _explained(self, own: list[Any], outcome: Outcome) -> Outcome:
        return self._search(own).finished(outcome)


def _cancelled(outcome: Outcome, flags: Array) -> Outcome:
    return outcome._replace(status=code(flags, Status.CANCELLED, outcome.status))
