"""`explain`: why a problem has no solution, and what to change."""

from typing import Any

import jax

from nlsfp_jax.api.sample import sample
from nlsfp_jax.checks import check_count, positive, suggests_keywords
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.explanation.analysis import analyse
from nlsfp_jax.explanation.budget import Budget
from nlsfp_jax.explanation.result import Explanation
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.run import solve_spec
from nlsfp_jax.frontend.sparsity import with_sparsity
from nlsfp_jax.status import Status
from nlsfp_jax.tracing.layout import freeze


@suggests_keywords
def explain(
    F: Any,
    x0: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    *,
    restarts: int = 12,
    time_limit: float = 300.0,
    args: tuple = (),
    method: Method | None = None,
    tol: PyTree = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
) -> Explanation:
    """Solve, and if that fails, find which constraints conflict and how far Q must move.

    For an affine F and the convex sets of the catalogue, infeasibility is proven. Otherwise the
    conflict is local evidence, from several starts. This is a plain call, not for `jit`.

    Args:
        restarts: How many starts in C, besides x0, each test of local evidence may use.
        time_limit: The seconds, after the solve, at which the search stops with what it has.
        F, x0, C, Q, args, method, tol, max_steps, history, progress, has_aux: As in `solve`.

    Examples:
        >>> print(explain(lambda x: {"total": x.sum()}, [0.0, 0.0], Box(0, 1), Box(lower=3)))
        Proven infeasible: no x in C has F(x) in Q.
        These 3 constraints cannot hold together, and can once any one is dropped:
          F['total'] >= 3
          0 <= x[0] <= 1
          0 <= x[1] <= 1
        The problem is feasible once Q is moved by `relaxation`:
          F['total'] down by 1
    """
    options = inputs.Options.among(locals())
    check_count(restarts, "restarts")
    time_limit = positive(time_limit, "time_limit", finite=False)
    x0 = inputs.start(x0)
    spec = inputs.build(lambda space: space.spec(space.map(F), C, Q), x0, options, C, Q)
    sol = solve_spec(spec, x0, options)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(sol)):
        raise TypeError("explain cannot be traced. Call it outside jit, vmap and grad.")
    if sol.success or sol.status == Status.INVALID_SET:
        return Explanation(sol, _text=str(sol))

    def starts() -> list[PyTree]:
        drawn = freeze(sample(jax.random.key(0), C, x0, restarts)) if restarts else None
        return [x0, *(jax.tree.map(lambda a, i=i: a[i], drawn) for i in range(restarts))]

    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        spec = with_sparsity(spec, options.method)
        return analyse(spec, sol, starts, options, Budget(time_limit, options.progress))
