"""`solve_split_vi`: the split variational inequality (4.1)-(4.2), for any F."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.checks import suggests_keywords
from nlsfp_jax.core.function import Function, trace
from nlsfp_jax.core.layout import Layout, PyTree
from nlsfp_jax.methods.base import Method
from nlsfp_jax.methods.problem import Split
from nlsfp_jax.problems import inputs
from nlsfp_jax.problems.solve import run
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.sets.base import ConvexSet
from nlsfp_jax.sets.boxes import Point, Reals
from nlsfp_jax.sets.product import product
from nlsfp_jax.solution import Solution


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
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find x that solves the variational inequality (f, C), with y = F(x) solving (g, Q).

    That is ⟨f(x), x' − x⟩ >= 0 for all x' in C, and ⟨g(y), y' − y⟩ >= 0 for all y' in Q. The
    default method drives the residuals x − P_C(x − f(x)) and y − P_Q(y − g(y)) to zero, and
    success means that both are within `tol`.

    Args:
        F: A function `F(x, *args)` or a matrix. None is the identity.
        C, Q: The sets. None is the whole space, for Q too.
        f, g: The operators `f(x, *args)` and `g(y, *args)`. None is the zero operator. A list
            of operators goes with a list of as many sets, or with one set that they share.
        method: `TrustRegion()` by default, or `CensorGibaliReich()` for a linear F.
        x0, args, tol, max_steps, history, progress: As in `solve`.

    Example:
        >>> sol = solve_split_vi(None, [1, 1], NonNegative(), f=lambda x: x - jnp.array([2, -3]))
        >>> sol.x.round(4).tolist()
        [2.0, 0.0]
    """
    method = inputs.algorithm(method)
    x0 = inputs.start(x0)
    in_x, in_y = _pairs(f, "f", C, "C"), _pairs(g, "g", Q, "Q")

    def make(space: inputs.Space) -> Spec:
        image = space.map(_identity if F is None else F)

        def operator(fn: Any, name: str, layout: Layout) -> Function | None:
            traced = None if fn is None else space.function(fn, name, layout)
            if traced is not None and traced.output.sizes != layout.sizes:
                raise ValueError(
                    f"{name} turns {layout.describe()} into {traced.output.describe()}. "
                    "An operator must keep the shapes."
                )
            return traced

        split = _Inequalities(
            image,
            [_Pair(operator(fn, "f", image.input), space.domain(S)) for fn, S in in_x],
            [_Pair(operator(fn, "g", image.output), space.target(S, image)) for fn, S in in_y],
        )
        residuals = trace(_residuals, space.layout, (split,), "F, f or g", space.axes)
        targets = {"x": _each(split.in_x, _Pair.target), "y": _each(split.in_y, _Pair.target)}
        return space.spec(residuals, in_x[0][1], targets, tol, method, image=image, split=split)

    spec = inputs.build(make, x0, args, C, Q, tol)
    settings, budget = inputs.options(spec, method, max_steps, history, progress)
    return run(spec, x0, budget, settings)


def _identity(x: PyTree, *args: Any) -> PyTree:
    return x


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


class _Pair(NamedTuple):
    """One inequality. With no operator it is plain membership, which the engine models better."""

    operator: Function | None
    set: ConvexSet

    def residual(self, v: Array, layout: Layout) -> PyTree:
        if self.operator is not None:
            push = self.operator(v)
            v = self.set._bind(layout).residual(v - push) + push
        return layout.unravel(v)

    def target(self) -> ConvexSet:
        return self.set if self.operator is None else Point(0.0)


def _each(pairs: list[_Pair], fn: Any) -> PyTree:
    return fn(pairs[0]) if len(pairs) == 1 else [fn(pair) for pair in pairs]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Inequalities:
    F: Function
    in_x: list[_Pair]
    in_y: list[_Pair]

    def flat(self) -> Split:
        """Remark 4.2: every inequality but the first moves to one product space."""
        pairs = self.in_x[1:] + self.in_y
        layouts = [self.F.input] * (len(self.in_x) - 1) + [self.F.output] * len(self.in_y)
        sizes = [layout.size for layout in layouts]

        def A(x: Array) -> Array:
            return jnp.concatenate([x] * (len(self.in_x) - 1) + [self.F(x)] * len(self.in_y))

        def g(y: Array) -> Array:
            parts = jnp.split(y, list(itertools.accumulate(sizes[:-1])))
            return jnp.concatenate(
                [p.operator(v) if p.operator else 0 * v for p, v in zip(pairs, parts, strict=True)]
            )

        Q = product([p.set._bind(layout) for p, layout in zip(pairs, layouts, strict=True)], sizes)
        return Split(A, Q, self.in_x[0].operator, g if any(p.operator for p in pairs) else None)


def _residuals(x: PyTree, split: _Inequalities) -> dict[str, PyTree]:
    F = split.F
    x = F.input.ravel(x)
    y = F(x)
    return {
        "x": _each(split.in_x, lambda pair: pair.residual(x, F.input)),
        "y": _each(split.in_y, lambda pair: pair.residual(y, F.output)),
    }
