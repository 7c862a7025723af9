"""A fixed pool of lanes that runs the openings of a queue of problems inside one compiled loop.

All lanes step together. When enough have finished, their results are written out and they take
the next problems, so no lane waits for a slow one. Every array of the pool has its lanes last.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.batch.plan import Plan, Shard
from nlsfp_jax.batch.queue import Queue, written
from nlsfp_jax.control.loops import while_loop
from nlsfp_jax.engine.loop import Loop, State
from nlsfp_jax.engine.outcome import Outcome, unstarted
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.engine.stages import after_opening, opening
from nlsfp_jax.status import CANDIDATE, Status, code


class _Lane(NamedTuple):
    number: Array  # of its problem; the size of the queue if it has none
    own: list[Any]
    state: State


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
        """The status is RUNNING where the opening gave up."""
        size, width = self.queue.size, self.plan.width
        width = width if jax.export.is_symbolic_dim(size) else min(width, size)
        lanes = self._load(jnp.arange(width, dtype=jnp.int32))
        results = jax.tree.map(
            lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), _outcomes(lanes.state)
        )

        def has_work(carry: tuple[_Progress, _Lane]) -> Array:
            return self.shard.anywhere(jnp.any(carry[1].number < self.queue.end), self.plan)

        def advance(carry: tuple[_Progress, _Lane]) -> tuple[_Progress, _Lane]:
            progress, lanes = self._refill(carry[0], self._work(*carry))
            if self.plan.settings.progress:
                show_batch(progress.solved, size, self.shard.offset, True)
            return progress, lanes

        start = _Progress(jnp.int32(width), jnp.int32(0), results)
        return while_loop(has_work, advance, (start, lanes))[0].results

    def _work(self, progress: _Progress, lanes: _Lane) -> _Lane:
        """Step until it is worth a refill."""
        plan, anywhere = self.plan, self.shard.anywhere
        enough = jnp.sum(lanes.number < self.queue.end, dtype=jnp.int32) * plan.busy_eighths // 8
        cancelled = anywhere((progress.solved > 0) & plan.stop_at_first, plan)

        def going(state: State) -> Array:
            busy = anywhere(jnp.sum(state.running, dtype=jnp.int32) > enough, plan)
            if not plan.stop_at_first:
                return busy
            won = jnp.any(_has_won(state.outcome.status))
            return busy & ~anywhere(won | cancelled, plan)

        def step(state: State) -> State:
            return plan.each(self._step, lanes._replace(state=state))

        state = while_loop(going, step, lanes.state)
        return lanes._replace(state=_cancelled(state, cancelled & state.running))

    def _refill(self, progress: _Progress, lanes: _Lane) -> tuple[_Progress, _Lane]:
        end = self.queue.end
        done = ~lanes.state.running & (lanes.number < end)
        outcomes = _outcomes(lanes.state)
        # Busy lanes write too, and again later: skipping them makes a scatter far slower.
        results = written(progress.results, lanes.number, outcomes)
        solved = progress.solved + jnp.sum(done & _has_won(outcomes.status), dtype=jnp.int32)
        places = progress.taken + jnp.cumsum(done, dtype=jnp.int32)
        lanes = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(done, old.shape), new, old),
            self._load(places - 1),
            lanes,
        )
        return _Progress(jnp.minimum(places[-1], end), solved, results), lanes

    def _load(self, places: Array) -> _Lane:
        index = jnp.minimum(places, self.queue.end)
        own = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), self.queue.take(index))
        return self.plan.each(self._lane, index, own)

    # The methods below see one lane.

    def _lane(self, index: Array, own: list[Any]) -> _Lane:
        loop = self._loop(index, own)
        state = loop.start(unstarted(loop.problem, self.queue.job(own).x0, self.plan.settings.rows))
        return _Lane(index, own, _cancelled(state, index >= self.queue.end))

    def _loop(self, index: Array, own: list[Any]) -> Loop:
        job = self.queue.job(own)
        problem = job.spec.problem()
        restarts = self.shard.starts(problem, index, job.x0)
        loop = opening(problem, self.plan.settings, job.max_steps, restarts)
        assert loop is not None
        # A candidate that is turned down may be cancelled, and must then still have its own y.
        return dataclasses.replace(loop, extrapolates=False) if self.plan.stop_at_first else loop

    def _step(self, lane: _Lane) -> State:
        return self._loop(lane.number, lane.own).step(lane.state)


def _outcomes(state: State) -> Outcome:
    """Those of all lanes, with the lanes first."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), after_opening(state.outcome))


def _has_won(status: Array) -> Array:
    return (status == CANDIDATE) | (status == int(Status.FEASIBLE))


def _cancelled(state: State, where: Array) -> State:
    status = code(where, Status.CANCELLED, state.outcome.status)
    return state._replace(outcome=state.outcome._replace(status=status))
