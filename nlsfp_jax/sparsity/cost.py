"""Foresees what a factorisation would cost, before any memory is spent on it.

The work is dominated by the largest set of unknowns that separates the others, whose block fills
in completely. The bandwidth after a Cuthill-McKee ordering bounds its size. That is far too
gloomy for networks, so their trees and chains are eliminated first.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# For a separator of w unknowns, as measured on grids in two and three dimensions.
_ENTRIES, _OPERATIONS = 2, 0.5  # times w² and w³
_HUB = 10  # A node with this times √size neighbours is ordered last, and separates nothing.
_ROUNDS = 30
_LOW_DEGREE = 16  # Eliminating such a node adds little fill.
_WORTH_A_ROUND = 0.01  # of the nodes
_SLIGHT = 100  # operations for each entry, below which a closer estimate would change nothing


class Cost(NamedTuple):
    entries: float  # of the factor
    operations: float


def estimate(J: Any, H: Any = None) -> Cost:
    """For the symmetric matrix [H Jᵀ; J I]."""
    graph = scipy.sparse.block_array([[H, J.T], [J, None]], format="csr").astype(bool)
    size, keep = graph.nnz, np.diff(graph.indptr) <= _HUB * graph.shape[0] ** 0.5
    graph = graph if keep.all() else graph[keep][:, keep]
    width = _bandwidth(graph)
    if _OPERATIONS * width**3 > _SLIGHT * size:
        width = min(width, _bandwidth(_core(graph)))
    width += np.sum(~keep)
    return Cost(size + _ENTRIES * float(width) ** 2, size + _OPERATIONS * float(width) ** 3)


def _bandwidth(graph: Any) -> int:
    if not graph.nnz:
        return 0
    rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    return int(np.abs(np.repeat(rank, np.diff(graph.indptr)) - rank[graph.indices]).max())


def _core(graph: Any) -> Any:
    """What is left after eliminating nodes of low degree, many unconnected ones at a time."""
    random = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        graph = (graph + scipy.sparse.eye_array(graph.shape[0], dtype=bool)).tocsr()
        degree = np.diff(graph.indptr)
        rank = degree + random.random(len(degree))
        lowest = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        gone = (rank == lowest) & (degree <= _LOW_DEGREE)
        if gone.all() or gone.mean() < _WORTH_A_ROUND:
            break
        rest = graph[~gone]
        graph = rest[:, ~gone] + rest[:, gone] @ rest[:, gone].T
    return graph
