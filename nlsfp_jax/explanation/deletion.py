"""Chinneck's deletion filter, which takes several constraints at a time while that works."""

from collections.abc import Callable

import numpy as np

from nlsfp_jax.explanation.budget import Budget


def irreducible(
    members: np.ndarray, test: Callable[[np.ndarray], np.ndarray | None], budget: Budget, note: str
) -> tuple[np.ndarray, bool]:
    """A subset that passes `test` and has no member to spare, and whether there was time for that.

    `test(subset)` is None if the subset fails, and else those of it that suffice to pass. The
    members come in the order in which to try dropping them.
    """
    needed, rest, chunk = members[:0], members, len(members) // 2
    with budget.stage(note, len(members), "constraint") as show:
        while len(rest) and budget.seconds:
            chunk = max(min(chunk, len(rest) // 2), 1)
            enough = test(np.r_[needed, rest[chunk:]])
            if enough is not None:
                rest, chunk = rest[np.isin(rest, enough)], 2 * chunk
            elif chunk == 1:
                needed, rest = np.r_[needed, rest[:1]], rest[1:]
            else:
                chunk //= 2
            show(len(members) - len(rest))
    return np.r_[needed, rest], not len(rest) and bool(budget.seconds)
