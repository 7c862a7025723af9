"""`solve_batch`: many problems with one F."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from nlsfp_jax.batch import sharding
from nlsfp_jax.batch.pool import Budget, Plan, solve_queue
from nlsfp_jax.batch.queue import Queue
from nlsfp_jax.core.checks import check_choice, check_count, suggests_keywords
from nlsfp_jax.core.control import vary, varying_axes
from nlsfp_jax.core.function import is_dynamic
from nlsfp_jax.core.layout import PyTree
from nlsfp_jax.methods.base import Method
from nlsfp_jax.problems import inputs
from nlsfp_jax.problems.answer import differentiable, unflatten
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution

_BATCHABLE = ("x0", "C", "Q", "args")


@suggests_keywords
@sharding.on_automatic_mesh
def solve_batch(
    F: Any,
    x0: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    *,
    batched: Sequence[str] = ("x0",),
    restarts: int = 0,
    key: Array | None = None,
    mesh: Mesh | None = None,
    width: int | None = None,
    args: tuple = (),
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve many problems in a pool of lanes, far faster than `vmap` of `solve`.

    Without restarts, each result is that of `solve`. Every field has a leading axis.

    Args:
        batched: Which of "x0", "C", "Q" and "args" have a leading axis, on all their arrays.
            Scalars among them are shared by all problems.
        restarts: How many fresh starts in C each problem may use. Starts that converge slowly
            are then dropped early, and if all fail, the best point is solved to the end.
        key: The `jax.random` key that draws those starts.
        mesh: A `jax.sharding.Mesh` over whose devices to spread the batch.
        width: The number of lanes on each device. The default suits the backend.
        max_steps: The budget of each start.
        F, x0, C, Q, args, method, tol, history, progress: As in `solve`.

    Example:
        >>> squares = jnp.array([4.0, 9.0])
        >>> sol = solve_batch(lambda x, p: x**2 - p, 1.0, args=(squares,), batched=("args",))
        >>> sol.x.round(4).tolist()
        [2.0, 3.0]
    """
    method = inputs.algorithm(method)
    check_count(restarts, "restarts")
    if restarts and key is None:
        raise ValueError("restarts needs a key to draw starts with: pass key=jax.random.key(0).")
    spec, x0, names = prepare(F, x0, C, Q, args, tol, method, batched)
    settings, steps = inputs.options(spec, method, max_steps, history, progress)
    plan = make_plan(spec, settings, width, mesh, restarts)
    return run_batch(
        spec, x0, steps, (np.int32(restarts), key) if restarts else None, names, plan, mesh
    )


def prepare(
    F: Any,
    x0: PyTree,
    C: PyTree,
    Q: PyTree,
    args: Any,
    tol: Any,
    method: Method,
    batched: Any,
    name: str = "x0",
) -> tuple[Spec, PyTree, tuple[str, ...]]:
    """The spec of one problem, holding the batched arrays of all."""
    names = (batched,) if isinstance(batched, str) else tuple(batched)
    for entry in names:
        check_choice(entry, "An entry of batched", _BATCHABLE)
    x0 = inputs.start(x0, name)
    given = {"x0": x0, "C": C, "Q": Q, "args": args}
    sizes = {}
    for entry in names:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(given[entry]) if is_dynamic(leaf)]
        label = name if entry == "x0" else entry
        if not any(shapes) or (entry == "x0" and not all(shapes)):
            raise ValueError(
                f"{label} needs a leading axis, with one entry for each problem in the batch."
            )
        sizes[label] = sorted({shape[0] for shape in shapes if shape})
    if (
        len({size for found in sizes.values() for size in found} - {0}) != 1
        or [0] in sizes.values()
    ):
        raise ValueError(
            f"The batched arguments need one leading size above zero, but have {sizes}. "
            "Use jnp.broadcast_to on shared arrays, or close over them in F."
        )
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape["x0" in names :], a.dtype), x0)
    spec = inputs.build(
        lambda s: s.spec(s.map(F), C, Q, tol, method),
        like,
        args,
        x0,
        C,
        Q,
        tol,
        batched=names,
    )
    return spec, x0, names


def make_plan(
    spec: Spec, settings: inputs.Settings, width: int | None, mesh: Mesh | None, restarts: int = 0
) -> Plan:
    """By default a CPU's pool fits its cache, and an accelerator's fills the device."""
    platform = mesh.devices.flat[0].platform if isinstance(mesh, Mesh) else jax.default_backend()
    if width is None:
        n, m = spec.F.input.size, spec.F.output.size
        # Without restarts the work in a step varies more, and lanes wait for the slowest.
        numbers, most = (2**16, 64 if restarts else 32) if platform == "cpu" else (2**25, 2**14)
        width = int(np.clip(numbers // (n * m + 20 * (n + m)), 1, most))
    check_count(width, "width", least=1)
    return Plan(settings, width, platform == "cpu")


@jax.jit(static_argnums=(4, 5, 6))
def run_batch(
    spec: Spec,
    x0: PyTree,
    max_steps: Array,
    restarts: tuple[Array, Array] | None,
    names: tuple[str, ...],
    plan: Plan,
    mesh: Mesh | None,
) -> Solution:
    ravel = jax.vmap(spec.F.input.ravel) if "x0" in names else spec.F.input.ravel
    queue = Queue.of(
        (spec, vary(ravel(x0), varying_axes(spec))), (_marks(spec, names), "x0" in names)
    )
    budget = Budget(
        max_steps, restarts and (restarts[0], jax.random.bits(restarts[1], dtype=jnp.uint32))
    )

    def work(part: Queue, budget: Budget, offset: Array | int, axes: tuple[str, ...]) -> Solution:
        flat = solve_queue(lax.stop_gradient(part), budget, plan, offset, axes)
        return jax.vmap(lambda own, one: differentiable(*part.problem(own), one))(part.own, flat)

    with jax.default_matmul_precision("highest"):
        return unflatten(spec, sharding.spread(work, queue, budget, mesh))


def _marks(spec: Spec, names: tuple[str, ...]) -> Spec:
    """`spec`, with True at each leaf that has a leading axis and False at the others."""

    def mark(path: tuple, leaf: Array) -> bool:
        fields = [getattr(entry, "name", None) for entry in path]
        owner = fields[0] if fields[0] in ("C", "Q") else "args" if "args" in fields else None
        return owner in names and "captured" not in fields and jnp.ndim(leaf) > 0

    return jax.tree.map_with_path(mark, spec)
