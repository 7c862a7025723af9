"""`solve` and `proximity`: x in C with F(x) in Q."""

import functools
from typing import Any

import jax
from jax import Array, lax

from nlsfp_jax.core.checks import suggests_keywords
from nlsfp_jax.core.layout import PyTree
from nlsfp_jax.methods.base import Method
from nlsfp_jax.methods.loop import Loop
from nlsfp_jax.problems import inputs
from nlsfp_jax.problems.answer import conclude, differentiable, unflatten
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.progress import show_solve
from nlsfp_jax.solution import Solution


@suggests_keywords
def solve(
    F: Any,
    x0: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    *,
    args: tuple = (),
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find x in C with F(x) in Q, by minimising p(x) = ½‖F(x) − P_Q(F(x))‖² over C.

    The call works under `jit`, `vmap` and `grad`. On its own it compiles once for each F.

    Args:
        F: A JAX function `F(x, *args)` between pytrees of real arrays, or a matrix.
        x0: The start. It is projected onto C.
        C: A set or a pytree of sets, like x. None is the whole space.
        Q: A set or a pytree of sets, like F(x). None is {0}.
        args: Further arguments of F.
        method: The algorithm; `TrustRegion()` by default.
        tol: The violation allowed in each entry; 1e-8 in float64 and 1e-5 in float32 by default.
        max_steps: The budget; by default 1,000, or 3,000 for a large problem, or 10,000 for
            the first-order methods.
        history: Whether to record every step in `Solution.history`.
        progress: Whether to show a live progress bar.

    Example:
        >>> sol = solve(lambda x: x[0] * x[1], [0.5, 0.5], C=Box(0, 2), Q=Box(lower=3))
        >>> bool(sol.success)
        True
    """
    method = inputs.algorithm(method)
    x0 = inputs.start(x0)
    spec = inputs.build(lambda s: s.spec(s.map(F), C, Q, tol, method), x0, args, C, Q, tol)
    settings, budget = inputs.options(spec, method, max_steps, history, progress)
    return run(spec, x0, budget, settings)


@jax.jit(static_argnums=3)
def run(spec: Spec, x0: PyTree, max_steps: Array, settings: inputs.Settings) -> Solution:
    """Solve any problem that has been reduced to a `Spec`."""
    with jax.default_matmul_precision("highest"):
        start = inputs.flat_start(spec, x0)
        fixed = lax.stop_gradient(spec)
        loop = Loop.of(fixed.problem(), settings.method, max_steps, settings.rows)
        bar = functools.partial(show_solve, max_steps) if settings.progress else None
        outcome = loop.run(loop.start(lax.stop_gradient(start)), bar)
        return unflatten(spec, differentiable(spec, start, conclude(fixed, loop.problem, outcome)))


def proximity(F: Any, x: PyTree, Q: PyTree = None, *, args: tuple = ()) -> Array:
    """p(x) = ½‖F(x) − P_Q(F(x))‖², whose gradient is Jᵀ(F(x) − P_Q(F(x))).

    Example:
        >>> float(proximity(lambda x: 2 * x, 2.0, Box(upper=1)))
        4.5
    """
    x = inputs.start(x, "x")
    return _proximity(
        inputs.build(lambda s: s.spec(s.map(F), None, Q, None, Method()), x, args, Q), x
    )


@jax.jit
def _proximity(spec: Spec, x: PyTree) -> Array:
    return spec.problem().proximity(inputs.flat_start(spec, x))
