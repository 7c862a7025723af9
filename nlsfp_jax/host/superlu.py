"""SuperLU factors that are freed when they are dropped.

SciPy frees a factor only on the thread that made it, and leaks it on any other (scipy#15921). JAX
runs callbacks on a pool of threads, so one thread of our own makes and frees every factor.
"""

import concurrent.futures
import functools
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg

# A finaliser may run at any moment, and only this kind of queue can be written to from one.
_tasks: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()
_starting = threading.Lock()


class LU:
    """`scipy.sparse.linalg.splu(A, *arguments, **options)`."""

    def __init__(self, A: Any, *arguments: Any, **options: Any) -> None:
        self._held: list[Any] = []  # the only lasting reference to the factors
        held, done = self._held, concurrent.futures.Future[None]()

        def factorise() -> None:
            try:
                held.append(scipy.sparse.linalg.splu(A.tocsc(), *arguments, **options))
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

        with _starting:
            _start_owner()
        weakref.finalize(self, _tasks.put, held.clear)
        _tasks.put(factorise)
        done.result()

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._held[0].solve(b, "T" if transposed else "N")

    @property
    def column_order(self) -> np.ndarray:
        return np.argsort(self._held[0].perm_c)


@functools.cache
def _start_owner() -> None:
    def serve() -> None:
        while True:
            _tasks.get()()

    threading.Thread(target=serve, name="nlsfp_jax SuperLU", daemon=True).start()
