"""Works through a queue of minimisations, in a pool of lanes like that of `pool.py`.

A run of SQP goes on from its own memory after the verdict, so here a lane holds a whole attempt.
A lane whose QP or whose polishing takes long goes on with it next time, and holds up no other.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.batch.plan import STEPS_IN_A_ROUND, Plan, Shard
from nlsfp_jax.batch.queue import Queue, moved, where, written
from nlsfp_jax.control.loops import fori_loop, select, short_loop, while_loop
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.engine.job import Job
from nlsfp_jax.engine.loop import State
from nlsfp_jax.engine.progress import show_batch
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sqp import splitting
from nlsfp_jax.sqp.choice import suits_range_space
from nlsfp_jax.sqp.search import Attempt, Minimum, Search
from nlsfp_jax.status import Status, code

# The verdict costs many steps, so it waits until only these eighths of the lanes are busy.
_BUSY = 3


class _Lane(NamedTuple):
    number: Array  # of its problem; the size of the queue if it has none
    own: list[Any]
    attempt: Attempt


class _Progress(NamedTuple):
    taken: Array  # problems so far
    solved: Array
    results: Minimum


def solve_queue(search: Callable[[Job], Search], queue: Queue, plan: Plan, shard: Shard) -> Minimum:
    """A CPU takes the problems one at a time. Lanes that wait for one another's inner loops would
    gain little there, and compile for twice as long.
    """
    queue = _with_guesses(search, queue)
    first = search(queue.job(queue.take(jnp.int32(0))))

    def lane(own: list[Any]) -> Search:
        return search(queue.job(own, in_lanes=not plan.on_cpu))

    if plan.on_cpu and first.job.guess is not None and suits_range_space(first.nlp):
        results = _from_guesses(lane, queue)
    elif plan.on_cpu and not plan.stop_at_first:
        results = jax.lax.map(lambda own: lane(own).solve(), queue.own)
    else:
        plan = dataclasses.replace(plan, width=1 if plan.on_cpu else plan.width, lanes_last=False)
        results = _Pool(lane, queue, plan, shard).run()
    if plan.settings.progress:
        show_batch(jnp.sum(results.outcome.success), queue.size, shard.offset, False)
    return results


def _with_guesses(search: Callable[[Job], Search], queue: Queue) -> Queue:
    """Projections under the same linear rows are all guessed at once."""
    first = search(queue.job(queue.take(jnp.int32(0))))
    if not splitting.suits(first.nlp) or first.rows:  # A history shows the steps of a search.
        return queue

    def each(fn: Callable[[Problem, Array], Any], axes: int | None) -> Any:
        def one(own: list[Any]) -> Any:
            job = queue.job(own)
            assert job.target is not None
            return fn(job.spec.problem(), job.target)

        return jax.vmap(one, out_axes=axes)(queue.own)

    try:
        jax.eval_shape(lambda: each(splitting.slopes, None))
    except ValueError:  # They differ from problem to problem.
        return queue
    return queue.with_own(guess=each(splitting.guess, 0))


def _from_guesses(search: Callable[[list[Any]], Search], queue: Queue) -> Minimum:
    """The guesses are judged side by side, and those that fail then take turns.

    With more constraints than unknowns, a poor guess could make them conflict, and hold up all.
    """
    found = jax.vmap(lambda own: search(own).guessed())(queue.own)
    left = ~found.outcome.success
    numbers = jnp.argsort(~left).astype(jnp.int32)

    def solve(k: Array, found: Minimum) -> Minimum:
        return written(found, numbers[k], search(queue.take(numbers[k])).solve())

    return fori_loop(jnp.sum(left, dtype=jnp.int32), solve, found)


@dataclasses.dataclass(frozen=True)
class _Pool:
    search: Callable[[list[Any]], Search]  # of the problem with these own leaves
    queue: Queue
    plan: Plan
    shard: Shard

    def run(self) -> Minimum:
        queue, plan = self.queue, self.plan
        width = (
            plan.width if jax.export.is_symbolic_dim(queue.size) else min(plan.width, queue.size)
        )
        blank = jax.vmap(lambda own: _cancelled(self.search(own).first(), True).found)(queue.own)

        def has_work(carry: tuple[_Progress, _Lane]) -> Array:
            won = self.shard.anywhere(carry[0].solved > 0, plan) & plan.stop_at_first
            return self.shard.anywhere(jnp.any(carry[1].number < queue.end), plan) & ~won

        def advance(carry: tuple[_Progress, _Lane]) -> tuple[_Progress, _Lane]:
            progress, lanes = self._refill(carry[0], plan.each(self._judged, self._work(carry[1])))
            if plan.settings.progress:
                show_batch(progress.solved, queue.size, self.shard.offset, True)
            return progress, lanes

        lanes = self._load(jnp.arange(width, dtype=jnp.int32))
        start = _Progress(jnp.int32(width), jnp.int32(0), blank)
        results = while_loop(has_work, advance, (start, lanes))[0].results
        return jax.vmap(self._diagnosed)(queue.own, results)

    def _work(self, lanes: _Lane) -> _Lane:
        """Step until it is worth a verdict."""
        enough = jnp.sum(lanes.number < self.queue.end, dtype=jnp.int32) * _BUSY // 8

        def at(state: State) -> _Lane:
            return lanes._replace(attempt=lanes.attempt._replace(state=state))

        def step(state: State) -> State:
            return self.plan.each(lambda lane: self.search(lane.own).step(lane.attempt), at(state))

        def going(state: State) -> Array:
            return jnp.sum(state.running, dtype=jnp.int32) > enough

        return at(short_loop(STEPS_IN_A_ROUND, going, step, lanes.attempt.state))

    def _refill(self, progress: _Progress, lanes: _Lane) -> tuple[_Progress, _Lane]:
        found, end = lanes.attempt.found, self.queue.end
        done = lanes.attempt.is_over & (lanes.number < end)
        results = written(progress.results, jnp.where(done, lanes.number, end), moved(found, -1, 0))
        solved = progress.solved + jnp.sum(done & found.outcome.success, dtype=jnp.int32)
        places = progress.taken + jnp.cumsum(done, dtype=jnp.int32)
        lanes = where(done, self._load(places - 1), lanes)
        return _Progress(jnp.minimum(places[-1], end), solved, results), lanes

    def _load(self, places: Array) -> _Lane:
        def lane(index: Array, own: list[Any]) -> _Lane:
            return _Lane(index, own, _cancelled(self.search(own).first(), index >= self.queue.end))

        index = jnp.minimum(places, self.queue.end)
        return self.plan.each(lane, index, moved(self.queue.take(index), 0, -1))

    # The methods below see one lane.

    def _judged(self, lane: _Lane) -> _Lane:
        judged = self.search(lane.own).judged(lane.attempt)
        due = ~lane.attempt.state.running & (lane.number < self.queue.end)
        return lane._replace(attempt=select(due, judged, lane.attempt))

    def _diagnosed(self, own: list[Any], found: Minimum) -> Minimum:
        search = self.search(own)
        problem, outcome = search.nlp.problem, found.outcome
        failed = ~outcome.success & (outcome.status != int(Status.CANCELLED))
        return seldom(failed, search.diagnosed, found, problem.n * problem.m)


def _cancelled(attempt: Attempt, flag: Array | bool) -> Attempt:
    outcome = attempt.state.outcome
    outcome = outcome._replace(status=code(flag, Status.CANCELLED, outcome.status))
    return attempt._replace(
        state=attempt.state._replace(outcome=outcome), found=attempt.found._replace(outcome=outcome)
    )
