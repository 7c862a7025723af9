"""`solve_split_vi`: the split variational inequality (4.1)-(4.2), for any F."""

from typing import Any

from jax import lax

from nlsfp_jax.checks import suggests_keywords
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.run import solve_spec
from nlsfp_jax.problems.inequalities import Inequalities, Pair, each, residuals, steps
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.sets.boxes import Reals
from nlsfp_jax.solution import Solution
from nlsfp_jax.tracing.function import Composite, Function
from nlsfp_jax.tracing.layout import Layout


@suggests_keywords
def solve_split_vi(
    F: Any,
    x0: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    *,
    f: Any = None,
    g: Any = None,
    args: tuple = (),
    method: Method | None = None,
    tol: PyTree = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find x that solves the variational inequality (f, C), with y = F(x) solving (g, Q).

    That is ⟨f(x), x' − x⟩ >= 0 for all x' in C, and ⟨g(y), y' − y⟩ >= 0 for all y' in Q. The
    default method drives the residuals x − P_C(x − f(x)) and y − P_Q(y − g(y)) to zero, and
    success means that both are within `tol`. Without a `tol`, an operator in extreme units is
    rescaled in them. Where they have a false minimum, extragradient steps lead away from it.

    Args:
        F: A function `F(x, *args)` or a matrix. None is the identity.
        C, Q: The sets. None is the whole space, for Q too.
        f, g: The operators `f(x, *args)` and `g(y, *args)`. None is the zero operator. A list
            of operators goes with a list of as many sets, or with one set that they share.
        method: `TrustRegion()` by default, or `CensorGibaliReich()` for a linear F.
        x0, args, tol, max_steps, history, progress, has_aux: As in `solve`.

    Examples:
        >>> sol = solve_split_vi(None, [1, 1], NonNegative(), f=lambda x: x - jnp.array([2, -3]))
        >>> sol.x.round(4).tolist()
        [2.0, 0.0]
    """
    options = inputs.Options.among(locals())
    if F is None and has_aux:
        raise ValueError("has_aux=True needs a function for F, but F is None.")
    x0 = inputs.start(x0)
    in_x, in_y = _pairs(f, "f", C, "C"), _pairs(g, "g", Q, "Q")

    def make(space: inputs.Space) -> Spec:
        image = space.map(inputs.identity if F is None else F)

        def operator(fn: Any, name: str, layout: Layout) -> Function | None:
            traced = None if fn is None else space.function(fn, name, layout)
            if traced is not None and traced.output.sizes != layout.sizes:
                raise ValueError(
                    f"{name} turns {layout.describe()} into {traced.output.describe()}. "
                    "An operator must keep the shapes."
                )
            return traced

        split = Inequalities(
            image,
            [Pair(operator(fn, "f", image.input), space.domain(S)) for fn, S in in_x],
            [Pair(operator(fn, "g", image.output), space.target(S, image)) for fn, S in in_y],
        )
        if options.tol is None:
            lengths = steps(*lax.stop_gradient((split, x0)))
            split = Inequalities(
                image,
                *(
                    [pair._replace(step=step) for pair, step in zip(pairs, found, strict=True)]
                    for pairs, found in zip((split.in_x, split.in_y), lengths, strict=True)
                ),
            )

        def assemble(for_x: Any, for_y: Any) -> dict[str, PyTree]:
            return {
                "x": each(split.in_x, lambda _: for_x),
                "y": each(split.in_y, lambda _: for_y),
            }

        output = Layout.of(assemble(image.input.like(), image.output.like()), space.layout.dtype)
        equations = Composite(fn=residuals, parts=split, input=image.input, output=output)
        targets = {"x": each(split.in_x, Pair.target), "y": each(split.in_y, Pair.target)}
        tol = inputs.for_each_part(options.tol, image, assemble)
        return space.spec(equations, in_x[0][1], targets, tol=tol, image=image, split=split)

    return solve_spec(inputs.build(make, x0, options, C, Q), x0, options)


def _pairs(operators: Any, name: str, sets: Any, sets_name: str) -> list[tuple[Any, Any]]:
    if not isinstance(operators, list | tuple):
        operators, sets = [operators], [sets]
    elif not isinstance(sets, list | tuple):
        sets = [sets] * len(operators)
    if len(operators) != len(sets) or not operators:
        raise ValueError(
            f"{name} lists {len(operators)} operators and {sets_name} lists {len(sets)} sets. "
            "Give one set for each operator, and at least one of each."
        )
    return [(fn, Reals() if S is None else S) for fn, S in zip(operators, sets, strict=True)]
