"""`Explanation`, and its wording."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.explanation.diagnosis import Diagnosis
from nlsfp_jax.names import Names
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution

_MOST_SPELT_OUT = 4  # entries of one array. More are summed up in a line.
_MOST_LINES = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Explanation:
    """Why a problem has no solution. It prints as advice, in the names of x and F(x).

    If the solve succeeded, all but `solution` are False or None.

    Attributes:
        solution: What `solve` gives.
        proven: Whether the problem has been proven to have no solution.
        certificate: Then a λ, shaped like y, for which the infimum over C of ⟨λ, F(x)⟩ exceeds the
            supremum over Q of ⟨λ, y⟩ by more than rounding. Its largest entry has size 1.
        conflict: `{"x": flags shaped like x, "y": flags shaped like y}`, for constraints of C and
            of Q that cannot hold together, and can once any one is dropped. A ball or a cone is
            one constraint. Unless `proven`, this is local evidence.
        relaxation: Shaped like y, with few nonzeros. F(x) − relaxation ∈ Q can be met.
        x: A point that meets it. If there is no conflict after all, a point to start again from.
    """

    solution: Solution
    proven: bool = False
    certificate: PyTree = None
    conflict: dict[str, PyTree] | None = None
    relaxation: PyTree = None
    x: PyTree = None
    _text: str = dataclasses.field(default="", repr=False)

    def __str__(self) -> str:
        return self._text


def details(spec: Spec, problem: Problem, labels: np.ndarray, found: Diagnosis) -> list[str]:
    """The lines on the conflict and the relaxation."""
    assert found.conflict is not None
    n, count = problem.n, len(found.conflict)
    in_x, in_y = Names(spec.F.input.like(), "x"), Names(spec.F.output.like(), "F")
    subject = f"These {count} constraints cannot hold together" if count > 1 else "This cannot hold"
    if not found.irreducible:
        subject += ", though fewer of them may do (time ran out, or a test was undecided)"
    elif count > 1:
        subject += ", and can once any one is dropped"
    lines = [f"{subject}:"]
    for names, S, own, offset in (
        (in_y, problem.Q, labels[n:], n),
        (in_x, problem.C, labels[:n], 0),
    ):
        members = np.sort(found.conflict[np.isin(found.conflict, own)]) - offset
        bounds = np.array(S.bounds(jnp.zeros(len(own), spec.F.input.dtype)))
        lines += _capped(_constraints(names, members, own - offset, bounds))
    if found.relaxation is None:
        return [*lines, "No move of Q was found that mends it."]
    lines.append("The problem is feasible once Q is moved by `relaxation`:")
    return lines + _capped(_moves(in_y, found.relaxation))


def _constraints(names: Names, members: np.ndarray, labels: np.ndarray, bounds: np.ndarray) -> list:
    def name(label: int) -> str:
        return names.of(np.flatnonzero(labels == label))

    def stated(label: int) -> str:
        lower, upper = bounds[:, label]
        if np.count_nonzero(labels == label) > 1 or not np.isfinite([lower, upper]).any():
            return f"{name(label)} in its set"
        if lower == upper:
            return f"{name(label)} = {lower:.6g}"
        if np.isfinite([lower, upper]).all():
            return f"{lower:.6g} <= {name(label)} <= {upper:.6g}"
        return name(label) + (f" >= {lower:.6g}" if np.isfinite(lower) else f" <= {upper:.6g}")

    lines: list[str] = []
    for leaf in np.unique(names.leaf_of(members)):
        own = members[names.leaf_of(members) == leaf]
        if len(own) <= _MOST_SPELT_OUT:
            lines += map(stated, own)
        else:
            lines.append(f"{len(own)} on {names.leaves[leaf]}, such as {stated(own[0])}")
    return lines


def _moves(names: Names, relaxation: np.ndarray) -> list[str]:
    lines: list[str] = []
    (entries,) = np.nonzero(relaxation)
    for leaf in np.unique(names.leaf_of(entries)):
        for way, sign in (("up", 1), ("down", -1)):
            own = entries[(names.leaf_of(entries) == leaf) & (sign * relaxation[entries] > 0)]
            sizes = np.abs(relaxation[own])
            if len(own) > _MOST_SPELT_OUT:
                most = _rounded_up(sizes.max())
                lines.append(f"{len(own)} entries of {names.leaves[leaf]} {way}, by at most {most}")
            else:
                pairs = zip(own, sizes, strict=True)
                lines += [
                    f"{names.of(entry)} {way} by {_rounded_up(size)}" for entry, size in pairs
                ]
    return lines


def _rounded_up(size: float) -> str:
    """To four digits. The little that a move has to spare is not worth a digit."""
    unit = 10.0 ** (math.floor(math.log10(size)) - 3)
    return f"{math.ceil(size / unit - 0.02) * unit:.4g}"


def _capped(lines: list[str]) -> list[str]:
    more = [f"and {len(lines) - _MOST_LINES} more lines"] if len(lines) > _MOST_LINES else []
    return [f"  {line}" for line in lines[:_MOST_LINES] + more]
