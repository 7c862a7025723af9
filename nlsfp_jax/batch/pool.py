"""A fixed pool of lanes that works through a queue of problems inside one compiled loop.

All lanes step together. When enough have finished, their results are written out and they take
the next problems, so no lane waits for a slow one. Every array of the pool has its lanes last.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.core.control import select, while_loop
from nlsfp_jax.core.lanes import lanewise
from nlsfp_jax.core.layout import PyTree
from nlsfp_jax.core.numerics import scramble, uniform
from nlsfp_jax.methods.loop import Loop, State
from nlsfp_jax.methods.restarts import Restarting
from nlsfp_jax.problems.answer import conclude
from nlsfp_jax.problems.inputs import Settings
from nlsfp_jax.progress import show_batch
from nlsfp_jax.sets.base import DRAW_ROWS
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import Status


@dataclasses.dataclass(frozen=True)
class Plan:
    """The options of a batch that shape the compiled program."""

    settings: Settings
    width: int
    on_cpu: bool
    stop_at_first: bool = False


class Budget(NamedTuple):
    max_steps: Array
    restarts: tuple[Array, Array] | None = None  # how many, and their seed


def solve_queue(
    queue: Queue, budget: Budget, plan: Plan, offset: Array | int, axes: tuple[str, ...]
) -> Solution:
    """The flat solutions of one device's part of a batch, which begins at `offset`."""
    flat = _Pool(queue, budget, plan, offset, axes).run()
    if budget.restarts is None:
        return flat
    # A problem whose every start was dropped is solved to the end, from its best point.
    again = flat.status == Status.MAX_STEPS
    order = jnp.nonzero(again, size=queue.size, fill_value=queue.size)[0].astype(jnp.int32)
    settings = dataclasses.replace(plan.settings, progress=False)
    plan = Plan(settings, 1 if plan.on_cpu else plan.width, plan.on_cpu)
    final = _Pool(queue.started_at(flat.x), Budget(budget.max_steps), plan, order=order).run(flat)
    return dataclasses.replace(
        final,
        steps=final.steps + again * (flat.steps + 1),
        evaluations=final.evaluations + again * flat.evaluations,
    )


class _Lane(NamedTuple):
    number: Array  # of its problem; the size of the queue if it has none
    own: list[Any]
    state: State


class _Progress(NamedTuple):
    taken: Array  # places of the order so far
    solved: Array
    results: Solution


@dataclasses.dataclass(frozen=True)
class _Pool:
    queue: Queue
    budget: Budget
    plan: Plan
    offset: Array | int = 0
    axes: tuple[str, ...] = ()
    order: Array | None = None  # the problems to solve, padded with the size; by default all

    def run(self, results: Solution | None = None) -> Solution:
        size, width = self.queue.size, min(self.plan.width, self.queue.size)
        if results is None:
            shapes = jax.eval_shape(lambda: self._conclude(self._lane(jnp.int32(0))))
            results = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
        progress = _Progress(jnp.int32(0), jnp.int32(0), results)
        if width == 1 and not self.plan.stop_at_first:
            progress = while_loop(self._has_more, self._solve_next, progress, self.queue)
        else:
            progress = self._run_lanes(progress, width)
        self._show(size, progress, going=False)
        return progress.results

    def _run_lanes(self, progress: _Progress, width: int) -> _Progress:
        size = self.queue.size
        # On a CPU, the last few lanes run faster one by one than in a nearly empty pool.
        singly = self.plan.on_cpu and not self.plan.stop_at_first and self.budget.restarts is None
        stragglers = max(width // 8, 1) if singly else 0

        def unfinished(carry: tuple[_Progress, _Lane]) -> Array:
            busy = jnp.sum(carry[1].number < size) > stragglers
            return self._anywhere(busy | self._has_more(carry[0]))

        def advance(carry: tuple[_Progress, _Lane]) -> tuple[_Progress, _Lane]:
            progress, lanes = self._refill(carry[0], self._work(*carry))
            self._show(progress.taken - jnp.sum(lanes.number < size), progress)
            return progress, lanes

        def finish_one(carry: tuple[_Progress, _Lane]) -> tuple[_Progress, _Lane]:
            progress, lanes = carry
            place = jnp.argmin(lanes.number)
            progress = self._finish(progress, jax.tree.map(lambda a: a[..., place], lanes))
            return progress, lanes._replace(number=lanes.number.at[place].set(size))

        lanes = self._load(jnp.arange(width, dtype=jnp.int32))
        carry = while_loop(unfinished, advance, (progress._replace(taken=jnp.int32(width)), lanes))
        if singly:
            carry = while_loop(lambda carry: jnp.any(carry[1].number < size), finish_one, carry)
        return carry[0]

    def _work(self, progress: _Progress, lanes: _Lane) -> _Lane:
        """Step until an eighth of the busy lanes are done, which is worth a refill."""
        enough = jnp.sum(lanes.number < self.queue.size) * 7 // 8
        cancelled = self._anywhere((progress.solved > 0) & self.plan.stop_at_first)

        def going(state: State) -> Array:
            won = jnp.any(state.outcome.status == Status.FEASIBLE) & self.plan.stop_at_first
            return self._anywhere(jnp.sum(state.running) > enough) & ~self._anywhere(
                won | cancelled
            )

        def step(state: State) -> State:
            return self._each(self._step, lanes._replace(state=state))

        state = while_loop(going, step, lanes.state)
        return lanes._replace(state=_cancelled(state, cancelled & state.running))

    def _refill(self, progress: _Progress, lanes: _Lane) -> tuple[_Progress, _Lane]:
        size = self.queue.size
        done = ~lanes.state.running & (lanes.number < size)
        flat = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), self._each(self._conclude, lanes))
        places = progress.taken + jnp.cumsum(done, dtype=jnp.int32)
        progress = _written(progress, jnp.where(done, lanes.number, size), flat, done)
        lanes = select(done, self._load(places - 1), lanes)
        return progress._replace(taken=jnp.minimum(places[-1], size)), lanes

    def _solve_next(self, progress: _Progress) -> _Progress:
        self._show(progress.taken, progress)
        lane = self._lane(self._index(progress.taken))
        return self._finish(progress._replace(taken=progress.taken + 1), lane)

    def _finish(self, progress: _Progress, lane: _Lane) -> _Progress:
        outcome = self._loop(lane.number, lane.own).run(lane.state)
        flat = self._conclude(lane._replace(state=lane.state._replace(outcome=outcome)))
        return _written(progress, lane.number, flat, True)

    def _index(self, place: Array) -> Array:
        if self.order is None:
            return jnp.minimum(place, self.queue.size)
        return self.order.at[place].get(mode="fill", fill_value=self.queue.size)

    def _has_more(self, progress: _Progress) -> Array:
        return self._index(progress.taken) < self.queue.size

    def _load(self, places: Array) -> _Lane:
        index = self._index(places)
        own = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), self.queue.take(index))
        return self._each(self._lane, index, own)

    def _each(self, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
        return lanewise(fn, *args) if self.plan.on_cpu else jax.vmap(fn, -1, -1)(*args)

    # The methods below see one lane.

    def _lane(self, index: Array, own: list[Any] | None = None) -> _Lane:
        own = self.queue.take(index) if own is None else own
        state = self._loop(index, own).start(self.queue.problem(own)[1])
        return _Lane(index, own, _cancelled(state, index >= self.queue.size))

    def _loop(self, index: Array, own: list[Any], in_lanes: bool = False) -> Loop:
        spec, x0 = self.queue.problem(own)
        problem = dataclasses.replace(spec.problem(), in_lanes=in_lanes)
        settings, max_steps = self.plan.settings, self.budget.max_steps
        if self.budget.restarts is None:
            return Loop.of(problem, settings.method, max_steps, settings.rows)
        count, seed = self.budget.restarts
        seed = scramble(seed + (self.offset + index).astype(jnp.uint32))

        def draw(attempt: Array) -> Array:
            numbers = uniform(seed + attempt.astype(jnp.uint32), DRAW_ROWS * x0.size, x0.dtype)
            return problem.C.draw(numbers.reshape(DRAW_ROWS, -1), x0)

        stepper = settings.method._bind_hasty(problem)
        return Loop(
            problem, stepper, Restarting(count, draw, max_steps, stepper.is_quick), settings.rows
        )

    def _step(self, lane: _Lane) -> State:
        """A finished lane steps too, which is cheaper than holding all of its state still."""
        state = self._loop(lane.number, lane.own, in_lanes=True).step(lane.state)
        return state._replace(outcome=select(lane.state.running, state.outcome, lane.state.outcome))

    def _conclude(self, lane: _Lane) -> Solution:
        spec = self.queue.problem(lane.own)[0]
        return conclude(spec, spec.problem(), lane.state.outcome)

    def _anywhere(self, flag: Array) -> Array:
        """Devices keep in step only to learn of a winner; otherwise each goes its own way."""
        if self.plan.stop_at_first and self.axes:
            return lax.psum(flag.astype(jnp.int32), self.axes) > 0
        return flag

    def _show(self, done: Array | int, progress: _Progress, going: bool = True) -> None:
        if self.plan.settings.progress:
            show_batch(done, self.queue.size, progress.solved, self.offset, going)


def _cancelled(state: State, where: Array) -> State:
    status = jnp.where(where, jnp.int32(Status.CANCELLED), state.outcome.status)
    return state._replace(outcome=state.outcome._replace(status=status))


def _written(progress: _Progress, index: Array, flat: Solution, done: Array | bool) -> _Progress:
    results = jax.tree.map(
        lambda old, new: old.at[index].set(new, mode="drop"), progress.results, flat
    )
    solved = progress.solved + jnp.sum(done & flat.success, dtype=jnp.int32)
    return progress._replace(results=results, solved=solved)
