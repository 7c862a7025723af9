"""`SparseMatrix`, and the product that knows its own transpose."""

import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.linalg.tiles import Tiles


def is_scipy_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


@jax.tree_util.register_pytree_node_class
class SparseMatrix:
    """A SciPy sparse matrix as a pytree, with fast products in both directions.

    Pass it as F, or use `A @ x`, `y @ A` and `A.T` inside F. The products work under `jit`,
    `vmap` and both modes of differentiation. The matrix is stored twice, once for each
    direction, and in float32 if that loses nothing; products keep the precision of x.

    Examples:
        >>> A = SparseMatrix(scipy.sparse.eye_array(3) * 2)
        >>> (A @ jnp.ones(3)).tolist()
        [2.0, 2.0, 2.0]
    """

    __array_ufunc__ = None  # So that NumPy leaves `array @ A` to `__rmatmul__`.

    def __init__(self, matrix: Any) -> None:
        if not is_scipy_sparse(matrix) or matrix.ndim != 2:
            raise TypeError(
                f"matrix must be a 2-D SciPy sparse matrix, but is a {type(matrix).__name__}. "
                "Convert it with scipy.sparse.csr_array."
            )
        if matrix.dtype.kind == "c":
            raise TypeError("matrix is complex. Split it into its real and imaginary parts.")
        csr = matrix.tocsr()
        narrow = csr.data.astype(np.float32)
        data = narrow if np.array_equal(narrow, csr.data) else csr.data.astype(np.float64)
        csr = type(csr)((data, csr.indices, csr.indptr), shape=csr.shape)
        self.shape: tuple[int, ...] = tuple(map(int, matrix.shape))
        self._tiles = (Tiles.of(csr), Tiles.of(csr.T.tocsr()))

    @property
    def T(self) -> "SparseMatrix":
        return self.tree_unflatten(self.shape[::-1], self._tiles[::-1])

    def __matmul__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(
                f"Cannot multiply a SparseMatrix of shape {self.shape} by shape {x.shape}."
            )
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        if 0 in self.shape:
            return jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype)
        x = vary(x, varying_axes(self._tiles))
        return _product_p.bind(x, *self._tiles[0], *self._tiles[1], shape=self.shape)

    def __rmatmul__(self, y: Any) -> Array:
        return (self.T @ jnp.asarray(y).T).T

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape})"

    def tree_flatten(self) -> tuple[tuple[Tiles, Tiles], tuple[int, ...]]:
        return self._tiles, self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], tiles: Any) -> "SparseMatrix":
        new = object.__new__(cls)
        new.shape, new._tiles = shape, tuple(tiles)
        return new


# JAX would transpose a gather into a scatter, which is many times slower than the stored
# transpose. The operands are x, the three arrays of the matrix, and the three of its transpose.
_product_p = Primitive("sparse_product")


def _product(x: Array, *arrays: Array, shape: tuple[int, ...]) -> Array:
    tiles = Tiles(*arrays[:3])
    return tiles.times_skipping_zeros(x, shape[0]) if x.ndim == 1 else tiles.times(x, shape[0])


def _result_type(x: Any, *arrays: Any, shape: tuple[int, ...]) -> Any:
    return x.update(shape=(shape[0], *x.shape[1:]), weak_type=False)


def _jvp(primals: tuple, tangents: tuple, *, shape: tuple[int, ...]) -> tuple[Array, Any]:
    (x, *arrays), (dx, dvalues, *_) = primals, tangents
    y = _product_p.bind(*primals, shape=shape)
    dy = jnp.zeros_like(y) if isinstance(dx, ad.Zero) else _product_p.bind(dx, *arrays, shape=shape)
    if not isinstance(dvalues, ad.Zero):
        dy = dy + Tiles(dvalues, *arrays[1:3]).times(x, shape[0])
    return y, dy


def _transpose(cotangent: Any, x: Any, *arrays: Array, shape: tuple[int, ...]) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None] * 7
    return [_product_p.bind(cotangent, *arrays[3:], *arrays[:3], shape=shape[::-1]), *[None] * 6]


def _batched(_: Any, operands: tuple, axes: tuple, *, shape: tuple) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _product_p.bind(*operands, shape=shape), None
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(lambda x, *arrays: Tiles(*arrays[:3]).times(x, shape[0]), axes)(
            *operands
        ), 0
    x = jnp.moveaxis(operands[0], axes[0], -1)
    y = _product_p.bind(x.reshape(len(x), math.prod(x.shape[1:])), *operands[1:], shape=shape)
    return y.reshape(shape[0], *x.shape[1:]), x.ndim - 1


_product_p.def_impl(jax.jit(_product, static_argnames="shape"))
_product_p.def_abstract_eval(_result_type)
mlir.register_lowering(_product_p, mlir.lower_fun(_product, multiple_results=False))
ad.primitive_jvps[_product_p] = _jvp
ad.primitive_transposes[_product_p] = _transpose
batching.fancy_primitive_batchers[_product_p] = _batched
