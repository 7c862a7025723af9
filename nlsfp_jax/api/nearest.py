"""`nearest`: the feasible point nearest to z, as a differentiable layer."""

from typing import Any

from jax import Array

from nlsfp_jax.checks import suggests_keywords
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.optimum import Start, find_optimum
from nlsfp_jax.solution import Solution
from nlsfp_jax.tracing.layout import Layout


@suggests_keywords
def nearest(
    F: Any,
    z: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    *,
    x0: PyTree = None,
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
    """Minimise ½‖x − z‖² over x in C with F(x) in Q. The minimum is local if the set is not convex.

    A feasible z is returned as it is. Success means that x is feasible and that the KKT
    conditions hold to `tol`; `Solution.optimality` is their residual. Derivatives are those of
    the KKT system, so they match finite differences.

    Args:
        z: The point to project.
        x0: Where to start; z by default. It selects among local minima.
        multipliers, restarts, key: As in `minimize`.
        F, C, Q, args, method, tol, max_steps, history, progress, has_aux: As in `minimize`.

    Examples:
        >>> sol = nearest(lambda x: x @ x, [3.0, 4.0], Q=Point(1.0))
        >>> [round(v, 4) for v in sol.x.tolist()]
        [0.6, 0.8]
    """
    options = inputs.Options.among(locals())
    z = inputs.start(z, "z")
    if x0 is not None:
        x0 = inputs.start(x0)
        if Layout.of(x0).describe() != Layout.of(z).describe():
            raise ValueError(
                f"x0 is {Layout.of(x0).describe()}, but z is {Layout.of(z).describe()}."
            )
    start = Start(x0, multipliers, inputs.restarts(restarts, key))
    spec = inputs.build(lambda space: space.spec(space.map(F), C, Q), z, options, C, Q, start)
    return find_optimum(spec, start, z, options)
