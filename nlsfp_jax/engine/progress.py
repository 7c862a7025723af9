"""Live progress bars, fed by host callbacks that exist only when a bar was asked for."""

import functools
import importlib.util
import sys
import threading
import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import over_lanes
from nlsfp_jax.engine.outcome import Outcome
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.status import RUNNING

_bars: dict[tuple[str, int], Any] = {}
_lock = threading.Lock()


def show_solve(max_steps: Array, outcome: Outcome) -> None:
    """Under `vmap`, one bar shows the slowest lane and the worst violation."""
    values = (0, outcome.steps, max_steps, largest(outcome.best.r), outcome.status == RUNNING)
    update = functools.partial(_update, "step", "violation {:.2e}")
    jax.debug.callback(update, *(over_lanes(jnp.asarray(value)) for value in values))


def show_batch(solved: Array, total: int, part: Array | int, going: bool) -> None:
    """Each device's `part` of a batch has a bar of its own."""
    done = solved if going else total
    update = functools.partial(_update, "problem", "{} feasible")
    jax.debug.callback(update, part, done, total, solved, going)


def _update(unit: str, note: str, part: Any, done: Any, total: Any, value: Any, going: Any) -> None:
    key = (unit, int(part))
    with _lock:
        if key not in _bars:
            _bars[key] = open_bar(int(total), unit)
        bar = _bars[key]
        bar.set_postfix_str(note.format(value.item()), refresh=False)
        bar.update(int(done) - bar.n)
        if not going:
            _bars.pop(key).close()


def open_bar(total: int, unit: str) -> Any:
    if importlib.util.find_spec("tqdm") is None:
        return _Line(total, unit)
    from tqdm.auto import tqdm

    return tqdm(total=total, unit=unit)


class _Line:
    """A one-line counter, for when tqdm is not installed."""

    def __init__(self, total: int, unit: str) -> None:
        self.total, self.unit, self.n, self.note, self.shown = total, unit, 0, "", 0.0

    def set_postfix_str(self, note: str, refresh: bool) -> None:
        self.note = note

    def update(self, more: int) -> None:
        self.n += more
        if time.monotonic() - self.shown > 0.1:
            self._draw("")

    def close(self) -> None:
        self._draw("\n")

    def _draw(self, end: str) -> None:
        print(
            f"\r{self.unit} {self.n}/{self.total}, {self.note}",
            end=end,
            file=sys.stderr,
            flush=True,
        )
        self.shown = time.monotonic()
