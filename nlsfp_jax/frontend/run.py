"""Runs a problem that has been reduced to a `Spec`, as suits the transforms around the call."""

import functools
from collections.abc import Callable

import jax
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from nlsfp_jax.batch.plan import Plan
from nlsfp_jax.batch.queue import Queue, moved
from nlsfp_jax.batch.work import solve_queue
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.mapping import mapped_by
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.restarts import Restarts
from nlsfp_jax.engine.search import Search
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.answer import answer, unflatten
from nlsfp_jax.frontend.sparsity import with_sparsity
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import Status
from nlsfp_jax.tracing.function import Style, restyled
from nlsfp_jax.tracing.layout import thaw

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def solve_spec(
    spec: Spec, x0: PyTree, options: inputs.Options, restarts: tuple | None = None
) -> Solution:
    spec = with_sparsity(spec, options.method)
    settings, budget = options.settings(spec)
    return called(spec, functools.partial(run, spec, x0, budget, restarts, settings=settings))


def called(spec: Spec, call: Callable[[], Solution]) -> Solution:
    """`call()`, under the user's debugging flags and with their frozen leaves restored."""
    if get_opaque_trace_state() != _UNTRANSFORMED:
        return thaw(call())
    # The solver uses NaN on purpose, so only F is held to `jax_debug_nans`.
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        sol = call()
    if jax.debug_nans.value and not sol.status.ndim and sol.status == Status.NONFINITE:
        restyled(spec.original, Style.RAW)(spec.F.input.ravel(sol.x))
    return thaw(sol) if _has_frozen_leaves(spec, sol) else sol


def _has_frozen_leaves(spec: Spec, sol: Solution) -> bool:
    return sol.aux is not None or spec.F.input.has_frozen or spec.F.output.has_frozen


@compiled
def run(
    spec: Spec, x0: PyTree, max_steps: Array, restarts: tuple | None, *, settings: Settings
) -> Solution:
    x0 = inputs.flat_start(spec, x0, restarts)
    job = Job(spec, x0, max_steps, Restarts.of(*restarts) if restarts else None)
    return unflatten(spec, answer(job, settings, searched(settings, lax.stop_gradient(job))))


def searched(settings: Settings, job: Job) -> Outcome:
    solve: Callable = functools.partial(_alone, settings)
    if not settings.progress and Search(job, settings).traits.sizes:  # J is a matrix.
        solve = mapped_by(functools.partial(_as_batch, settings), solve)
    return solve(job._replace(opening=Search(job, settings).opening()))


def _alone(settings: Settings, job: Job) -> Outcome:
    return Search(job, settings).solve()


def _as_batch(settings: Settings, jobs: Job, batched: Job) -> Outcome:
    """Under `vmap`, the lanes are solved as `solve_batch` would, so none waits for a hard one."""
    queue = Queue.of(jobs, batched)
    plan = Plan.of(jobs.spec, settings, queue.size)
    narrow = not jax.export.is_symbolic_dim(queue.size) and queue.size <= plan.width
    if settings.method._is_brief and (narrow or not plan.on_cpu):
        # It has no long searches, and is spared the loops of a pool.
        ends = plan.each(lambda own: _alone(settings, queue.job(own)), moved(queue.own, 0, -1))
        return moved(ends, -1, 0)
    return solve_queue(queue, plan)
