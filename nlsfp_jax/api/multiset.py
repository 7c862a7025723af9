"""`solve_multiset`: several sets in each space, by the weighted proximity function (1.7)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.checks import suggests_keywords
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.run import solve_spec
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.sets.base import concrete
from nlsfp_jax.solution import Solution
from nlsfp_jax.tracing.function import Composite, Function
from nlsfp_jax.tracing.layout import Fixed, Layout, real_array


@suggests_keywords
def solve_multiset(
    F: Any,
    x0: PyTree,
    Cs: Sequence[PyTree],
    Qs: Sequence[PyTree],
    *,
    alpha: Any = None,
    beta: Any = None,
    C: PyTree = None,
    args: tuple = (),
    method: Method | None = None,
    tol: PyTree = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find x in every set of `Cs` with F(x) in every set of `Qs`.

    It minimises ½ Σ αᵢ dist²(x, Cs[i]) + ½ Σ βⱼ dist²(F(x), Qs[j]) over x in C. The weights
    shape the compromise when there is no feasible point; `tol` applies to each set unweighted.

    Args:
        Cs, Qs: Lists of sets. Iterates may leave those of `Cs`.
        alpha, beta: Positive weights: one for each set, or one for all. The default is 1.
        C: A set that every iterate stays in.
        F, x0, args, method, tol, max_steps, history, progress, has_aux: As in `solve`.

    Examples:
        >>> sol = solve_multiset(jnp.sum, [3.0, 0.0], [Ball(), NonNegative()], [Box(lower=1.2)])
        >>> bool(sol.success)
        True
    """
    options = inputs.Options.among(locals())
    x0 = inputs.start(x0)
    weights = {"Cs": _roots(alpha, "alpha", Cs, "Cs"), "Qs": _roots(beta, "beta", Qs, "Qs")}
    if not Cs and not Qs:
        raise ValueError("Cs and Qs are both empty. Give at least one set.")

    def make(space: inputs.Space) -> Spec:
        image = space.map(F)
        sets = {
            "Cs": [space.domain(S, f"Cs[{i}]") for i, S in enumerate(Cs)],
            "Qs": [space.target(S, image, f"Qs[{j}]") for j, S in enumerate(Qs)],
        }

        def assemble(for_x: Any, for_y: Any) -> dict[str, list]:
            return {"Cs": [for_x] * len(Cs), "Qs": [for_y] * len(Qs)}

        output = Layout.of(assemble(image.input.like(), image.output.like()), space.layout.dtype)
        stacked = Composite(
            fn=_copies, parts=(image, Fixed((len(Cs), len(Qs)))), input=image.input, output=output
        )
        tol = inputs.for_each_part(options.tol, image, assemble)
        return space.spec(stacked, C, sets, tol=tol, weights=weights, image=image)

    return solve_spec(inputs.build(make, x0, options, Cs, Qs, C, weights), x0, options)


def _copies(x: Array, parts: tuple[Function, Fixed]) -> Array:
    F, (for_x, for_y) = parts[0], parts[1].value
    return jnp.concatenate([x] * for_x + [F(x)] * for_y)


def _roots(weights: Any, name: str, sets: Any, sets_name: str) -> list[Array]:
    if not isinstance(sets, list | tuple):
        raise TypeError(f"{sets_name} must be a list of sets, but is a {type(sets).__name__}.")
    weights = real_array(1.0 if weights is None else weights, name)
    if weights.shape not in ((), (len(sets),)):
        raise ValueError(
            f"{name} has shape {weights.shape}, but {sets_name} has {len(sets)} sets. "
            "Give one weight for each."
        )
    for (known,) in concrete(weights):
        if not ((known > 0) & (known < jnp.inf)).all():
            raise ValueError(f"{name} must be positive and finite, but is {known}.")
    return [(weights[i] if weights.ndim else weights) ** 0.5 for i in range(len(sets))]
