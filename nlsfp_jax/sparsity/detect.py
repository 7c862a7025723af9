"""Finds where a Jacobian may be nonzero, by following dependence through the traced program."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from nlsfp_jax.sparsity.dependence import Algebra, Entry, Matrix, TooDense, identity, places
from nlsfp_jax.sparsity.rules import propagate
from nlsfp_jax.tracing.jaxprs import bind, callee, opened, scan_operands, walk

_MOST_STEPWISE = 200_000  # equations, in a scan whose indices change and that is followed in full
_MOST_SWEEPS = 20  # of a while loop, before its pattern is taken to keep spreading


def detect(closed: Any, values: Sequence[Callable[[], Any] | None], budget: int) -> Matrix:
    """The pattern of the first result in the first input, or None if it passes `budget` entries.

    `values` gives each other input on demand, or is None for one that is not known.
    """
    n, *others = closed.in_avals
    inputs = [Entry(aval.shape, None, value) for aval, value in zip(others, values, strict=True)]
    algebra = Algebra(n.size, budget)
    try:
        with jax.core.eval_context(), jax.debug_nans(False), jax.transfer_guard("allow"):
            result = _follow(algebra, closed, [Entry(n.shape, identity(n.size)), *inputs])[0]
    except TooDense:
        return None
    return algebra.stacked([result])


def _known(value: Any, aval: Any) -> Entry:
    traced = isinstance(value, jax.core.Tracer)
    return Entry(np.shape(value), None, None if traced else lambda: value)


def _follow(algebra: Algebra, closed: Any, inputs: list[Entry]) -> list[Entry]:
    return walk(closed, inputs, functools.partial(_apply, algebra), _known)


def _apply(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Entry]:
    name, avals = equation.primitive.name, [var.aval for var in equation.outvars]
    if all(entry.compute for entry in inputs) and not equation.effects:
        results = functools.cache(lambda: bind(equation, *(entry.value for entry in inputs)))
        return [Entry(a.shape, None, lambda i=i: results()[i]) for i, a in enumerate(avals)]  # type: ignore[misc]
    # A custom rule may add entries that its body does not show. Those only cost time.
    if (body := callee(equation, differentiated=False)) is not None:
        return _follow(algebra, body, inputs)
    smooth = [hasattr(a, "dtype") and jnp.issubdtype(a.dtype, jnp.inexact) for a in avals]
    rows: list[Matrix] = [None] * len(avals)
    if any(smooth) and any(entry.rows is not None for entry in inputs):
        rows = _CONTROL.get(name, propagate)(algebra, equation, inputs)
    return [
        Entry(getattr(aval, "shape", ()), part if keep else None)
        for aval, part, keep in zip(avals, rows, smooth, strict=True)
    ]


def _cond(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    branches = [_follow(algebra, branch, inputs[1:]) for branch in equation.params["branches"]]
    return [algebra.union([entry.rows for entry in same]) for same in zip(*branches, strict=True)]


def _while(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    inputs, count = inputs[equation.params["cond_nconsts"] :], equation.params["body_nconsts"]
    fixed, carry = inputs[:count], [Entry(entry.shape, entry.rows) for entry in inputs[count:]]
    for _ in range(_MOST_SWEEPS):
        before = algebra.stacked(carry).nnz
        pairs = zip(
            carry, _follow(algebra, equation.params["body_jaxpr"], fixed + carry), strict=True
        )
        carry = [Entry(old.shape, algebra.union([old.rows, new.rows])) for old, new in pairs]
        if algebra.stacked(carry).nnz == before:
            return [entry.rows for entry in carry]
    raise TooDense


@dataclasses.dataclass(frozen=True)
class _Scan:
    body: Any
    order: range
    fixed: list[Entry]
    carry: list[Entry]
    xs: list[Entry]

    @classmethod
    def of(cls, equation: Any, inputs: list[Entry]) -> "_Scan":
        body, (first, last) = equation.params["jaxpr"], scan_operands(equation)
        order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
        return cls(
            body=body, order=order, fixed=inputs[:first], carry=inputs[first:last], xs=inputs[last:]
        )

    def step_by_step(self, algebra: Algebra) -> list[Matrix]:
        """Follow every trip, so that counters are known."""
        ys: list[list[Entry]] = []
        carry = self.carry
        for i in self.order:
            results = _follow(
                algebra, self.body, self.fixed + carry + [_row(e, i) for e in self.xs]
            )
            carry, ys = results[: len(carry)], [*ys, results[len(carry) :]]
            for entry in carry:
                _ = entry.value  # now, rather than through a chain as long as the scan
        stacks = [algebra.stacked(same) for same in zip(*ys[:: self.order.step], strict=True)]
        return [entry.rows for entry in carry] + stacks

    def from_one_trip(self, algebra: Algebra) -> list[Matrix] | None:
        """Find the body's own pattern, and chain it. None if that took a guess at an index."""
        inputs = self.fixed + self.carry + [Entry(e.shape[1:]) for e in self.xs]
        edges = list(itertools.accumulate((entry.size for entry in inputs), initial=0))
        local, unit = Algebra(edges[-1], algebra.budget), identity(edges[-1])
        seeds = [
            Entry(e.shape, unit[a:b])
            for e, (a, b) in zip(inputs, itertools.pairwise(edges), strict=True)
        ]
        seeds[: len(self.fixed)] = [
            e if e.rows is None else s for e, s in zip(self.fixed, seeds, strict=False)
        ]
        results = _follow(local, self.body, seeds)
        if local.guessed and len(self.order) * len(opened(self.body)[0].eqns) <= _MOST_STEPWISE:
            return None
        a, b, length = edges[len(self.fixed)], edges[len(self.fixed + self.carry)], len(self.order)
        shared, trips = algebra.stacked(self.fixed), scipy.sparse.eye_array(length, dtype=bool)
        starts = itertools.accumulate((entry.size for entry in self.xs), initial=0)
        numbers = [
            places((length, e.size // length)) + s for e, s in zip(self.xs, starts, strict=False)
        ]
        sliced = algebra.take(algebra.stacked(self.xs), np.hstack([places((length, 0)), *numbers]))

        def each_trip(links: Matrix, rows: Matrix) -> Matrix:
            return algebra.compose(scipy.sparse.kron(trips, links, "csr").astype(bool), rows)

        def without_carry(links: Matrix) -> Matrix:
            common = algebra.take(links[:, :a] @ shared, np.tile(np.arange(links.shape[0]), length))
            return common + each_trip(links[:, b:], sliced)

        onward, state, states = (
            local.stacked(results[: len(self.carry)]),
            algebra.stacked(self.carry),
            [],
        )
        fed, chain, total = without_carry(onward), onward[:, a:b], 0
        for i in self.order:
            states.append(state)
            state = chain @ state + fed[i * (b - a) : (i + 1) * (b - a)] if b > a else state
            algebra.check(total := total + state.nnz)
        carried = scipy.sparse.vstack(states[:: self.order.step], format="csr")
        cuts = itertools.pairwise(edges[len(self.fixed) : len(self.fixed + self.carry) + 1])
        outputs = [local.stacked([entry]) for entry in results[len(self.carry) :]]
        stacks = [without_carry(links) + each_trip(links[:, a:b], carried) for links in outputs]
        return [state[start - a : stop - a] for start, stop in cuts] + stacks


def _row(entry: Entry, i: int) -> Entry:
    size = entry.size // entry.shape[0]
    rows = None if entry.rows is None else entry.rows[i * size : (i + 1) * size]
    return Entry(entry.shape[1:], rows, entry.compute and (lambda: np.asarray(entry.value)[i]))


def _scan(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    scan = _Scan.of(equation, inputs)
    if not scan.order:
        return [e.rows for e in scan.carry] + [None] * (len(equation.outvars) - len(scan.carry))
    try:
        rows = scan.from_one_trip(algebra)
    except TooDense:
        counted = any(
            e.compute and np.asarray(e.value).dtype.kind == "i" for e in scan.carry + scan.xs
        )
        if not counted or len(scan.order) * len(opened(scan.body)[0].eqns) > _MOST_STEPWISE:
            raise
        rows = None
    return scan.step_by_step(algebra) if rows is None else rows


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
