"""Remembers what was traced from a callable, for as long as the callable lives."""

import functools
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_ENTRIES_PER_OWNER = 64
_DATA = (int, float, str, np.ndarray, np.generic, jax.Array)
_tables: dict[int, dict[Hashable, tuple[list[Any], Any]]] = {}
_pinned: list[Any] = []


def lookup(fn: Any, key: Hashable) -> Any:
    """What was stored for `fn` under `key`, unless a value that `fn` reads was rebound."""
    snapshot, value = _table(fn).get(key, ([], None))
    now = list(_reads(fn))
    return value if len(now) == len(snapshot) and all(map(_same, now, snapshot)) else None


def store(fn: Any, key: Hashable, value: Any) -> None:
    table = _table(fn)
    if len(table) >= _ENTRIES_PER_OWNER:
        del table[next(iter(table))]
    table[key] = (list(_reads(fn)), value)


def _table(fn: Any) -> dict[Hashable, tuple[list[Any], Any]]:
    # A bound method is a new object at each access, so its instance owns the entries.
    owner = fn.__self__ if isinstance(fn, types.MethodType) else fn
    name = fn.__func__ if isinstance(fn, types.MethodType) else None
    identity = hash((id(owner), id(name)))
    if identity not in _tables:
        try:
            weakref.finalize(owner, _tables.pop, identity, None)
        except TypeError:  # No weak references: keep the owner, so that its id stays its own.
            _pinned.append(owner)
        _tables[identity] = {}
    return _tables[identity]


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, int | float | str) and a == b)


def _reads(fn: Any, depth: int = 3) -> Iterator[Any]:
    """The numbers and arrays that `fn` can see through its closure, globals or attributes."""
    if isinstance(fn, functools.partial):
        seen = [fn.func, *fn.args, *fn.keywords.values()]
    elif isinstance(fn, types.MethodType):
        seen = [fn.__func__, *getattr(fn.__self__, "__dict__", {}).values()]
    elif isinstance(fn, types.FunctionType):
        seen = [fn.__globals__.get(name) for name in _names(fn.__code__)]
        seen += [_contents(cell) for cell in fn.__closure__ or ()]
    else:
        seen = list(getattr(fn, "__dict__", {}).values())
    for value in seen:
        if isinstance(value, _DATA):
            yield value
        elif depth and isinstance(value, types.FunctionType | types.MethodType | functools.partial):
            if not getattr(value, "__module__", "").startswith(("jax.", "numpy", "chex")):
                yield from _reads(value, depth - 1)
        elif isinstance(value, dict | list | tuple) and len(value) <= 256:
            items = value.values() if isinstance(value, dict) else value
            yield from (item for item in items if isinstance(item, _DATA))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable is not assigned yet.
        return None
