"""Which unknowns each entry of an intermediate array depends on, as a Boolean sparse matrix."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

Matrix = Any  # SciPy CSR


class TooDense(Exception):
    """The pattern has grown past any use."""


@dataclasses.dataclass(eq=False)
class Entry:
    """An array of the program.

    Attributes:
        rows: A row for each of its entries in C order, or None if none depends on the unknowns.
        compute: Gives its value, if that is known before the solve.
    """

    shape: tuple[int, ...]
    rows: Matrix = None
    compute: Callable[[], Any] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def value(self) -> Any:
        return self.compute and self.compute()


@dataclasses.dataclass
class Algebra:
    """Operations on dependences, which raise `TooDense` before they would pass `budget` entries."""

    columns: int
    budget: int
    guessed: bool = False  # whether an index that is not known has had to be allowed for

    def check(self, count: int) -> None:
        if count > self.budget:
            raise TooDense

    def empty(self, size: int) -> Matrix:
        return scipy.sparse.csr_array((size, self.columns), dtype=bool)

    def stacked(self, entries: Sequence[Entry]) -> Matrix:
        parts = [self.empty(e.size) if e.rows is None else e.rows for e in entries]
        return scipy.sparse.vstack(parts or [self.empty(0)], format="csr")

    def take(self, rows: Matrix, sources: np.ndarray) -> Matrix:
        """Row i is row `sources[i]`, or empty where that is negative."""
        sources = np.ravel(sources)
        (targets,) = np.nonzero(sources >= 0)
        return self.link(rows, targets, sources[targets], sources.size)

    def link(self, rows: Matrix, targets: np.ndarray, sources: np.ndarray, size: int) -> Matrix:
        """Each row `targets[k]` of the result takes in row `sources[k]`."""
        return self.compose(matrix(targets, sources, (size, rows.shape[0])), rows)

    def compose(self, links: Matrix, rows: Matrix) -> Matrix:
        self.check(int(np.diff(rows.indptr)[links.indices].sum()) // 2)
        return links @ rows

    def union(self, parts: Sequence[Matrix]) -> Matrix:
        parts = [part for part in parts if part is not None]
        return functools.reduce(lambda a, b: a + b, parts) if parts else None

    def broadcast(self, rows: Matrix, shape: tuple[int, ...], to: tuple[int, ...]) -> Matrix:
        if rows is None or shape == to:
            return rows
        return self.take(rows, np.broadcast_to(places(shape), to))

    def reduced(self, entry: Entry, axes: Sequence[int]) -> tuple[Matrix, tuple[int, ...]]:
        """The union along `axes`, and its shape with ones for those."""
        shape = tuple(1 if i in axes else size for i, size in enumerate(entry.shape))
        targets = np.broadcast_to(places(shape), entry.shape).ravel()
        return self.link(entry.rows, targets, np.arange(entry.size), math.prod(shape)), shape

    def pooled(self, entry: Entry, axes: Sequence[int]) -> Entry:
        """Each entry depends on all that lie along `axes` from it."""
        return Entry(entry.shape, self.broadcast(*self.reduced(entry, axes), entry.shape))


def places(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def matrix(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Matrix:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def identity(size: int) -> Matrix:
    return scipy.sparse.eye_array(size, dtype=bool, format="csr")
