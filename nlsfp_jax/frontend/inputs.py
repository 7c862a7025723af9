"""Checks a user's arguments and turns them into a `Spec`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import JAXSparse

from nlsfp_jax.checks import check_count, check_flag, positive
from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.control.trees import PyTree, replicated
from nlsfp_jax.engine.job import Settings
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.sparse_matrix import SparseMatrix, is_scipy_sparse
from nlsfp_jax.methods.trust_region import TrustRegion
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.sets.base import ConvexSet
from nlsfp_jax.sets.boxes import Point, Reals
from nlsfp_jax.sets.product import Product
from nlsfp_jax.tracing.function import Composite, Function
from nlsfp_jax.tracing.layout import Layout, freeze_modules, is_number_list, real_array, real_tree
from nlsfp_jax.tracing.trace import Call, trace

_DEFAULT_METHOD = TrustRegion()
_LARGE_STEPS = 3000  # The models for large problems take cheaper steps, and more of them.
_MOST_RECORDED = 10**7  # steps. The history's scalars then take about a gigabyte.


@dataclasses.dataclass
class Options:
    """The keywords that all problems share."""

    args: Any = ()
    method: Any = None
    tol: Any = None
    max_steps: Any = None
    history: Any = False
    progress: Any = False
    has_aux: Any = False

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Pick them out of a public function's `locals()`."""
        return cls(**{field.name: arguments[field.name] for field in dataclasses.fields(cls)})

    def __post_init__(self) -> None:
        if not isinstance(self.args, tuple | list):
            raise TypeError(
                f"args must be a tuple, but is a {type(self.args).__name__}: write args=(value,)."
            )
        self.method = _DEFAULT_METHOD if self.method is None else self.method
        if not isinstance(self.method, Method):
            raise TypeError(
                "method must be an instance such as TrustRegion(), TrustRegion(model='lbfgs'), "
                f"CQ() or SelfAdaptive(), but is {self.method!r}."
            )
        for name in ("history", "progress", "has_aux"):
            check_flag(vars(self)[name], name)
        self.tol = jax.tree.map(_tolerance, self.tol, is_leaf=is_number_list)

    def settings(self, spec: Spec) -> tuple[Settings, Any]:
        """The static settings, and the step budget, which may change without a new compilation."""
        steps = self.max_steps
        if steps is None:
            large = not suits_dense(spec.F.output.size, spec.F.input.size)
            steps = max(self.method._default_steps, _LARGE_STEPS * large)
        if isinstance(steps, jax.core.Tracer):
            if self.history:
                raise ValueError(
                    "history=True needs a max_steps that is not traced: make it static."
                )
            budget: Any = steps.astype(jnp.int32)
        else:
            if isinstance(steps, jax.Array | np.ndarray) and steps.ndim == 0:
                steps = steps.item()
            check_count(steps, "max_steps")
            if self.history and steps > _MOST_RECORDED:
                raise ValueError(
                    f"history=True keeps a row for every step allowed, so max_steps must be at "
                    f"most {_MOST_RECORDED:,}, but is {steps:,}."
                )
            budget = np.int32(steps)
        settings = Settings(
            method=self.method,
            rows=steps + 1 if self.history else 0,
            progress=bool(self.progress),
            has_aux=bool(self.has_aux),
            avoids_nan=bool(jax.debug_nans.value),
        )
        return settings, budget


def restarts(count: Any, key: Any) -> tuple[Any, Any] | None:
    """How many there may be, and their key."""
    check_count(count, "restarts")
    if not count:
        return None
    if key is None:
        raise ValueError("restarts needs a key to draw starts with: pass key=jax.random.key(0).")
    typed = jax.dtypes.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key)
    if np.ndim(key) != (0 if typed else 1):
        raise TypeError(f"key must be one key, such as jax.random.key(0), but is {key!r}.")
    return np.int32(count), key


def _tolerance(tol: Any) -> Any:
    if isinstance(tol, jax.core.Tracer):
        return tol
    if np.ndim(tol) == 0:
        return np.float64(0 if tol == 0 else positive(tol, "tol", finite=False))
    tol = real_array(tol, "tol")
    if not np.all(np.asarray(tol) >= 0):
        raise ValueError(f"tol must be positive, but is {tol}.")
    return tol


@dataclasses.dataclass(frozen=True)
class Space:
    """The unknown's layout and the call's options: what it takes to trace functions and sets."""

    layout: Layout
    options: Options
    axes: frozenset[str]  # of `shard_map`, over which anything in the call varies
    batched: tuple[str, ...] = ()  # the arguments that have a leading axis

    def function(
        self, fn: Any, name: str, layout: Layout | None = None, has_aux: bool = False
    ) -> Function:
        call = Call(
            args=tuple(self.options.args),
            axes=self.axes,
            batched="args" in self.batched,
            has_aux=has_aux,
        )
        return trace(fn, layout or self.layout, name, call)

    def map(self, F: Any) -> Function:
        """F, which may be a matrix."""
        if isinstance(F, ConvexSet):
            raise TypeError("F is a set. The order of the arguments is F, x0, C, Q.")
        if callable(F):
            return self.function(F, "F", has_aux=self.options.has_aux)
        if is_scipy_sparse(F):
            F = SparseMatrix(F)
        elif not isinstance(F, SparseMatrix | JAXSparse):
            if not isinstance(F, jax.Array | np.ndarray | list):
                raise TypeError(f"F must be a function or a matrix, but is a {type(F).__name__}.")
            F = real_array(F, "F")
        shapes = self.layout.shapes
        if len(F.shape) != 2 or shapes[0][:1] != F.shape[1:] or len(shapes) > 1:
            raise ValueError(
                f"F is an array of shape {F.shape} and x0 is {self.layout.describe()}. F must be "
                "a function, or a matrix with a column for each entry of the vector x0."
            )
        if self.options.has_aux:
            raise ValueError("has_aux=True needs a function for F, but F is a matrix.")
        return trace(lambda x: _product(F, x), self.layout, "F", Call(axes=self.axes))

    def domain(self, C: Any, name: str = "C") -> ConvexSet:
        sets = Product(Reals() if C is None else C, name, "x0")
        return sets._capture(self.layout, self.axes, name in self.batched)

    def target(self, Q: Any, F: Function | Composite, name: str = "Q") -> ConvexSet:
        sets = Product(Point(0.0) if Q is None else Q, name, "F(x)")
        return sets._capture(F.output, self.axes, name in self.batched)

    def spec(self, F: Function | Composite, C: Any, Q: Any, **more: Any) -> Spec:
        if F.output.size == 0:  # Nothing to satisfy. One entry that always holds stands in.
            more["image"] = more.get("image") or F
            F, Q, more["tol"] = (
                Composite(fn=_zero, parts=F, input=F.input, output=_one_entry(F.input)),
                None,
                None,
            )
        more.setdefault("tol", self.options.tol)
        return Spec(
            F=F,
            C=self.domain(C),
            Q=self.target(Q, F),
            preconditioner=self._inverse(),
            iterative=self.options.method._iterates,
            **more,
        )

    def minimisation(self, objective: Any, F: Any, C: Any, Q: Any) -> Spec:
        """No F means no constraint besides C, or with a Q, the identity."""
        if F is None and self.options.has_aux:
            raise ValueError("has_aux=True needs a function for F, but F is None.")
        function = self.function(objective, "objective")
        if function.output.size != 1:
            raise ValueError(
                f"objective must return a scalar, but returns {function.output.describe()}."
            )
        F = (_nothing if Q is None else identity) if F is None else F
        return self.spec(self.map(F), C, Q, objective=function)

    def _inverse(self) -> Function | None:
        fn = getattr(self.options.method, "preconditioner", None)
        if fn is None:
            return None
        pair = Layout.of((self.layout.like(),) * 2)
        inverse = self.function(lambda pair, *args: fn(*pair, *args), "preconditioner", pair)
        if inverse.output.size != self.layout.size:
            raise ValueError("preconditioner must return a value shaped like x0.")
        return inverse


def _product(A: Any, x: jax.Array) -> jax.Array:
    if isinstance(A, SparseMatrix):
        return A @ x
    dtype = np.promote_types(jax.dtypes.canonicalize_dtype(A.dtype), x.dtype)
    A = A if isinstance(A, JAXSparse) else jnp.asarray(A)
    return ((A if A.dtype == dtype else A.astype(dtype)) @ x.astype(dtype)).astype(x.dtype)


def identity(x: PyTree, *args: Any) -> PyTree:
    return x


def _nothing(x: PyTree, *args: Any) -> PyTree:
    return jnp.zeros(0)


def _zero(x: jax.Array, parts: Any) -> jax.Array:
    return 0 * x[:1]


def _one_entry(like: Layout) -> Layout:
    return Layout.of(jax.ShapeDtypeStruct((), like.dtype))


def start(x0: Any, name: str = "x0") -> PyTree:
    """The start, as a pytree of float32 or float64 arrays. Its other leaves are hidden."""
    if any(map(_is_set, jax.tree.leaves(x0, _is_set))):
        raise TypeError(f"{name} is a set. The order of the arguments is F, {name}, C, Q.")
    x0 = real_tree(freeze_modules(x0), name)
    leaves = jax.tree.leaves(x0)
    if any(leaf.dtype.itemsize < 4 for leaf in leaves):
        raise TypeError(f"{name} has half precision, which is too coarse. Cast it to float32.")
    return x0


def _is_set(node: Any) -> bool:
    return isinstance(node, ConvexSet)


def build(
    make: Callable[[Space], Spec],
    like: PyTree,
    options: Options,
    *others: Any,
    batched: tuple[str, ...] = (),
) -> Spec:
    """`make` a spec for an unknown shaped `like` the start.

    Inside `shard_map`, x comes to vary over each axis that anything else does, and functions
    must be traced for that. Values that they close over show only once they are traced.
    """
    layout, axes = Layout.of(like), varying_axes((like, options.args, options.tol, others))
    if not layout.size:
        raise ValueError("x0 holds no numbers. Give an array or a pytree of arrays.")
    while True:
        spec = make(Space(layout, options, axes, batched))
        if varying_axes(spec) <= axes:
            return jax.tree.map(replicated, spec)
        axes |= varying_axes(spec)


def for_each_part(tol: Any, F: Function, assemble: Callable[[Any, Any], PyTree]) -> Any:
    """`tol`, a prefix of F's output, for a reduction that also has parts shaped like x.

    Those get the smallest tolerance. `assemble(for_x, for_y)` builds the reduction's tree.
    """
    if tol is None or np.ndim(jax.tree.leaves(tol)[0]) == 0 and jax.tree_util.all_leaves([tol]):
        return tol
    flat = F.output.spread(tol, "tol")
    return assemble(jnp.min(flat), F.output.arrange(flat))


def flat_start(spec: Spec, x0: PyTree, *others: Any) -> jax.Array:
    return vary(spec.F.input.ravel(x0), varying_axes((spec, others)))
