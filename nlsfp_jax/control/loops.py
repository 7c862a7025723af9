"""Control flow that behaves the same under `jit`, `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[str]:
    """The `shard_map` axes over which any leaf of `tree` varies."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def vary(tree: T, axes: frozenset[str]) -> T:
    """`tree` with every leaf marked as varying over `axes`."""

    def mark(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def zeros_of(types: T) -> T:
    """Zeros that vary as `types` do. `zeros_like` fails if `shard_map` takes only some axes."""

    def zeros(like: Any) -> Array:
        manual = like.manual_axis_type
        return vary(jnp.zeros(like.shape, like.dtype), manual.varying if manual else frozenset())

    return jax.tree.map(zeros, types)


def while_loop(cond: Callable[[T], Any], body: Callable[[T], T], init: T, like: Any = None) -> T:
    """`lax.while_loop`, with a carry that varies over every axis that it or `like` does."""
    axes = varying_axes((init, like))
    return lax.while_loop(
        cond, lambda carry: vary(body(carry), axes), vary(_on_mesh(init, like), axes)
    )


def _on_mesh(tree: T, like: Any) -> T:
    """A constant has no mesh in its type, and `vmap` over an explicit axis cannot give it lanes."""
    tracers = [leaf for leaf in jax.tree.leaves((tree, like)) if isinstance(leaf, jax.core.Tracer)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(t).sharding.mesh for t in tracers)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return tree
    return jax.tree.map(
        lambda leaf: jax.reshard(leaf, jax.NamedSharding(mesh, jax.typeof(leaf).sharding.spec)),
        tree,
    )


def fori_loop(trips: Any, body: Callable[[Array, T], T], init: T, like: Any = None) -> T:
    """A counted `while_loop`. `lax.fori_loop` would make a scan, which lanes run more slowly."""
    axes = varying_axes((init, like))

    def advance(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] + 1, vary(body(*carry), axes)

    start = (jnp.int32(0), vary(_on_mesh(init, like), axes))
    return lax.while_loop(lambda c: c[0] < trips, advance, start)[1]


def short_loop(
    trips: int, cond: Callable[[T], Any], body: Callable[[T], T], init: T, like: Any = None
) -> T:
    """A `while_loop` that may be ended after so many trips.

    A GPU then gets a counted loop, which it runs without waiting for the host.
    """
    if jax.default_backend() == "cpu":
        return while_loop(cond, body, init, like)
    return fori_loop(trips, lambda _, c: if_any(cond(c), lambda: body(c), c), init, like)


def resumed_loop(trips: int, body: Callable[[Any], Any], init: Any, pending: Any | None) -> Any:
    """A loop that lasts while its state is `running`, and need not hold up the other lanes.

    With a `pending` state it pauses after so many trips, and goes on from that if it is running.
    The caller then keeps nothing but the state, and calls again with the same values.
    """
    if pending is None:
        return while_loop(lambda state: state.running, body, init)
    start = (jnp.int32(0), select(pending.running, pending, init))
    return short_loop(
        trips, lambda c: c[1].running & (c[0] < trips), lambda c: (c[0] + 1, body(c[1])), start
    )[1]


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `needed`, else `value`.

    Under `vmap`, `lax.cond` runs both branches and copies their shared operands to every
    lane. A loop of at most one trip does neither, and is skipped when no lane needs it. Its flag
    is one for all lanes, or XLA would not see that limit, and would hoist the work out of it.
    A GPU waits for the host at each trip of a loop, and so gets a branch on that flag.
    """
    if jax.default_backend() != "cpu":
        return if_any(needed, lambda: update(value), value)
    anywhere, wanted = _among_lanes(needed)
    start, no = (anywhere, value), jnp.bool_(False)
    new = while_loop(lambda c: c[0], lambda c: (no, update(c[1])), start, needed)[1]
    return select(wanted, new, value)


def if_any(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `needed`, by a branch on one flag for all lanes."""
    axes = varying_axes((needed, otherwise))
    return lax.cond(
        over_lanes(needed),
        lambda: vary(select(needed, compute(), otherwise), axes),
        lambda: vary(otherwise, axes),
    )


@jax.custom_batching.custom_vmap
def _among_lanes(flag: Array) -> tuple[Array, Array]:
    """Whether any lane raises the flag; and if so, whether this one does."""
    return flag, jnp.bool_(True)


@_among_lanes.def_vmap
def _among_lanes_batched(size: int, batched: list[bool], flags: Array) -> tuple[tuple, tuple]:
    return (over_lanes(jnp.any(flags)), flags), (False, True)


@jax.custom_batching.custom_vmap
def in_every_lane(carry: T, like: Any) -> T:
    """`carry`. Under `vmap` of it or of `like`, every lane gets its own copy of every leaf.

    A loop whose lanes end at different times needs that anyway, and JAX would find it out by
    batching the body again and again.
    """
    return carry


@in_every_lane.def_vmap
def _in_every_lane_batched(size: int, batched: list[Any], carry: T, like: Any) -> tuple[T, T]:
    return widened(size, batched[0], carry), jax.tree.map(lambda _: True, carry)


def widened(size: Any, batched: Any, tree: T) -> T:
    """`tree`, with an axis of lanes on those leaves that are not `batched` already."""

    def widen(has_lanes: bool, leaf: Array) -> Array:
        return leaf if has_lanes else jnp.broadcast_to(leaf, (size, *leaf.shape))

    return jax.tree.map(widen, batched, tree)


def count(flag: Any) -> Array:
    """1 if `flag`, else 0."""
    return jnp.asarray(flag, jnp.int32)


def first_of(*wishes: Array) -> list[Array]:
    """The flags, with all after the first true one turned off."""
    taken, chosen = jnp.bool_(False), []
    for wish in wishes:
        chosen.append(wish & ~taken)
        taken |= wish
    return chosen


def select(condition: Array, on_true: T, on_false: T) -> T:
    condition = _on_mesh(condition, None)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), on_true, on_false)


def stored(array: Array) -> Array:
    """`array`, computed once. XLA's CPU fusion would recompute it inside each of its readers."""
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(array)
    # Earlier versions drop barriers before they fuse, but never duplicate a division.
    if array.dtype == bool:
        return stored(array.astype(float)) > 0
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array / jnp.minimum(jnp.maximum(lax.stop_gradient(array), 1), 1)
    return array


@jax.custom_batching.custom_vmap
def over_lanes(value: Array) -> Array:
    """`value`, or under `vmap` its largest over the lanes. A flag can then steer a real `cond`."""
    return value


@over_lanes.def_vmap
def _over_lanes_batched(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return over_lanes(jnp.max(value, axis=0, initial=jnp.zeros((), value.dtype))), False
