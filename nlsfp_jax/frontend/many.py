"""Runs a batch of problems, for `solve_batch` and `multistart`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from nlsfp_jax.batch import sharding
from nlsfp_jax.batch.plan import Plan, Shard
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.batch.work import solve_queue
from nlsfp_jax.checks import check_choice
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.control.trees import PyTree, replicated
from nlsfp_jax.engine.job import Job
from nlsfp_jax.engine.restarts import Restarts
from nlsfp_jax.frontend import inputs, optimum
from nlsfp_jax.frontend.answer import answer, unflatten
from nlsfp_jax.frontend.run import called
from nlsfp_jax.frontend.sparsity import with_curvature, with_sparsity
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution
from nlsfp_jax.tracing.layout import is_numeric

_BATCHABLE = ("x0", "C", "Q", "args")


class Request(NamedTuple):
    """The keywords of a batch."""

    options: inputs.Options
    batched: Any
    mesh: Mesh | None
    width: int | None
    restarts: tuple[Any, Any] | None = None  # how many, and their key
    stop_at_first: bool = False
    objective: Any = None
    label: str = "x0"  # what the caller names the starts


def solve_many(F: Any, x0: PyTree, C: PyTree, Q: PyTree, request: Request) -> Solution:
    options, batched = request.options, request.batched
    names = (batched,) if isinstance(batched, str) else tuple(batched)
    for entry in names:
        check_choice(entry, "An entry of batched", _BATCHABLE)
    given = {"x0": x0, "C": C, "Q": Q, "args": options.args}
    size = _size({request.label if name == "x0" else name: given[name] for name in names})
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape["x0" in names :], a.dtype), x0)

    def make(space: inputs.Space) -> Spec:
        if request.objective is None:
            return space.spec(space.map(F), C, Q)
        return space.minimisation(request.objective, F, C, Q)

    spec = inputs.build(make, like, options, x0, C, Q, batched=names)
    if spec.objective is None:
        one = jax.tree.map(_of_one, _marks(spec, names), spec)
        spec = with_sparsity(spec, options.method, one)
    else:  # Only the starts differ.
        spec = with_curvature(spec, options.method)
    settings, steps = options.settings(spec)
    plan = Plan.of(spec, settings, size, request.width, request.mesh, request.stop_at_first)
    jobs, mesh = Job(spec, x0, steps), request.mesh
    call = functools.partial(run_batch, jobs, request.restarts, names=names, plan=plan, mesh=mesh)
    return called(spec, call)


def _size(batched: dict[str, PyTree]) -> Any:
    """The number of problems, on which all the batched arguments must agree."""
    sizes = {}
    for name, tree in batched.items():
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree) if is_numeric(leaf)]
        if not any(shapes) or (name not in _BATCHABLE[1:] and not all(shapes)):
            raise ValueError(
                f"{name} needs a leading axis, with one entry for each problem in the batch."
            )
        sizes[name] = list(dict.fromkeys(shape[0] for shape in shapes if shape))
    distinct = {size for found in sizes.values() for size in found}
    if len(distinct) != 1:
        raise ValueError(
            f"The batched arguments need one leading size, but have {sizes}. "
            "Use jnp.broadcast_to on shared arrays, or close over them in F."
        )
    return distinct.pop()


@compiled
def run_batch(
    jobs: Job,
    restarts: tuple[Array, Array] | None,
    *,
    names: tuple[str, ...],
    plan: Plan,
    mesh: Mesh | None,
) -> Solution:
    spec = jobs.spec
    ravel = jax.vmap(spec.F.input.ravel) if "x0" in names else spec.F.input.ravel
    jobs = jobs._replace(x0=vary(ravel(jax.tree.map(replicated, jobs.x0)), varying_axes(spec)))
    marks = (_marks(spec, names), "x0" in names, False)
    queue = Queue.of(jobs, marks)
    if restarts is not None:
        jobs = jobs._replace(restarts=Restarts.of(*restarts).for_each(queue.size))
        queue = Queue.of(jobs, (*marks, (False, True)))

    search: Callable = solve_queue
    finish: Callable = answer
    if spec.objective is not None:
        search, finish = optimum.minimise_queue, optimum.answer

    def work(part: Queue, shard: Shard) -> Solution:
        ends = search(lax.stop_gradient(part), plan, shard)
        return jax.vmap(lambda own, end: finish(part.job(own), plan.settings, end))(part.own, ends)

    return unflatten(spec, sharding.spread(work, queue, mesh))


def _of_one(batched: bool, leaf: Array) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype) if batched else leaf


def _marks(spec: Spec, names: tuple[str, ...]) -> Spec:
    """`spec`, with True at each leaf that has a leading axis and False at the others."""

    def mark(path: tuple, leaf: Array) -> bool:
        fields = [getattr(entry, "name", None) for entry in path]
        owner = fields[0] if fields[0] in ("C", "Q") else "args" if "args" in fields else None
        return owner in names and "captured" not in fields and jnp.ndim(leaf) > 0

    return jax.tree.map_with_path(mark, spec)
