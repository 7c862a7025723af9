"""Checks on options, with errors that name the option and the remedy."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

import jax
import numpy as np

T = TypeVar("T", bound=Callable)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")


def suggest(word: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(word, choices, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}The choices are {', '.join(map(repr, choices))}."


def positive(value: Any, name: str, finite: bool = True) -> float:
    """`value` as a Python float, which adopts the precision of the arrays that it meets."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} cannot be traced. Give a plain number.")
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if not value > 0 or (finite and math.isinf(value)):
        raise ValueError(f"{name} must be positive and finite, but is {value}.")
    return float(value)


def make_positive(settings: Any, *names: str, finite: bool = True) -> None:
    """Apply `positive` to those of these fields of a frozen dataclass that are set."""
    for name in names:
        if getattr(settings, name) is not None:
            object.__setattr__(settings, name, positive(getattr(settings, name), name, finite))


def check_count(value: Any, name: str, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, but is {value!r}.")
    if not least <= int(value) < 2**31 - 1:
        raise ValueError(f"{name} must be at least {least} and below 2**31 - 1, but is {value}.")


def check_flag(value: Any, name: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")


def suggests_keywords(fn: T) -> T:
    """Make a function, or a class's constructor, answer a misspelt keyword with the right one."""
    target: Any = fn.__init__ if isinstance(fn, type) else fn  # type: ignore[misc]
    known = [name for name in inspect.signature(target).parameters if name != "self"]

    @functools.wraps(target)
    def checked(*args: Any, **options: Any) -> Any:
        for word in options.keys() - known:
            raise TypeError(f"{fn.__name__} has no option {word!r}. {suggest(word, known)}")
        return target(*args, **options)

    if isinstance(fn, type):
        fn.__init__ = checked  # type: ignore[misc]
    return cast(T, fn if isinstance(fn, type) else checked)
