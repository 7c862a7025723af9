"""Shared by the benchmarks: float64, warm timing, and Markdown tables."""

import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax

jax.config.update("jax_enable_x64", True)


class Timed(NamedTuple):
    result: Any
    first: float  # seconds for the first call, with any compilation
    warm: float  # the median of the later ones


class Comparison(NamedTuple):
    ours: Timed  # whose result is a `Solution`
    other: Timed
    peer: str
    note: str


def timed(call: Callable[[], Any], repeats: int = 5) -> Timed:
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return Timed(result, seconds[0], statistics.median(seconds[1:] or seconds))


def in_turns(calls: list[Callable[[], Any]], repeats: int) -> list[Timed]:
    """`timed` for each call. They take turns, so that a slow spell of the machine slows all."""
    rounds = [[timed(call, 0) for call in calls] for _ in range(repeats + 1)]
    return [
        first._replace(warm=statistics.median(run.first for run in later))
        for first, *later in zip(*rounds, strict=True)
    ]


def row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def header(title: str, columns: Iterable[str]) -> None:
    columns = list(columns)
    print(f"\n{title} (JAX {jax.__version__}, {jax.default_backend()})\n")
    row(*columns)
    row(*["---"] * len(columns))
