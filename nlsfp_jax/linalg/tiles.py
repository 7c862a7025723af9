"""Sparse storage whose product is dense arithmetic.

The rows are cut into bands of R. The columns that a band touches are packed, K at a time, into
dense tiles. So one gathered entry of x serves R rows, and the arithmetic vectorises along
them. With R = 1 the format is sliced ELLPACK, and its memory follows the nonzeros.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlsfp_jax.control.loops import stored, vary, varying_axes, while_loop

_CHUNK = 64  # tiles in one trip of the loop that skips zeros


class Tiles(NamedTuple):
    values: Array  # (T, K, R)
    columns: Array  # (T, K), ascending in a tile; unsigned so that a gather has no sign to test
    bands: Array  # (T,), ascending

    @classmethod
    def of(cls, csr: Any) -> "Tiles":
        if 0 in csr.shape:
            csr = type(csr)((1, 1), dtype=csr.dtype)
        height = _best_height(csr)
        blocks = _banded(csr, height)
        counts = np.diff(blocks.indptr)
        # A narrower tile wastes less padding, and a wider one less time in summing tiles.
        width = min((1, 2, 4, 8, 16, 32), key=lambda k: np.sum(-(-counts // k)) * (k + 3))
        tiles = -(-counts // width)
        starts = (np.cumsum(tiles) - tiles) * width
        slots = np.repeat(starts - blocks.indptr[:-1], counts) + np.arange(len(blocks.indices))
        total = max(int(tiles.sum()), 1)
        values = np.zeros((total * width, height), csr.dtype)
        values[slots] = blocks.data[:, :, 0]
        # Padding repeats a column of its own band, so that it never gathers a stranger's NaN.
        source = np.zeros(total * width, np.int64)
        source[slots] = np.arange(len(slots))
        columns = np.pad(blocks.indices, (0, 1))[np.maximum.accumulate(source)]
        bands = np.resize(np.repeat(np.arange(len(tiles)), tiles), total)
        with jax.ensure_compile_time_eval():
            return cls(
                jnp.asarray(values.reshape(total, width, height)),
                jnp.asarray(columns.reshape(total, width), jnp.uint32),
                jnp.asarray(bands, jnp.int32),
            )

    def times(self, x: Array, rows: int) -> Array:
        """The product with a vector or a matrix, in the dtype of x."""
        if x.ndim == 1 and self.values.shape[2] == 1:  # XLA fuses a gather that is read once.
            terms = [
                self.values[:, k].astype(x.dtype)
                * x.at[self.columns[:, k : k + 1]].get(mode="promise_in_bounds")
                for k in range(self.values.shape[1])
            ]
            return self._summed(sum(terms[1:], terms[0]), rows)
        gathered = x.at[self.columns].get(mode="promise_in_bounds")
        return self._summed(_products(self.values, gathered), rows)

    def times_skipping_zeros(self, x: Array, rows: int) -> Array:
        """The product with a vector, reading only the tiles whose columns span a nonzero of it.

        Late in a solve few constraints are violated, so the residual is mostly zeros.
        """
        count, _, height = self.values.shape
        if height == 1 or count < 16 * _CHUNK:
            return self.times(x, rows)
        before = jnp.pad(jnp.cumsum(x != 0, dtype=jnp.int32), (1, 0))
        needed = before[self.columns[:, -1] + 1] > before[self.columns[:, 0]]

        def needed_tiles() -> Array:
            order = jnp.nonzero(needed, size=count + _CHUNK, fill_value=count)[0]

            def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                chunk = lax.dynamic_slice(order, (carry[0],), (_CHUNK,))
                values, columns, bands = (
                    stored(a.at[chunk].get(mode="clip"))
                    for a in (self.values, self.columns, self.bands)
                )
                entries = x.at[columns].get(mode="promise_in_bounds")
                parts = jnp.where((chunk < count)[:, None], _products(values, entries), 0)
                return carry[0] + _CHUNK, carry[1].at[bands].add(parts)

            total = vary(jnp.zeros((-(-rows // height), height), x.dtype), varying_axes(x))
            return while_loop(lambda c: order[c[0]] < count, add, (jnp.int32(0), total))[1].ravel()[
                :rows
            ]

        return lax.cond(3 * jnp.sum(needed) < count, needed_tiles, lambda: self.times(x, rows))

    def _summed(self, parts: Array, rows: int) -> Array:
        bands = -(-rows // self.values.shape[2])
        sums = jax.ops.segment_sum(parts, self.bands, bands, True, mode="promise_in_bounds")
        return sums.reshape(-1, *parts.shape[2:])[:rows]


def _products(values: Array, gathered: Array) -> Array:
    if gathered.ndim == 3:
        return jnp.einsum(
            "tkr,tkb->trb", values.astype(gathered.dtype), gathered, precision="highest"
        )
    # Written out, the sum is one pass over the values, which converts them as it reads.
    gathered = stored(gathered)
    terms = [
        values[:, k].astype(gathered.dtype) * gathered[:, k, None] for k in range(values.shape[1])
    ]
    return sum(terms[1:], terms[0])


def _banded(csr: Any, height: int) -> Any:
    extra = -csr.shape[0] % height
    indptr = np.append(csr.indptr, np.full(extra, csr.indptr[-1], csr.indptr.dtype))
    padded = type(csr)((csr.data, csr.indices, indptr), shape=(csr.shape[0] + extra, csr.shape[1]))
    blocks = padded.tobsr((height, 1))
    blocks.sort_indices()
    return blocks


def _best_height(csr: Any) -> int:
    """The band height with the fastest product, judged on a sample of the rows.

    On a CPU, gathering an entry of x takes about as long as reading 24 bytes of values.
    """
    starts = np.unique(np.linspace(0, csr.shape[0] // 16, 64, endpoint=False).astype(int)) * 16
    rows = (starts[:, None] + np.arange(16)).ravel()
    sample = csr[rows[rows < csr.shape[0]]]
    gathers = {height: len(_banded(sample, height).indices) for height in (1, 8, 16)}
    compact = [height for height in gathers if height * gathers[height] <= 4 * sample.nnz]
    return min(compact, key=lambda height: gathers[height] * (height * csr.dtype.itemsize + 24))
