"""The user's own names for the entries of a pytree, such as F['dose'][3]."""

import itertools
from typing import Any

import jax
import numpy as np


class Names:
    """Those of the flat entries of `tree`, whose leaves may be arrays or their shapes."""

    def __init__(self, tree: Any, root: str) -> None:
        keyed = jax.tree.leaves_with_path(tree)
        self.leaves = [root + jax.tree_util.keystr(path) for path, _ in keyed]
        self.shapes = [np.shape(leaf) for _, leaf in keyed]
        self._root, self._paths = root, [path for path, _ in keyed]
        self._starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)])

    def leaf_of(self, entries: Any) -> Any:
        """The place in `leaves` of each entry."""
        return np.searchsorted(self._starts, entries, side="right") - 1

    def of(self, entries: Any) -> str:
        """The name of one entry, or of the smallest part of the tree that holds several."""
        entries = np.atleast_1d(entries)
        leaves = self.leaf_of(entries)
        paths, indices = [], []
        for leaf in np.unique(leaves):
            places = entries[leaves == leaf] - self._starts[leaf]
            axes = np.unravel_index(places, self.shapes[leaf]) if self.shapes[leaf] else ()
            varying = [bool(np.ptp(axis)) for axis in axes] + [True]
            whole = len(entries) > 1 and len(places) == np.prod(self.shapes[leaf])
            indices.append([int(axis[0]) for axis in axes[: 0 if whole else varying.index(True)]])
            paths.append([jax.tree_util.keystr((key,)) for key in self._paths[leaf]])
        return f"{self._root}{''.join(_common(paths))}{_common(indices) or ''}"


def _common(sequences: list[list]) -> list:
    """The longest beginning that they share."""
    same = itertools.takewhile(lambda items: len(set(items)) == 1, zip(*sequences, strict=False))
    return [items[0] for items in same]


def flat(tree: Any, dtype: Any = float) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *map(np.ravel, jax.tree.leaves(tree))]).astype(dtype)
