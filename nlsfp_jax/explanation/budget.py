"""The time that an explanation may take, and its progress bars."""

import contextlib
import time
from collections.abc import Callable, Iterator

from nlsfp_jax.engine.progress import open_bar


class Budget:
    def __init__(self, seconds: float, progress: bool) -> None:
        self._deadline, self._progress = time.monotonic() + seconds, progress

    @property
    def seconds(self) -> float:
        """The time that is left."""
        return max(self._deadline - time.monotonic(), 0.0)

    def half(self) -> "Budget":
        """A budget for a stage that must leave time for another."""
        return Budget(self.seconds / 2, self._progress)

    @contextlib.contextmanager
    def stage(self, note: str, total: int, unit: str) -> Iterator[Callable[[int], None]]:
        """Yields a function that is told how many of the `total` are done."""
        if not self._progress:
            yield lambda done: None
            return
        bar = open_bar(total, unit)
        bar.set_postfix_str(note, refresh=True)
        try:
            yield lambda done: bar.update(done - bar.n)
        finally:
            bar.close()
