"""`solve_batch`: many problems with one F."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.sharding import Mesh

from nlsfp_jax.batch import sharding
from nlsfp_jax.checks import suggests_keywords
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.many import Request, solve_many
from nlsfp_jax.solution import Solution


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
    tol: PyTree = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Solve many problems with one F, in a pool of lanes.

    Without restarts, each result is that of `solve`. Every field has a leading axis.

    Args:
        batched: Which of "x0", "C", "Q" and "args" have a leading axis, on all their arrays.
            Scalars among them are shared by all problems.
        restarts, key: As in `solve`. Each problem draws starts of its own.
        mesh: A `jax.sharding.Mesh` over whose devices to spread the batch.
        width: The number of lanes on each device. The default suits the backend.
        F, x0, C, Q, args, method, tol, max_steps, history, progress, has_aux: As in `solve`.

    Examples:
        >>> squares = jnp.array([4.0, 9.0])
        >>> sol = solve_batch(lambda x, p: x**2 - p, 1.0, args=(squares,), batched=("args",))
        >>> sol.x.round(4).tolist()
        [2.0, 3.0]
    """
    options = inputs.Options.among(locals())
    request = Request(
        options=options,
        batched=batched,
        mesh=mesh,
        width=width,
        restarts=inputs.restarts(restarts, key),
    )
    return solve_many(F, inputs.start(x0), C, Q, request)
