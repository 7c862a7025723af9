"""`solve_split_vi`: the split variational inequality (4.1)-(4.2), for any F."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.checks import suggests_keywords
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.engine.problem import Split
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.linalg.numerics import divide, jitter, largest, norm
from nlsfp_jax.problems import inputs
from nlsfp_jax.problems.run import solve_spec
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.sets.base import ConvexSet
from nlsfp_jax.sets.boxes import Point, Reals, clip
from nlsfp_jax.sets.product import product
from nlsfp_jax.solution import Solution
from nlsfp_jax.tracing.function import Composite, Function
from nlsfp_jax.tracing.layout import Layout, PyTree

_ORDINARY = (0.1, 1e4)  # sizes of an operator, relative to its point, for which λ = 1
_NUDGE = 0.1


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

    Example:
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

        split = _Inequalities(
            image,
            [_Pair(operator(fn, "f", image.input), space.domain(S)) for fn, S in in_x],
            [_Pair(operator(fn, "g", image.output), space.target(S, image)) for fn, S in in_y],
        )
        if options.tol is None:
            steps = _steps(*lax.stop_gradient((split, x0)))
            split = _Inequalities(
                image,
                *(
                    [pair._replace(step=step) for pair, step in zip(pairs, found, strict=True)]
                    for pairs, found in zip((split.in_x, split.in_y), steps, strict=True)
                ),
            )

        def assemble(for_x: Any, for_y: Any) -> dict[str, PyTree]:
            return {
                "x": _each(split.in_x, lambda _: for_x),
                "y": _each(split.in_y, lambda _: for_y),
            }

        output = Layout.of(assemble(image.input.like(), image.output.like()), space.layout.dtype)
        residuals = Composite(_residuals, split, image.input, output)
        targets = {"x": _each(split.in_x, _Pair.target), "y": _each(split.in_y, _Pair.target)}
        tol = inputs.for_each_part(options.tol, image, assemble)
        return space.spec(residuals, in_x[0][1], targets, tol=tol, image=image, split=split)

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


class _Pair(NamedTuple):
    """One inequality. With no operator it is plain membership, which the engine models better."""

    operator: Function | None
    set: ConvexSet
    step: Any = None  # λ of (4.3), if it is not 1

    def calibrated(self, v: Array, layout: Layout) -> "_Pair":
        """With a λ that suits the units of the operator, if those are far from the point's.

        A box needs none, since its residual is in the units of one or the other, entry by entry.
        """
        S = self.set._bind(layout)
        if self.operator is None or S.is_box:
            return self
        v = S.project(v)
        near = S.project(v + _NUDGE * jnp.where(norm(v) > 0, largest(v), 1) * jitter(0, v))
        push = self.operator(v)
        rate = divide(norm(self.operator(near) - push), norm(near - v))
        rate = jnp.fmax(rate, divide(norm(push), jnp.maximum(norm(v), norm(near))))
        ordinary = ~((rate > 0) & (rate < jnp.inf)) | (jnp.clip(rate, *_ORDINARY) == rate)
        return self._replace(step=jnp.where(ordinary, 1, divide(1, rate)))

    def residual(self, v: Array, layout: Layout) -> Array:
        """(4.3), as v − P(v − push), in a form that keeps a small push and a small v exact."""
        if self.operator is None:
            return v
        S, push = self.set._bind(layout), self.operator(v)
        if S.is_box:
            lower, upper = S.bounds(v)
            return clip(push, v - upper, v - lower)
        push = push if self.step is None else self.step * push
        return S.residual(v - push) + push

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


@compiled
def _steps(split: _Inequalities, x0: PyTree) -> tuple[list, list]:
    F = split.F
    x = split.in_x[0].set._bind(F.input).project(vary(F.input.ravel(x0), varying_axes(split)))
    for_x = [pair.calibrated(x, F.input).step for pair in split.in_x]
    return for_x, [pair.calibrated(F(x), F.output).step for pair in split.in_y]


def _residuals(x: Array, split: _Inequalities) -> Array:
    F = split.F
    y = F(x)
    parts = [pair.residual(x, F.input) for pair in split.in_x]
    return jnp.concatenate(parts + [pair.residual(y, F.output) for pair in split.in_y])
