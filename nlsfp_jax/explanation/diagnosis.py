"""What either kind of analysis finds, on flat vectors."""

from typing import NamedTuple

import numpy as np

from nlsfp_jax.problems.problem import Problem


class Diagnosis(NamedTuple):
    """A constraint is known by a label: its first entry in the vector (x, y).

    Attributes:
        certificate: The λ of a proof.
        conflict: The labels of constraints that cannot hold together.
        irreducible: Whether each of those was shown to be needed.
        relaxation: A move of Q that makes the problem feasible.
        x: A point that is feasible after that move, or without one if there is no conflict.
    """

    certificate: np.ndarray | None = None
    conflict: np.ndarray | None = None
    irreducible: bool = False
    relaxation: np.ndarray | None = None
    x: np.ndarray | None = None


def constraint_labels(problem: Problem) -> np.ndarray:
    """The label of each entry of (x, y), or −1 where the entry is free."""
    labels = []
    for S, size, offset in ((problem.C, problem.n, 0), (problem.Q, problem.m, problem.n)):
        free = np.broadcast_to(False if S.free is None else S.free, size)
        labels.append(np.where(free, -1, S.labels(size) + offset))
    return np.concatenate(labels)
