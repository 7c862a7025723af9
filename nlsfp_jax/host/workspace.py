"""All that the host keeps between calls: the orderings and the factors of one sparse problem.

Only the programs that use a workspace refer to it. So it is freed with their executables, as when
`jax.clear_caches` is called.
"""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from nlsfp_jax.host.call import on_host
from nlsfp_jax.host.factors import Saddle, Square
from nlsfp_jax.sparsity.structure import Structure


class Workspace:
    """Each factorisation overwrites the last one in place, so calls take turns."""

    def __init__(self, structure: Structure) -> None:
        self.jacobian, self.hessian = structure.jacobian, structure.hessian
        self.lock = threading.Lock()
        self._last: tuple[Any, list[np.ndarray], Any] = (None, [], None)

    @functools.cached_property
    def saddle(self) -> Saddle:
        return Saddle(self.jacobian.csr)

    @functools.cached_property
    def kkt(self) -> Saddle:
        return Saddle(self.jacobian.csr, self.hessian and self.hessian.csr)

    @functools.cached_property
    def square(self) -> Square:
        return Square(self.jacobian.csr)

    def matrices(self, jacobian: np.ndarray, hessian: np.ndarray) -> tuple[Any, Any]:
        assert self.hessian is not None
        return self.jacobian.expand_whole(jacobian), self.hessian.expand_whole(hessian)

    def remembered(self, factorise: Callable[..., Any], *arrays: np.ndarray) -> Any:
        """`factorise(self, *arrays)`, reused while nothing else is factorised."""
        if self._last[0] != factorise or not all(map(np.array_equal, self._last[1], arrays)):
            self.forget()
            result = factorise(self, *arrays)
            self._last = (factorise, [array.copy() for array in arrays], result)
        return self._last[2]

    def forget(self) -> None:
        """To be called before any factorisation that is not `remembered`."""
        self._last = (None, [], None)


_workspaces: weakref.WeakValueDictionary[Structure, Workspace] = weakref.WeakValueDictionary()


def in_workspace(
    structure: Structure, fn: Callable[..., Any], size: int, needed: Any, *arrays: Array
) -> tuple[Array, Array]:
    """As `on_host`, for an `fn(workspace, *arrays)`."""
    workspace = _workspaces.setdefault(structure, Workspace(structure))

    def locked(*arrays: np.ndarray) -> Any:
        with workspace.lock:
            return fn(workspace, *arrays)

    return on_host(locked, size, needed, *arrays)
