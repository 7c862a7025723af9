"""A sparsity pattern, coloured so that a few products give every entry."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.tracing.fingerprint import digest

_WHOLE = 1e-3  # A pattern that misses a smaller share of each row still gives a good step.


@jax.tree_util.register_static
class Pattern:
    """Where a matrix may be nonzero. Patterns with the same entries are equal.

    Columns of one colour share no row, so one product with their sum gives them all. A long row
    would force as many colours as it has entries, so each of those gets a transposed product.
    """

    def __init__(self, matrix: Any) -> None:
        self.csr = scipy.sparse.csr_array(matrix).astype(bool)
        self.csr.eliminate_zeros()
        self.csr.sum_duplicates()
        self.shape: tuple[int, int] = self.csr.shape
        self._key = (
            self.shape,
            *(digest(a.astype(np.int64)) for a in (self.csr.indptr, self.csr.indices)),
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.csr.indptr))

    @functools.cached_property
    def long_rows(self) -> np.ndarray:
        """Those that leave the fewest products: a transposed one costs about two forward."""
        lengths = np.diff(self.csr.indptr)
        order = np.argsort(-lengths, kind="stable")
        return order[: np.argmin(np.pad(lengths[order], (0, 1)) + 2 * np.arange(len(order) + 1))]

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """Greedy, with the colours that each row has seen as the bits of an integer."""
        short = np.ones(self.shape[0], bool)
        short[self.long_rows] = False
        csc = self.csr[short].tocsc()
        rows, edges = csc.indices.tolist(), csc.indptr.tolist()
        seen, colours = [0] * csc.shape[0], []
        for start, stop in zip(edges, edges[1:], strict=False):
            taken, mine = 0, rows[start:stop]
            for row in mine:
                taken |= seen[row]
            bit = ~taken & (taken + 1)
            for row in mine:
                seen[row] |= bit
            colours.append(bit.bit_length() - 1)
        return np.array(colours, np.int32)

    @property
    def products(self) -> int:
        return int(self.colours.max()) + 1 + len(self.long_rows)

    def blank(self, like: Array) -> Array:
        """Zeros in the place of the result of `compress`."""
        (m, n), long = self.shape, len(self.long_rows)
        return jnp.zeros((self.products - long) * m + long * n, like.dtype)

    def compress(
        self, push: Callable[[Array], Array], like: Array, symmetric: bool = False
    ) -> Array:
        """The products from which `expand` rebuilds the matrix of the linear map `push`."""

        def seed(flags: Array) -> Array:
            return vary(flags.astype(like.dtype), varying_axes(like))

        colours = jnp.arange(self.colours.max() + 1, dtype=jnp.int32)
        forward = lax.map(lambda colour: push(seed(self.colours == colour)), colours).ravel()
        if not len(self.long_rows):
            return forward
        pull = (lambda v: (push(v),)) if symmetric else jax.linear_transpose(push, like)
        each = jnp.arange(self.shape[0], dtype=jnp.int32)
        back = lax.map(lambda row: pull(seed(each == row))[0], self.long_rows.astype(np.int32))
        return jnp.concatenate([forward, back.ravel()])

    def probed(self, push: Callable[[Array], Array], like: Array, symmetric: bool = False) -> Array:
        """Those products, and then one by which `expand_whole` tests them."""
        probe = vary(jnp.asarray(self._probe, like.dtype), varying_axes(like))
        return jnp.concatenate([self.compress(push, like, symmetric), push(probe)])

    @functools.cached_property
    def _probe(self) -> np.ndarray:
        centred = np.random.default_rng(0).uniform(-0.5, 0.5, self.shape[1])
        return (centred + 0.5 * np.sign(centred)).astype(np.float32)

    @functools.cached_property
    def _places(self) -> np.ndarray:
        (m, n), rows, columns = self.shape, self.rows, self.csr.indices
        rank = np.full(m, -1)
        rank[self.long_rows] = np.arange(len(self.long_rows))
        behind = (int(self.colours.max()) + 1) * m + rank[rows] * n + columns
        return np.where(rank[rows] < 0, self.colours[columns].astype(np.int64) * m + rows, behind)

    def expand(self, products: np.ndarray) -> Any:
        """The matrix, on the host. It keeps every entry of the pattern, zero or not."""
        values = products[self._places].astype(np.float64, copy=False)
        return with_values(self.csr, np.where(np.isfinite(values), values, 0))

    def expand_whole(self, probed: np.ndarray) -> Any:
        """The same from the result of `probed`, or an error if the pattern misses an entry."""
        A = self.expand(probed)
        if not agrees(A, _WHOLE, 1.0, self._probe, probed[len(probed) - self.shape[0] :]):
            raise ValueError("The sparsity pattern is incomplete.")
        return A


def agrees(A: Any, slack: float, rows: Any, v: np.ndarray, image: np.ndarray) -> bool:
    """Whether `image` is diag(rows)·A·v, to within this share of the terms of each entry."""
    size = np.abs(rows) * (with_values(A, np.abs(A.data)) @ np.abs(v))
    return bool(
        np.all(np.abs(rows * (A @ v) - image) <= slack * (size + slack * size.max(initial=0)))
    )


def with_values(A: Any, values: np.ndarray) -> Any:
    """A with other entries. SciPy's constructor would take longer than a small factorisation."""
    new = object.__new__(type(A))
    vars(new).update(vars(A), data=values)
    return new
