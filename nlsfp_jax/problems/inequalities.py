"""A split variational inequality as equations: the residuals (4.3), and the product space."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.linalg.equilibration import Norms, equilibrate, inverse
from nlsfp_jax.linalg.numerics import divide, jitter, largest, norm
from nlsfp_jax.problems.problem import Split
from nlsfp_jax.sets.base import ConvexSet
from nlsfp_jax.sets.boxes import Point, clip
from nlsfp_jax.sets.product import product
from nlsfp_jax.tracing.function import Function
from nlsfp_jax.tracing.layout import Layout

_ORDINARY = (0.1, 1e4)  # sizes of an operator, relative to its point, for which λ = 1
_NUDGE = 0.1  # of the point, over which the size is measured


class Pair(NamedTuple):
    """One inequality. With no operator it is plain membership, which the engine models better."""

    operator: Function | None
    set: ConvexSet
    step: Any = None  # λ of (4.3), if it is not 1. In a box each entry has its own.

    def calibrated(self, v: Array, layout: Layout) -> "Pair":
        """With a λ that suits the units of the operator, if those are far from the point's."""
        S = self.set._bind(layout)
        if self.operator is None:
            return self
        v = S.project(v)
        if S.is_box:
            return self._replace(step=_unless_ordinary(_rates(self.operator, v)))
        near = S.project(v + _NUDGE * jnp.where(norm(v) > 0, largest(v), 1) * jitter(0, v))
        push = self.operator(v)
        rate = divide(norm(self.operator(near) - push), norm(near - v))
        rate = jnp.fmax(rate, divide(norm(push), jnp.maximum(norm(v), norm(near))))
        return self._replace(step=_unless_ordinary(rate))

    def residual(self, v: Array, layout: Layout) -> Array:
        """(4.3), as v − P(v − push), in a form that keeps a small push and a small v exact."""
        if self.operator is None:
            return v
        S, push = self.set._bind(layout), self.operator(v)
        push = push if self.step is None else self.step * push
        if S.is_box:
            lower, upper = S.bounds(v)
            return clip(push, v - upper, v - lower)
        return S.residual(v - push) + push

    def target(self) -> ConvexSet:
        return self.set if self.operator is None else Point(0.0)


def _rates(operator: Function, v: Array) -> Array:
    """How fast each entry of the operator changes with its own variable, after equilibration.

    A flat start says little, so a low rate counts only as far as the operator is small too.
    """
    value, push = jax.linearize(operator, v)
    pull = jax.linear_transpose(push, v)
    rows, columns = equilibrate(Norms.of_products(push, lambda u: pull(u)[0]), jnp.ones_like(v))
    least = jnp.minimum(jnp.abs(value) / jnp.maximum(jnp.abs(v), 1), 1)
    return jnp.maximum(inverse(rows * columns), least)


def _unless_ordinary(rate: Array) -> Array:
    """λ = 1 / rate, or 1 if all the rates are ordinary."""
    rate = jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)
    return jnp.where(jnp.all(jnp.clip(rate, *_ORDINARY) == rate), 1, 1 / rate)


def each(pairs: list[Pair], fn: Any) -> PyTree:
    return fn(pairs[0]) if len(pairs) == 1 else [fn(pair) for pair in pairs]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inequalities:
    F: Function
    in_x: list[Pair]
    in_y: list[Pair]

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
        return Split(
            A=A, Q=Q, f=self.in_x[0].operator, g=g if any(p.operator for p in pairs) else None
        )


@compiled
def steps(split: Inequalities, x0: PyTree) -> tuple[list, list]:
    F = split.F
    x = split.in_x[0].set._bind(F.input).project(vary(F.input.ravel(x0), varying_axes(split)))
    for_x = [pair.calibrated(x, F.input).step for pair in split.in_x]
    return for_x, [pair.calibrated(F(x), F.output).step for pair in split.in_y]


def residuals(x: Array, split: Inequalities) -> Array:
    F = split.F
    y = F(x)
    parts = [pair.residual(x, F.input) for pair in split.in_x]
    return jnp.concatenate(parts + [pair.residual(y, F.output) for pair in split.in_y])
