"""Calls to the host that a program can do without.

A host callback cannot be exported, nor lowered for a device that is absent. There the call
reports failure, and the caller takes the path that it has for any failure.
"""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from nlsfp_jax.control.loops import vary, varying_axes


def on_host(fn: Callable[..., Any], size: int, needed: Any, *arrays: Array) -> tuple[Array, Array]:
    """`fn(*arrays)`, a vector of `size` numbers, and whether it is there. If not, it is zeros.

    `fn` gets NumPy arrays in float64. It fails by raising or by giving numbers that are not
    finite. Under `vmap` it is called for each lane where it is `needed`.
    """
    dtype = arrays[0].dtype
    operands = [jnp.asarray(array, dtype).ravel() for array in (needed, *lax.stop_gradient(arrays))]
    result = vary(_host_p.bind(*operands, fn=fn, size=size), varying_axes(operands))
    return result[1:], result[0] > 0


def _bits(array: Array) -> Array:
    """Callbacks run on threads that do not see `jax.enable_x64`, and would round float64."""
    return lax.bitcast_convert_type(array, jnp.uint32)


def _call(needed: Array, *operands: Array, fn: Callable[..., Any], size: int) -> Array:
    dtype = operands[0].dtype
    like = jax.eval_shape(_bits, jax.ShapeDtypeStruct((size + 1,), dtype))
    edges = list(itertools.pairwise(itertools.accumulate((a.size for a in operands), initial=0)))

    def callback(words: Any) -> np.ndarray:
        flat = np.asarray(words).view(dtype).ravel().astype(float)  # a copy, which may be kept
        result = np.ones(size + 1, dtype)
        try:
            with np.errstate(all="ignore"):
                result[1:] = fn(*(flat[start:stop] for start, stop in edges))
        except (RuntimeError, ValueError, MemoryError):  # how the libraries report a failure
            result[1:] = np.nan
        result = result if np.isfinite(result).all() else np.zeros_like(result)
        return result.view(np.uint32).reshape(like.shape)

    def call() -> Array:
        # A callback pays a fixed cost for each operand, so they go as one.
        words = _bits(jnp.concatenate(operands))
        if jax.default_backend() == "cpu":
            words = _direct_p.bind(words, callback=callback, shape=like.shape)
        else:
            words = jax.pure_callback(callback, like, words)
        return vary(lax.bitcast_convert_type(words, dtype), axes)

    axes = varying_axes((needed, operands))
    return lax.cond(needed[0] != 0, call, lambda: vary(jnp.zeros(size + 1, dtype), axes))


def _lower_direct(context: Any, words: Any, *, callback: Callable, shape: tuple) -> Any:
    """`pure_callback` has XLA's threads copy its operand, and deadlocks if all are in callbacks."""
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context,
        lambda words: (callback(words),),
        None,
        [words],
        *types,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _absent(*operands: Array, fn: Callable[..., Any], size: int) -> Array:
    return jnp.zeros(size + 1, operands[0].dtype)


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    module = context.module_context
    here = {"cpu"} if jax.default_backend() == "cpu" else {"cpu", "cuda", "rocm", "tpu"}
    possible = not module.lowering_parameters.for_export and set(module.platforms) <= here
    if not possible:
        warnings.warn(
            "nlsfp_jax cannot call the host from a program that is exported, or lowered for a "
            "device that is absent. It iterates where it would use a sparse factorisation or "
            "Clarabel, and so may fail on an ill-conditioned problem.",
            stacklevel=1,
        )
    lower = mlir.lower_fun(_call if possible else _absent, multiple_results=False)
    return lower(context, *operands, **params)


def _batched(_: Any, operands: tuple, axes: tuple, **params: Any) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _host_p.bind(*operands, **params), None

    def one(own: list) -> Array:
        pairs = zip(own, operands, strict=True)
        return _host_p.bind(*(shared if a is None else a for a, shared in pairs), **params)

    pairs = zip(operands, axes, strict=True)
    return lax.map(
        one, [None if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    ), 0


_host_p = Primitive("on_host")
_host_p.def_impl(lambda *operands, **params: jax.jit(functools.partial(_call, **params))(*operands))
_host_p.def_abstract_eval(lambda first, *rest, fn, size: first.update(shape=(size + 1,)))
mlir.register_lowering(_host_p, _lower)
batching.fancy_primitive_batchers[_host_p] = _batched

_direct_p = Primitive("host_callback")  # It appears only while `_host_p` is lowered.
_direct_p.def_abstract_eval(lambda words, *, callback, shape: words.update(shape=shape))
mlir.register_lowering(_direct_p, _lower_direct)
