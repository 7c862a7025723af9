"""What every set offers to users (`ConvexSet`) and to the engine (`Projector`)."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from nlsfp_jax.conic.pieces import Piece
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.control.loops import varying_axes
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.linalg.blocks import Blocks
from nlsfp_jax.linalg.numerics import epsilon, largest, norm
from nlsfp_jax.tracing.layout import Layout, freeze, freeze_modules, real_tree, thaw

Map = Callable[[Array], Array]
DRAW_ROWS = 3


@dataclasses.dataclass(frozen=True)
class Projector:
    """A set laid over a flat vector. The projection onto an empty set is NaN.

    Attributes:
        project: The projection.
        blocks: The groups of entries that the projection couples. Each is one constraint. It
            treats all other entries one by one, so they may be scaled one by one.
        matrices: Those blocks that are semidefinite matrices, with no other constraint on them.
        sampler: Maps uniform numbers of shape (DRAW_ROWS, n) and a typical point to a random
            point of the set, if the set knows a better way than `draw` does.
        is_point: Whether it is known to be one point, so that as Q it makes equations.
        fixed: Which entries are known to be equations, if only some are.
        is_whole: Whether it is known to be the whole space.
        is_box: Whether it is all that lies within `limits`.
        limits: Bounds that the set lies within, if any are known. Like `free`, each may be
            one scalar for all entries.
        pieces: Gives the simple sets whose intersection it is, and so its conic form and its
            support function. None if it is known only by its projection.
        jacobian: Gives `derivative` more cheaply or more exactly, if the set knows how. It need
            not be differentiable in the point.
        depth: How far each entry may be pushed along a normal, and still project back. None if
            there is no limit, as for any convex set. It may be one scalar for all entries.
    """

    project: Map
    blocks: tuple[Blocks, ...] = ()
    sampler: Callable[[Array, Array], Array] | None = None
    is_point: bool = False
    fixed: np.ndarray | None = None
    is_whole: bool = False
    is_box: bool = False
    limits: tuple[Array, Array] | None = None
    free: Array | None = None  # the entries that it leaves unconstrained, if there may be any
    pieces: Callable[[], list[Piece]] | None = None
    jacobian: Callable[[Array], Map] | None = None
    matrices: tuple[Blocks, ...] = ()
    depth: Array | None = None

    def residual(self, v: Array) -> Array:
        return self.mask_free(v - self.project(v))

    def mask_free(self, v: Array) -> Array:
        """`v`, with zero in the entries that are free, and so need not even be finite."""
        return v if self.free is None else jnp.where(self.free, 0, v)

    def bounds(self, like: Array) -> tuple[Array, Array]:
        lower, upper = self.limits or jnp.array([-jnp.inf, jnp.inf], like.dtype)
        return jnp.broadcast_to(lower, like.shape), jnp.broadcast_to(upper, like.shape)

    def bounded(self, like: Array) -> Array:
        """Which entries have a bound of their own."""
        lower, upper = self.bounds(like)
        return (lower > -jnp.inf) | (upper < jnp.inf)

    def holds_back(self, v: Array, direction: Array) -> Array:
        """Which entries of v lie on a bound that `direction` points beyond."""
        if self.limits is None:
            return jnp.zeros(v.shape, bool)
        lower, upper = self.limits
        return ((v <= lower) & (direction < 0)) | ((v >= upper) & (direction > 0))

    def off_bounds(self, v: Array) -> Array:
        """`v`, moved inwards by a negligible amount from each bound that it lies on."""
        if self.limits is None:
            return v
        fixed, (lower, upper) = jax.lax.stop_gradient((v, self.limits))
        move = epsilon(v) * jnp.where(fixed == 0, epsilon(v), jnp.abs(fixed))
        move = jnp.minimum(move, (upper - lower) / 2)
        return v + jnp.where(fixed <= lower, move, jnp.where(fixed >= upper, -move, 0))

    def allowed_share(self, push: Array) -> Array | float:
        """The share of each entry of `push` that stays within `depth`, alike in each block."""
        if self.depth is None:
            return 1.0
        return jax.lax.stop_gradient(jnp.fmin(self.depth / self.block_max(jnp.abs(push)), 1))

    def derivative(self, v: Array) -> Map:
        """The Jacobian of the projection at v: symmetric, with eigenvalues in [0, 1]."""
        if self.is_point or self.is_whole:
            return (lambda w: w) if self.is_whole else jnp.zeros_like
        if not self.blocks:
            diagonal = jax.jvp(self.project, (v,), (jnp.ones_like(v),))[1]
            return lambda w: diagonal * w
        return jax.linearize(self.project, v)[1]

    def fixed_derivative(self, v: Array) -> Map:
        """`derivative`, at a point that is not differentiated."""
        return (self.jacobian or self.derivative)(jax.lax.stop_gradient(v))

    def block_max(self, values: Array) -> Array:
        """`values`, with the largest of each block standing for the whole block."""
        for blocks in self.blocks:
            values = blocks.put(values, jnp.max(blocks.take(values), axis=1, keepdims=True))
        return values

    def shared(self, sizes: Array) -> Array:
        """The sizes to which a projection rounds. A zero that it leaves in a matrix is exact."""
        shared = self.block_max(sizes)
        for blocks in self.matrices:
            shared = blocks.put(shared, jnp.where(blocks.take(sizes) > 0, blocks.take(shared), 0))
        return shared

    def in_blocks(self, size: int) -> np.ndarray:
        """Which entries lie in a block."""
        flags = np.zeros(size, bool)
        for blocks in self.blocks:
            flags[blocks.index] = True
        return flags

    def equations(self, size: int) -> np.ndarray:
        """Which entries are known to have one value only."""
        return np.full(size, self.is_point) if self.fixed is None else self.fixed

    def labels(self, size: int) -> np.ndarray:
        """For each entry, the first entry of the constraint that it belongs to."""
        labels = np.arange(size, dtype=np.int32)
        for blocks in self.blocks:
            labels[blocks.index] = blocks.index.min(axis=1, keepdims=True)
        return labels

    def draw(self, uniforms: Array, like: Array) -> Array:
        """A random point of the set: on a chord between two far points, where it has ends."""
        if self.sampler is not None:
            return self.project(self.sampler(uniforms, like))
        centre = self.project(like)
        rays = jnp.maximum(largest(centre), 1) * ndtri(uniforms[:2])
        near, far = jax.vmap(jax.vmap(self.project))(
            centre[None, None] + jnp.stack([rays, 1e3 * rays])
        )
        unbounded = norm(far - centre[None], 1) > 1e2 * norm(rays, 1)
        ends = jnp.where((unbounded | jnp.isnan(far[:, 0]))[:, None], near, far)
        weights = -jnp.log(jnp.stack([uniforms[2, 0], 1 - uniforms[2, 0]]))
        return self.project((weights @ ends + 0.1 * centre) / (jnp.sum(weights) + 0.1))


def coupled(
    project: Map,
    layout: Layout,
    pieces: Callable[[], list[Piece]] | None,
    sampler: Callable | None = None,
) -> Projector:
    """The projector of a set that couples all its entries."""
    return Projector(project, (Blocks.whole(layout.size),), sampler, pieces=pieces)


class ConvexSet:
    """A closed convex set: an immutable pytree whose parameters can be traced."""

    _parameters: ClassVar[tuple[str, ...]] = ()
    _options: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def project(self, x: PyTree) -> PyTree:
        """The point of the set nearest to x; NaN if the set is empty."""
        x = real_tree(freeze_modules(x), "x")
        layout = Layout.of(x)
        captured = self._capture(layout, varying_axes((x, self)))
        return thaw(_project(captured, x, layout=layout))

    def distance(self, x: PyTree) -> Array:
        """The Euclidean distance from x to the set."""
        return norm(self._gap(x)[1])

    def contains(self, x: PyTree, tol: float | None = None) -> Array:
        """Whether x is within `tol` of its projection in each entry (default: rounding error)."""
        flat, gap = self._gap(x)
        if tol is None:
            return jnp.all(jnp.abs(gap) <= epsilon(flat) ** 0.75 * jnp.maximum(jnp.abs(flat), 1))
        return jnp.all(jnp.abs(gap) <= tol)

    def _gap(self, x: PyTree) -> tuple[Array, Array]:
        x = real_tree(freeze_modules(x), "x")
        layout = Layout.of(x)
        return layout.ravel(x), layout.ravel(x) - layout.ravel(freeze(self.project(x)))

    def _bind(self, layout: Layout) -> Projector:
        """Lay the set over flat vectors of `layout`, doing any set-up work once."""
        raise NotImplementedError

    def _capture(self, layout: Layout, axes: frozenset[str], batched: int = 0) -> "ConvexSet":
        """The same set with any user function in it traced, ready to pass through `jit`.

        Its array parameters have `batched` leading axes that the function does not see.
        """
        return self

    def _assign(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple]:
        keyed = [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in self._parameters]
        return keyed, tuple(vars(self)[name] for name in self._options)

    @classmethod
    def _unflatten(cls, options: tuple, parameters: Any) -> Self:
        new = object.__new__(cls)
        vars(new).update(zip(cls._parameters + cls._options, (*parameters, *options), strict=True))
        return new

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one.")

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


@compiled
def _project(convex_set: ConvexSet, x: PyTree, *, layout: Layout) -> PyTree:
    return layout.unravel(convex_set._bind(layout).project(layout.ravel(x)))


def concrete(*trees: PyTree) -> Iterator[list[np.ndarray]]:
    """Matching leaves of `trees` as NumPy arrays, where all are known now and broadcast."""
    structures = {jax.tree.structure(tree) for tree in trees}
    if len(structures) == 1:
        for leaves in zip(*map(jax.tree.leaves, trees), strict=True):
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                yield [np.asarray(leaf) for leaf in leaves]


def scalar(value: Array, layout: Layout, name: str) -> Array:
    if jnp.size(value) != 1:
        raise ValueError(
            f"{name} must be a scalar, but has shape {jnp.shape(value)}. For a batch of sets "
            "use jax.vmap, or solve_batch with the set named in `batched`."
        )
    return jnp.asarray(value, layout.dtype).reshape(())


def matrix(value: Array, layout: Layout, name: str) -> Array:
    if jnp.ndim(value) != 2 or jnp.shape(value)[1] != layout.size:
        raise ValueError(
            f"{name} has shape {jnp.shape(value)}, but must be a matrix with one column for "
            f"each of the {layout.size} entries of {layout.describe()}."
        )
    return jnp.asarray(value, layout.dtype)


def nan_unless(valid: Array, value: Array) -> Array:
    return jnp.where(valid, value, jnp.nan)
