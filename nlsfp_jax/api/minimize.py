"""`minimize`: the best feasible point."""

from collections.abc import Callable
from typing import Any

from jax import Array

from nlsfp_jax.checks import suggests_keywords
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.optimum import Start, find_optimum
from nlsfp_jax.solution import Solution


@suggests_keywords
def minimize(
    objective: Callable[..., Any],
    F: Any,
    x0: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    *,
    multipliers: PyTree = None,
    restarts: int = 0,
    key: Array | None = None,
    args: tuple = (),
    method: Method | None = None,
    tol: PyTree = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find a local minimum of `objective` over x in C with F(x) in Q.

    Success means that x is feasible, and that −(∇objective + Jᵀλ) lies in the normal cone of C for
    the `multipliers` λ, which lie in that of Q. Derivatives are those of these KKT conditions.
    An infeasible problem ends at a minimum of p, as in `solve`.

    Args:
        objective: A JAX function `objective(x, *args)` with a scalar value.
        F: As in `solve`. None means no constraint besides C, or with a Q, the identity.
        multipliers: A first estimate of `Solution.multipliers`, such as those of a like problem.
        restarts: How many further starts in C it may use. It returns the first success, which
            need not be the lowest minimum.
        method: Only the linear algebra of a `TrustRegion` applies: `matrix_free` and `sparsity`.
        tol: As in `solve`, for F. Optimality must hold to rounding, whatever its value.
        x0, C, Q, key, args, max_steps, history, progress, has_aux: As in `solve`.

    Examples:
        >>> sol = minimize(jnp.sum, lambda x: x @ x, [1.0, 0.0], Q=Box(upper=2))
        >>> round(float(sol.objective), 4), round(float(sol.multipliers), 4)
        (-2.0, 0.5)
    """
    options = inputs.Options.among(locals())
    x0 = inputs.start(x0)
    spec = inputs.build(
        lambda space: space.minimisation(objective, F, C, Q), x0, options, C, Q, multipliers, key
    )
    return find_optimum(spec, Start(x0, multipliers, inputs.restarts(restarts, key)), None, options)
