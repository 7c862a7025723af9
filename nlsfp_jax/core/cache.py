"""Remembers what was traced from a callable, for as long as the callable lives."""

import functools
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

Reads = dict[tuple, list[Any]]

_ENTRIES_PER_OWNER = 64
_CODE = (types.FunctionType, types.MethodType, functools.partial)
_DATA = (int, float, str, np.ndarray, np.generic, jax.Array)
_tables: dict[int, dict[Hashable, tuple[Reads, Any]]] = {}
_pinned: list[Any] = []


def lookup(fn: Any, key: Hashable) -> Any:
    """What was stored for `fn` under `key`, unless a value that `fn` reads was rebound."""
    then, value = _table(fn).get(key, ({}, None))
    return value if len(_unchanged(then, reads(fn))) == len(then) else None


def store(fn: Any, key: Hashable, value: Any, before: Reads) -> None:
    """What `fn` itself changed since `before`, such as a call counter, is not watched."""
    table = _table(fn)
    if len(table) >= _ENTRIES_PER_OWNER:
        del table[next(iter(table))]
    table[key] = (_unchanged(before, reads(fn)), value)


def _table(fn: Any) -> dict[Hashable, tuple[Reads, Any]]:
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


def _unchanged(then: Reads, now: Reads) -> Reads:
    def same(a: Any, b: Any) -> bool:
        return a is b or (type(a) is type(b) and isinstance(a, int | float | str) and a == b)

    return {
        place: values
        for place, values in then.items()
        if place in now and len(now[place]) == len(values) and all(map(same, values, now[place]))
    }


def reads(fn: Any, path: tuple = ()) -> Reads:
    """The numbers and arrays that `fn` can see through its closure, globals or attributes."""
    if isinstance(fn, functools.partial):
        seen = [fn.func, *fn.args, *fn.keywords.values()]
    elif isinstance(fn, types.MethodType):
        seen = [fn.__func__, *getattr(fn.__self__, "__dict__", {}).values()]
    elif isinstance(fn, types.FunctionType):
        seen = [fn.__globals__.get(name) for name in _names(fn.__code__)]
        seen += [_contents(cell) for cell in fn.__closure__ or ()]
    else:
        seen = [] if isinstance(fn, type) else list(getattr(fn, "__dict__", {}).values())
    found = {}
    for i, value in enumerate(seen):
        if isinstance(value, _DATA):
            found[(*path, i)] = [value]
        elif isinstance(value, dict | list | tuple) and len(value) <= 256:
            items = value.values() if isinstance(value, dict) else value
            found[(*path, i)] = [item for item in items if isinstance(item, _DATA)]
        elif len(path) < 3 and isinstance(value, _CODE) and not _is_library(value):
            found |= reads(value, (*path, i))
    return found


def _is_library(fn: Any) -> bool:
    return str(getattr(fn, "__module__", "")).startswith(("jax.", "numpy", "chex"))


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
