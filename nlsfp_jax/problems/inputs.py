"""Checks a user's arguments and turns them into a `Spec`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlsfp_jax.core.checks import check_count, check_flag, positive
from nlsfp_jax.core.control import vary, varying_axes
from nlsfp_jax.core.function import Function, trace
from nlsfp_jax.core.layout import Layout, PyTree, real_array, real_tree
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.sparse import SparseMatrix, is_scipy_sparse
from nlsfp_jax.methods.base import Method
from nlsfp_jax.methods.trust_region import TrustRegion
from nlsfp_jax.problems.spec import Spec, precision
from nlsfp_jax.sets.base import ConvexSet
from nlsfp_jax.sets.boxes import Point, Reals
from nlsfp_jax.sets.product import Product

_DEFAULT_METHOD = TrustRegion()


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that shape the compiled program."""

    method: Method
    rows: int  # of history
    progress: bool


def algorithm(method: Any) -> Method:
    method = _DEFAULT_METHOD if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance such as TrustRegion(), TrustRegion(model='lbfgs'), CQ() "
            f"or SelfAdaptive(), but is {method!r}."
        )
    return method


def options(
    spec: Spec, method: Method, max_steps: Any, history: Any, progress: Any
) -> tuple[Settings, Any]:
    """The static settings, and the step budget, which may change without a new compilation."""
    check_flag(history, "history")
    check_flag(progress, "progress")
    if max_steps is None:
        # The models for large problems take cheaper steps, and more of them.
        large = not suits_dense(spec.F.output.size, spec.F.input.size)
        max_steps = max(method._default_steps, 3000 * large)
    if isinstance(max_steps, jax.core.Tracer):
        if history:
            raise ValueError("history=True needs a max_steps that is not traced: make it static.")
        return Settings(method, 0, bool(progress)), max_steps.astype(jnp.int32)
    if isinstance(max_steps, jax.Array | np.ndarray) and max_steps.ndim == 0:
        max_steps = max_steps.item()
    check_count(max_steps, "max_steps")
    return Settings(method, max_steps + 1 if history else 0, bool(progress)), np.int32(max_steps)


@dataclasses.dataclass(frozen=True)
class Space:
    """The unknown's layout and the call's `args`: what it takes to trace functions and sets."""

    layout: Layout
    args: tuple
    axes: frozenset[str]  # of `shard_map`, over which anything in the call varies
    batched: tuple[str, ...] = ()  # the arguments that have a leading axis

    def function(self, fn: Any, name: str, layout: Layout | None = None) -> Function:
        return trace(fn, layout or self.layout, self.args, name, self.axes, "args" in self.batched)

    def map(self, F: Any) -> Function:
        """F, which may be a matrix."""
        if isinstance(F, ConvexSet):
            raise TypeError("F is a set. The order of the arguments is F, x0, C, Q.")
        if is_scipy_sparse(F):
            F = SparseMatrix(F)
        elif not callable(F) and not isinstance(F, SparseMatrix):
            if not isinstance(F, jax.Array | np.ndarray | list):
                raise TypeError(f"F must be a function or a matrix, but is a {type(F).__name__}.")
            F = real_array(F, "F")
        if callable(F) and not isinstance(F, SparseMatrix):
            return self.function(F, "F")
        if (
            len(F.shape) != 2
            or self.layout.shapes[0][:1] != F.shape[1:]
            or len(self.layout.shapes) > 1
        ):
            raise ValueError(
                f"F is an array of shape {F.shape} and x0 is {self.layout.describe()}. F must be "
                "a function, or a matrix with a column for each entry of the vector x0."
            )
        return trace(jax.tree_util.Partial(_product, F), self.layout, (), "F", self.axes)

    def domain(self, C: Any, name: str = "C") -> ConvexSet:
        return Product(Reals() if C is None else C, name, "x0")._capture(
            self.layout, self.axes, name in self.batched
        )

    def target(self, Q: Any, F: Function, name: str = "Q") -> ConvexSet:
        return Product(Point(0.0) if Q is None else Q, name, "F(x)")._capture(
            F.output, self.axes, name in self.batched
        )

    def spec(self, F: Function, C: Any, Q: Any, tol: Any, method: Method, **more: Any) -> Spec:
        inverse = getattr(method, "preconditioner", None)
        if inverse is not None:
            pair = Layout.of((self.layout.like(),) * 2)
            inverse = self.function(
                jax.tree_util.Partial(_on_pair, inverse), "preconditioner", pair
            )
            if inverse.output.size != self.layout.size:
                raise ValueError("preconditioner must return a value shaped like x0.")
        return Spec(F, self.domain(C), self.target(Q, F), _tolerance(tol, F), inverse, **more)


def _on_pair(fn: Callable, pair: tuple, *args: Any) -> PyTree:
    return fn(*pair, *args)


def _product(A: Any, x: jax.Array) -> jax.Array:
    return (A @ x).astype(x.dtype)


def _tolerance(tol: Any, F: Function) -> Any:
    if tol is None:
        tol = 1e-8 if precision(F) < 1e-10 else 1e-5
    if np.ndim(tol) != 0:
        raise ValueError("tol must be a scalar. To weigh constraints differently, scale F.")
    if isinstance(tol, jax.core.Tracer):
        return tol
    return np.asarray(0 if tol == 0 else positive(tol, "tol"), F.input.dtype)


def start(x0: Any, name: str = "x0") -> PyTree:
    """The start, as a pytree of float32 or float64 arrays."""
    if any(
        isinstance(leaf, ConvexSet)
        for leaf in jax.tree.leaves(x0, lambda n: isinstance(n, ConvexSet))
    ):
        raise TypeError(f"{name} is a set. The order of the arguments is F, {name}, C, Q.")
    x0 = real_tree(x0, name)
    leaves = jax.tree.leaves(x0)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{name} holds no numbers. Give an array or a pytree of arrays.")
    if any(leaf.dtype.itemsize < 4 for leaf in leaves):
        raise TypeError(f"{name} has half precision, which is too coarse. Cast it to float32.")
    return x0


def build(
    make: Callable[[Space], Spec],
    like: PyTree,
    args: Any,
    *others: Any,
    batched: tuple[str, ...] = (),
) -> Spec:
    """`make` a spec for an unknown shaped `like` the start.

    Inside `shard_map`, x comes to vary over each axis that anything else does, and functions
    must be traced for that. Values that they close over show only once they are traced.
    """
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but is a {type(args).__name__}: write args=(value,)."
        )
    axes = varying_axes((like, args, others))
    while True:
        spec = make(Space(Layout.of(like), tuple(args), axes, batched))
        if varying_axes(spec) <= axes:
            return spec
        axes |= varying_axes(spec)


def flat_start(spec: Spec, x0: PyTree) -> jax.Array:
    return vary(spec.F.input.ravel(x0), varying_axes(spec))
