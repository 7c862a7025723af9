"""Runs a problem that has been reduced to a `Spec`, as suits the transforms around the call."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from nlsfp_jax.batch.plan import Plan
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.batch.work import solve_queue
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.loops import over_lanes
from nlsfp_jax.control.mapping import mapped_by
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.job import Job, Settings
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.engine.stages import has_opening, solve_job
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.answer import answer, unflatten
from nlsfp_jax.frontend.sparsity import with_sparsity
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import RUNNING, Status
from nlsfp_jax.tracing.function import Style, restyled
from nlsfp_jax.tracing.layout import thaw

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def solve_spec(spec: Spec, x0: PyTree, options: inputs.Options) -> Solution:
    spec = with_sparsity(spec, options.method)
    settings, budget = options.settings(spec)
    return in_stages(spec, functools.partial(run, spec, x0, budget, settings=settings))


def in_stages(spec: Spec, call: Callable[..., Solution]) -> Solution:
    """`call(thorough=True)`. Outside `jit`, that is compiled only if the cheap attempt fails."""
    if get_opaque_trace_state() != _UNTRANSFORMED:
        sol = None if _is_staging() else call(thorough=False)
        return thaw(call(thorough=True) if sol is None or _may_be_unfinished(sol) else sol)
    # The solver uses NaN on purpose, so only F is held to `jax_debug_nans`.
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        sol = call(thorough=False)
        if not sol.status.is_fully_addressable or (np.asarray(sol.status) == RUNNING).any():
            sol = call(thorough=True)
    if jax.debug_nans.value and not sol.status.ndim and sol.status == Status.NONFINITE:
        restyled(spec.original, Style.RAW)(spec.F.input.ravel(sol.x))
    return thaw(sol) if _has_frozen_leaves(spec, sol) else sol


def _is_staging() -> bool:
    """Whether even constants are traced, as under `jit`, and not under `grad` or `vmap` alone."""
    with jax.transfer_guard("allow"):
        return isinstance(lax.neg(np.int32(0)), jax.core.Tracer)


def _may_be_unfinished(sol: Solution) -> bool:
    with jax.transfer_guard("allow"):
        flag = over_lanes(jnp.any(sol.status == RUNNING))
        return isinstance(flag, jax.core.Tracer) or not flag.is_fully_addressable or bool(flag)


def _has_frozen_leaves(spec: Spec, sol: Solution) -> bool:
    return sol.aux is not None or spec.F.input.has_frozen or spec.F.output.has_frozen


@compiled
def run(
    spec: Spec, x0: PyTree, max_steps: Array, *, settings: Settings, thorough: bool
) -> Solution:
    job = Job(spec, inputs.flat_start(spec, x0), max_steps)
    solve: Callable = functools.partial(
        solve_job, settings=settings, thorough=thorough or settings.progress
    )
    if not settings.progress and not settings.method._opens_only and has_opening(job, settings):
        solve = mapped_by(functools.partial(_as_batch, settings, thorough), solve)
    return unflatten(spec, answer(job, settings, solve(lax.stop_gradient(job))))


def _as_batch(settings: Settings, thorough: bool, jobs: Job, batched: Job) -> Outcome:
    """Under `vmap`, the lanes are solved as `solve_batch` would, so none waits for a hard one."""
    queue = Queue.of(jobs, batched)
    return solve_queue(queue, Plan.of(jobs.spec, settings, queue.size), thorough=thorough)
