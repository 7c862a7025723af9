"""A fixed pool of lanes that runs the searches of a queue of problems.

All lanes step together, whichever run each is in. When enough have stopped, the verdict takes one
step on each of their points. Those that it settles are written out, and their lanes take the next
problems, so no lane waits for a slow one. Every array of the pool has its lanes last.

The test of a failure costs many steps, and all lanes pay for it. So failures go to the end of the
queue, and are tested together.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.batch.plan import STEPS_IN_A_ROUND, Plan, Shard
from nlsfp_jax.batch.queue import Queue, moved, taken_from, where, written
from nlsfp_jax.control.loops import if_any, short_loop, when, while_loop
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.engine.confirmation import is_due
from nlsfp_jax.engine.loop import State
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.engine.search import Case, Search
from nlsfp_jax.status import CANDIDATE, RUNNING, UNEXPLAINED, Status, code
from nlsfp_jax.verdict.feasible import Examination

_Load = tuple[Array, list[Any], Case]  # numbers of problems, their own leaves, and their cases


class _Lane(NamedTuple):
    number: Array  # of its problem; the size of the queue if it has none
    own: list[Any]
    state: State
    examination: Examination


class _Progress(NamedTuple):
    taken: Array  # places in the queue so far
    solved: Array
    results: Outcome
    backlog: Array  # the numbers of the failures that have joined the queue
    length: Array  # of the queue, with those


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

        backlog = jnp.zeros(size, jnp.int32)
        start = _Progress(jnp.int32(width), jnp.int32(0), results, backlog, self.queue.end)
        results = while_loop(has_work, advance, (start, lanes))[0].results
        return jax.vmap(self._finished)(self.queue.own, results)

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
        start = lanes.state._replace(outcome=outcome)
        return lanes._replace(state=short_loop(STEPS_IN_A_ROUND, going, step, start))

    def _judged(self, lanes: _Lane) -> Case:
        """The cases after a step of the verdict, in the lanes whose points have been read."""
        search = self._any_search()
        cases = (search.ended(lanes.state), lanes.examination)
        if not search.needs_verdict:
            return cases
        due = (cases[0].status < RUNNING) & ~lanes.state.busy
        due &= search.explains | is_due(cases[0])

        def judge(lane: _Lane, case: Case, due: Array) -> Case:
            status = code(due, case[0].status, RUNNING)  # The others must not prolong its loops.
            case = (case[0]._replace(status=status), case[1])
            return self._search(lane.own).judged(case, lane.state)

        def advance(cases: Case) -> Case:
            return where(due, self.plan.each(judge, lanes, cases, due), cases)

        return when(jnp.any(due), advance, cases)

    def _refill(self, progress: _Progress, lanes: _Lane, cases: Case) -> tuple[_Progress, _Lane]:
        outcomes, end, search = cases[0], self.queue.end, self._any_search()
        waits = is_due(outcomes) & search.needs_verdict
        done = (outcomes.status != RUNNING) & ~waits & ~lanes.state.busy & (lanes.number < end)
        # Busy lanes write too, and again later: skipping them makes a scatter far slower.
        entries = moved(outcomes._replace(bookmark=None), -1, 0)
        results = written(progress.results, lanes.number, entries)
        solved = progress.solved + jnp.sum(done & outcomes.success, dtype=jnp.int32)
        progress, free = progress._replace(solved=solved, results=results), done
        if search.explains:
            progress = _postponed(progress, lanes.number, done & (outcomes.status == UNEXPLAINED))
            free |= lanes.number == end
        places = progress.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
        loaded = self._load(places)
        if search.explains:
            again = free & (places >= end) & (places < progress.length)
            recalled = functools.partial(self._recalled, progress, places - end, again, loaded)
            loaded = if_any(jnp.any(again), recalled, loaded)
        parts = where(free, loaded, (lanes.number, lanes.own, cases))
        lanes = where(lanes.state.busy, lanes, self.plan.each(self._lane, *parts))
        return progress._replace(taken=jnp.minimum(places[-1] + 1, progress.length)), lanes

    def _recalled(self, progress: _Progress, places: Array, wanted: Array, loaded: _Load) -> _Load:
        """`loaded`, with the failures at these places of the backlog in the lanes that want one."""
        index, (blank, examinations) = taken_from(progress.backlog, places), loaded[2]
        own, outcomes = moved(taken_from((self.queue.own, progress.results), index), 0, -1)
        case = (outcomes._replace(bookmark=blank.bookmark), examinations)
        return where(wanted, (index, own, case), loaded)

    def _load(self, places: Array) -> _Load:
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

    def _finished(self, own: list[Any], outcome: Outcome) -> Outcome:
        search = self._search(own)
        if search.finds_minima and not search.explains:
            entries = search.problem.n * search.problem.m
            outcome = seldom(outcome.status < RUNNING, search.explained, outcome, entries)
            return search.finished(outcome)
        return search.finished(search.explained(outcome))


def _postponed(progress: _Progress, numbers: Array, failed: Array) -> _Progress:
    size, ranks = jnp.asarray(progress.backlog.size, jnp.int32), jnp.cumsum(failed, dtype=jnp.int32)
    places = jnp.where(failed, progress.length - size + ranks - 1, size)
    backlog = written(progress.backlog, places, numbers)
    return progress._replace(backlog=backlog, length=progress.length + ranks[-1])


def _cancelled(outcome: Outcome, flags: Array) -> Outcome:
    return outcome._replace(status=code(flags, Status.CANCELLED, outcome.status))
