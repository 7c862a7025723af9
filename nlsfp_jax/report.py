"""A solution in words: what happened, the numbers behind it, and what to try next."""

from typing import Any, NamedTuple

import jax
import numpy as np

from nlsfp_jax.control.trees import flatten
from nlsfp_jax.names import Names, flat
from nlsfp_jax.status import Status
from nlsfp_jax.tracing.layout import freeze

Result = Any  # A `Solution`, whose methods call on this module.

_MEANINGS = {
    Status.FEASIBLE: ("x is in C and F(x) is in Q", ""),
    Status.STATIONARY: (
        "x is the best compromise nearby, but is not feasible",
        "explain(F, x0, C, Q) tells which constraints conflict, and what to change. If F is "
        "not affine, multistart may find a solution.",
    ),
    Status.STALLED: (
        "the method's steps make no more progress",
        "Raise tol, or leave it unset. If the violation is large, look for a kink in F, "
        "and use the default method.",
    ),
    Status.MAX_STEPS: (
        "the step budget ran out",
        "Raise max_steps, or solve again from sol.x. history=True shows whether p still falls.",
    ),
    Status.NONFINITE: (
        "a value or a derivative that the solve needs is not finite",
        "Check x0 and args for NaN and F(x0) for overflow, and keep C inside the domain of F.",
    ),
    Status.INVALID_SET: (
        "C or Q is empty, or its projection failed",
        "Check for lower > upper, a negative radius, NaN, or constraints that conflict.",
    ),
    Status.CANCELLED: ("another start won first", ""),
    Status.UNBOUNDED: (
        "the objective falls without bound on the feasible set",
        "Check its sign, and look for a missing bound or constraint.",
    ),
}
_MINIMUM = "x is feasible, and meets the conditions for a local minimum"
_LAST_DIGITS = 4  # spacings of floating point
_FLOAT32 = (
    "float32 has about 7 digits, too few for this tol. Raise tol, or use float64 with "
    'jax.config.update("jax_enable_x64", True).'
)


class Entry(NamedTuple):
    """A constraint. For one on several entries, such as a ball, the value is their norm."""

    name: str
    value: float
    is_block: bool


def summary(sol: Result) -> str:
    if not is_concrete(sol):
        return "Solution(traced or abstract: print it outside jit, vmap and grad)"
    if np.ndim(sol.status):
        return _batch_summary(sol)
    status, optimised = Status(int(sol.status)), sol.objective is not None
    meaning = _MINIMUM if optimised and sol.success else _cause(sol) or _MEANINGS[status][0]
    value = f"objective {sol.objective:.8g}" if optimised else f"proximity {sol.proximity:.3g}"
    lines = [
        f"{status.name}: {meaning}.",
        f"  violation {sol.violation:.3g} (tol {sol.tol:.3g}), {value}, "
        f"optimality {sol.optimality:.3g}",
        f"  {sol.steps} steps, {sol.evaluations} evaluations of F, {sol.algebra} linear algebra",
    ]
    advice = _advice(sol, status)
    return "\n".join([*lines, f"  Next: {advice}"] if advice else lines)


def is_concrete(sol: Result) -> bool:
    return isinstance(sol.status, np.ndarray | np.generic | jax.Array) and not _is_traced(sol)


def failure(sol: Result, status: Status) -> tuple[str, str]:
    """What a status means, and what to try next."""
    meaning, advice = _MEANINGS[status]
    return (meaning if np.ndim(sol.status) else _cause(sol) or meaning), advice


def _is_traced(sol: Result) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(sol))


def _cause(sol: Result) -> str:
    """What is not finite, for that status; or that the tolerance cannot be met."""
    if sol.status == Status.STALLED and _is_below_spacing(sol):
        return "tol is finer than the floats near F(x) are spaced"
    if sol.status != Status.NONFINITE:
        return ""
    sol, root = freeze(sol), constraint_root(sol)
    suspects = (
        (jax.tree.map(lambda a: ~np.isfinite(a), sol.x), "x0", "is not finite"),
        (jax.tree.map(lambda a: ~np.isfinite(a), sol.residual), root, "is not finite"),
        (sol.singular, root, "has no finite derivative"),
        (
            sol.objective is not None and ~np.isfinite(sol.objective),
            "The objective",
            "is not finite",
        ),
    )
    for tree, name, fault in suspects:
        count, first = ranked(tree, name, 1)
        if count:
            return f"{first[0].name} {fault}" + (f", like {count - 1} more" if count > 1 else "")
    return ""


def _is_below_spacing(sol: Result) -> bool:
    """Whether the outputs that fail are off only in their last digits."""
    if constraint_root(sol) != "F":
        return False
    spacings = flat(jax.tree.map(lambda y: np.spacing(np.abs(y)), freeze(sol.y)))
    over = np.abs(flat(excess(sol)))
    return bool(over.any() and np.all(over <= _LAST_DIGITS * spacings))


def _advice(sol: Result, status: Status) -> str:
    single = any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(freeze((sol.x, sol.y))))
    below_precision = np.max(sol.tol) < 1e-7 and status in (Status.STATIONARY, Status.MAX_STEPS)
    if single and (status == Status.STALLED or below_precision):
        return f"{_FLOAT32} {_MEANINGS[status][1] if status != Status.STALLED else ''}".strip()
    return _MEANINGS[status][1]


def _batch_summary(sol: Result) -> str:
    statuses, steps, violation = (np.ravel(a) for a in (sol.status, sol.steps, sol.violation))
    if not statuses.size:
        return "No solutions."
    solved = statuses == Status.FEASIBLE
    lines = [
        f"{solved.sum()} of {solved.size} FEASIBLE ({solved.mean():.1%}). "
        f"Steps: median {np.median(steps):.0f}, most {steps.max()}."
    ]
    for status in Status:
        found = np.flatnonzero(statuses == status)
        if found.size and status != Status.FEASIBLE:
            finite = violation[found][np.isfinite(violation[found])]
            worst = f", violation up to {finite.max():.3g}" if finite.size else ""
            lines.append(
                f"  {found.size} {status.name} (first at {found[0]}{worst}): "
                f"{_MEANINGS[status][0]}."
            )
            if advice := _advice(sol, status):
                lines.append(f"    Next: {advice}")
    return "\n".join(lines)


def violations(sol: Result, limit: int) -> str:
    if _is_traced(sol):
        raise TypeError("report() needs values. Return the solution and call it outside jit.")
    sol = freeze(sol)
    if np.ndim(sol.status):
        failed = np.argwhere(~np.asarray(sol.success))
        if not len(failed):
            return summary(sol)
        badness = np.nan_to_num(np.asarray(sol.violation)[tuple(failed.T)], nan=-1)
        worst = tuple(failed[np.argmax(badness)].tolist())
        one = jax.tree.map(lambda leaf: leaf[worst], sol)
        return f"{summary(sol)}\nThe worst, at {list(worst)}:\n{violations(one, limit)}"
    root, name = constraint_root(sol), Status(int(sol.status)).name
    count, entries = violated(sol, limit)
    if not count:
        lines = [f"No constraint is violated by more than its tolerance (tol = {sol.tol:.3g})."]
        lines = lines if sol.success else [f"{name}. {lines[0]}"]
        return "\n".join(lines + (_binding(sol, limit) if sol.multipliers is not None else []))
    lines = [f"{name}. Violated constraints: {count}, worst first."]
    lines += _listed([f"{entry.name} is {_how_far(entry)}" for entry in entries], count)
    count, singular = ranked(sol.singular, root, limit)
    if sol.status == Status.NONFINITE and np.isfinite(sol.violation):
        lines += _listed([f"{entry.name} has no finite derivative" for entry in singular], count)
    return "\n".join(lines + _held_back(sol, "p", limit))


def _how_far(entry: Entry) -> str:
    side = "outside its set" if entry.is_block else "too high" if entry.value > 0 else "too low"
    return f"{abs(entry.value):.4g} {side}" if np.isfinite(entry.value) else "not finite"


def _binding(sol: Result, limit: int) -> list[str]:
    same = constraint_root(sol) == "F"
    count, binding = ranked(sol.multipliers, "F", limit, _labels(sol, "y") if same else None)
    texts = [
        f"{name} has a multiplier of norm {value:.4g}: the objective falls as its set grows"
        if is_block
        else f"{name} has multiplier {value:.4g}: the objective falls as it is allowed "
        f"{'higher' if value > 0 else 'lower'}"
        for name, value, is_block in binding
    ]
    heading = [f"Binding constraints: {count}, largest multiplier first."]
    return heading + _listed(texts, count) + _held_back(sol, "the objective", limit)


def _held_back(sol: Result, subject: str, limit: int) -> list[str]:
    finite = jax.tree.map(lambda a: np.where(np.isfinite(a), a, 0), sol.blocked)
    count, held = ranked(finite, "x", limit, _labels(sol, "x"))
    texts = []
    for name, value, is_block in held:
        side = "its upper bound" if value > 0 else "its lower bound"
        place = "the boundary of its set" if is_block else side
        texts.append(
            f"{name} is at {place}; {subject} would fall {abs(value):.3g} per unit past it"
        )
    return [f"Held back by C: {count}, strongest first.", *_listed(texts, count)] if count else []


def _listed(texts: list[str], count: int) -> list[str]:
    more = [f"and {count - len(texts)} more"] if count > len(texts) else []
    return [f"  {text}" for text in texts + more]


def excess(sol: Result) -> Any:
    """The residual, with zeros where it is within its tolerance."""
    allowed = sol.tolerances
    if allowed is None:
        allowed = jax.tree.map(lambda _: sol.tol, sol.residual)
    pairs = freeze((sol.residual, allowed))
    return jax.tree.map(lambda r, tol: np.where(np.abs(r) <= tol, 0, r), *pairs)


def constraint_root(sol: Result) -> str:
    """Reduced problems have residuals of their own, such as one for each of several sets."""
    return "F" if flatten(sol.residual)[1] == flatten(sol.y)[1] else "residual"


def ranked(tree: Any, root: str, limit: int, labels: Any = None) -> tuple[int, list[Entry]]:
    """How many constraints are not zero, and the largest. `labels` groups their entries."""
    values, names = flat(tree), Names(tree, root)
    labels = np.arange(len(values)) if labels is None else flat(labels, int)
    sizes = np.zeros(len(values))
    np.hypot.at(sizes, labels, np.nan_to_num(values, nan=np.inf, posinf=np.inf, neginf=-np.inf))
    over, entries = np.flatnonzero(sizes), []
    for label in over[np.argsort(-sizes[over], kind="stable")[:limit]]:
        (own,) = np.nonzero(labels == label)
        value = sizes[label] if len(own) > 1 else values[label]
        entries.append(Entry(names.of(own), float(value), len(own) > 1))
    return len(over), entries


def violated(sol: Result, limit: int) -> tuple[int, list[Entry]]:
    return ranked(excess(sol), constraint_root(sol), limit, _labels(sol, "y"))


def _labels(sol: Result, part: str) -> Any:
    return sol.constraints and freeze(sol.constraints[part])
