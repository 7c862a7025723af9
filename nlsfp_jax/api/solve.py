"""`solve` and `proximity`: x in C with F(x) in Q."""

from typing import Any

from jax import Array

from nlsfp_jax.checks import suggests_keywords
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.run import solve_spec
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution


@suggests_keywords
def solve(
    F: Any,
    x0: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    *,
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
    """Find x in C with F(x) in Q, by minimising p(x) = ½‖F(x) − P_Q(F(x))‖² over C.

    The call works under `jit`, `vmap` and `grad`. It reads F afresh each time, and compiles only
    if F traces to a new program.

    Args:
        F: A JAX function `F(x, *args)` between pytrees of real arrays, or a matrix.
        x0: The start. It is projected onto C.
        C: A set or a pytree of sets, like x. None is the whole space.
        Q: A set or a pytree of sets, like F(x). None is {0}.
        restarts: How many further starts in C it may use, until one succeeds. Each is dropped if
            it converges slowly. If all are, some are tried again with more patience.
        key: The `jax.random` key that draws those starts.
        args: Further arguments of F.
        method: The algorithm; `TrustRegion()` by default.
        tol: The absolute violation allowed in each entry: one number, or a pytree like F(x) with
            a number for each part. By default x must be as accurate as floating point allows, so
            that neither units nor the origin matter.
        max_steps: The budget of each start; by default 1,000, or 3,000 for a large problem, or
            10,000 for the first-order methods.
        history: Whether to record every step in `Solution.history`.
        progress: Whether to show a live progress bar.
        has_aux: Whether F returns a pair (y, aux). `Solution.aux` is then that of the answer.

    Examples:
        >>> sol = solve(lambda x: x[0] * x[1], [0.5, 0.5], C=Box(0, 2), Q=Box(lower=3))
        >>> bool(sol.success)
        True
    """
    options = inputs.Options.among(locals())
    x0 = inputs.start(x0)
    spec = inputs.build(lambda space: space.spec(space.map(F), C, Q), x0, options, C, Q, key)
    return solve_spec(spec, x0, options, inputs.restarts(restarts, key))


def proximity(
    F: Any, x: PyTree, Q: PyTree = None, *, args: tuple = (), has_aux: bool = False
) -> Array:
    """p(x) = ½‖F(x) − P_Q(F(x))‖², whose gradient is Jᵀ(F(x) − P_Q(F(x))).

    With `has_aux`, F returns a pair (y, aux), and aux is ignored.

    Examples:
        >>> float(proximity(lambda x: 2 * x, 2.0, Box(upper=1)))
        4.5
    """
    x = inputs.start(x, "x")
    options = inputs.Options(args, has_aux=has_aux)
    spec = inputs.build(lambda space: space.spec(space.map(F), None, Q), x, options, Q)
    return _proximity(spec, x)


@compiled
def _proximity(spec: Spec, x: PyTree) -> Array:
    return spec.problem().proximity(inputs.flat_start(spec, x))
