"""A `jit` that keeps only the executables that were used last."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar, cast

import jax

T = TypeVar("T")
Fn = TypeVar("Fn", bound=Callable)

MOST_KEPT = 32  # A small solve holds about 10 MB once compiled.


class Recent(Generic[T]):
    """A table that forgets the entry that has gone unused for longest."""

    def __init__(self, capacity: int = MOST_KEPT) -> None:
        self._entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        self._capacity, self._lock = capacity, threading.Lock()

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            if (value := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
            return value

    def put(self, key: Hashable, value: T) -> T:
        with self._lock:
            self._entries[key] = value
            self._entries.move_to_end(key)
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)
        return value

    def make(self, key: Hashable, build: Callable[[], T]) -> T:
        value = self.get(key)
        return self.put(key, build()) if value is None else value


class Transient:
    """Marks static data that may hold tracers, so that nothing compiled from it is kept."""


_executables: Recent[Callable] = Recent()


def compiled(fn: Fn) -> Fn:
    """`jax.jit(fn)` with static keyword arguments and matrix products in full precision.

    JAX keeps an executable for as long as the jitted function lives. So each structure of the
    arguments, which includes the user's programs, gets a jitted function of its own.
    """

    @functools.wraps(fn)
    def call(*arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = (fn, structure, *static.items())
        jitted = _executables.get(key)
        if jitted is None:
            jitted = _jit(fn, structure, static)
            if not is_transient(structure):
                _executables.put(key, jitted)
        # Settings and set parameters are host values, which are ours to move.
        with jax.transfer_guard_host_to_device("allow"):
            return jitted(*leaves)

    return cast(Fn, call)


def _jit(fn: Callable, structure: Any, static: dict[str, Any]) -> Callable:
    def on_leaves(*leaves: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(*structure.unflatten(leaves), **static)

    on_leaves.__name__ = on_leaves.__qualname__ = fn.__name__
    return jax.jit(on_leaves)


def is_transient(structure: Any) -> bool:
    data = (structure.node_data() or (None, None))[1]
    marked = isinstance(data, tuple) and any(isinstance(item, Transient) for item in data)
    return marked or any(map(is_transient, structure.children()))
