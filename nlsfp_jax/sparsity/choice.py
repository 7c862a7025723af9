"""Decides whether a problem is worth factorising sparsely, and remembers the decision."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from nlsfp_jax.control.compiled import Recent, is_transient
from nlsfp_jax.control.trees import flatten
from nlsfp_jax.sparsity.detect import detect
from nlsfp_jax.sparsity.pattern import Pattern
from nlsfp_jax.sparsity.structure import Structure
from nlsfp_jax.tracing.fingerprint import digest

FEWEST_UNKNOWNS = 200  # Up to here a dense factorisation takes less than a call to the host.
FEWEST_TO_MINIMISE = 100  # A dense step of `minimize` takes several, and a Hessian.
MOST_UNKNOWNS = 500_000  # Beyond, looking for a pattern takes longer than an easy solve.
_MOST_PER_LINE = 50  # entries for each row and column, on average
_INTERMEDIATE = 4  # Arrays inside F may have this many times more.
_MOST_PRODUCTS = 300  # for one Jacobian, and no more than a quarter of a dense one's
_MOST_FACTOR_ENTRIES = 1e8  # about 2 GB, with the indices and the factorisation's work space
_SAMPLE = 4096  # entries, by which to recognise the data of a problem that was found dense


@dataclasses.dataclass(frozen=True)
class _Found:
    pattern: Pattern | None
    read: dict[int, Hashable]  # the digests of the inputs whose values were used


_found: Recent[_Found] = Recent()
_structures: Recent[Structure] = Recent(8)


def find(fn: Callable[[Any, Any], Any], x: Any, parts: Any, size: int) -> Pattern | None:
    """The pattern of `fn(x, parts)`, which has `size` results, unless it is too dense.

    A leaf of `parts` that is a tracer or a `ShapeDtypeStruct` counts as unknown.
    """
    leaves, structure = flatten(parts)
    known = [not isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct) for leaf in leaves]
    key = (fn, structure, *known)
    before = _found.get(key)
    if before and all(_mark(leaves[i], before.pattern) == mark for i, mark in before.read.items()):
        return before.pattern

    read: set[int] = set()

    def reader(i: int) -> Callable[[], Any] | None:
        return (lambda: read.add(i) or leaves[i]) if known[i] else None  # type: ignore[func-returns-value]

    closed = jax.make_jaxpr(lambda x, *leaves: fn(x, structure.unflatten(leaves)))(x, *leaves)
    budget = _MOST_PER_LINE * (x.size + size)
    matrix = detect(closed, list(map(reader, range(len(leaves)))), _INTERMEDIATE * budget)
    pattern = None if matrix is None or matrix.nnz > budget else Pattern(matrix)
    if not is_transient(structure):
        _found.put(key, _Found(pattern, {i: _mark(leaves[i], pattern) for i in read}))
    return pattern


def _mark(value: Any, pattern: Pattern | None) -> Hashable:
    if pattern is None and np.size(value) > _SAMPLE:
        with jax.transfer_guard("allow"):
            value = np.asarray(value).flat[:: np.size(value) // _SAMPLE] != 0
    return digest(value)


def worthwhile(jacobian: Pattern | None, hessian: Pattern | None = None) -> Structure | None:
    """The structure to factorise with, unless it needs too many products or too much memory."""
    if jacobian is None:
        return None
    structure = _structures.make((jacobian, hessian), lambda: Structure(jacobian, hessian))
    most = min(_MOST_PRODUCTS, jacobian.shape[1] // 4 + 2)
    if any(p and p.products > most for p in (structure.jacobian, structure.hessian)):
        return None
    return structure if structure.cost.entries <= _MOST_FACTOR_ENTRIES else None
