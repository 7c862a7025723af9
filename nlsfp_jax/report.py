"""A solution in words: what happened, the numbers behind it, and what to try next."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nlsfp_jax.core.layout import flatten
from nlsfp_jax.status import Status

if TYPE_CHECKING:
    from nlsfp_jax.solution import Solution

_MEANINGS = {
    Status.FEASIBLE: ("x is in C and F(x) is in Q", ""),
    Status.STATIONARY: (
        "x is the best compromise nearby, but is not feasible",
        "sol.report() names the violated constraints. Relax them, or try other starts with "
        "multistart.",
    ),
    Status.STALLED: (
        "no representable step lowers the violation",
        "Raise tol or rescale F. If the violation is large, look for a kink in F.",
    ),
    Status.MAX_STEPS: (
        "the step budget ran out",
        "Raise max_steps, or solve again from sol.x. history=True shows whether p still falls.",
    ),
    Status.NONFINITE: (
        "F is not finite at the start, or has no finite derivative near it",
        "Check x0 and args for NaN and F(x0) for overflow, and keep C inside the domain of F.",
    ),
    Status.INVALID_SET: (
        "C or Q is empty, or its projection failed",
        "Check for lower > upper, a negative radius, NaN, or constraints that conflict.",
    ),
    Status.CANCELLED: ("another start won first", ""),
}
_FLOAT32 = (
    "float32 has about 7 digits, too few for this tol. Raise tol, or use float64 with "
    'jax.config.update("jax_enable_x64", True).'
)


def summary(sol: "Solution") -> str:
    if not isinstance(sol.status, np.ndarray | np.generic | jax.Array) or _is_traced(sol):
        return "Solution(traced or abstract: print it outside jit, vmap and grad)"
    if np.ndim(sol.status):
        return _batch_summary(sol)
    status = Status(int(sol.status))
    lines = [
        f"{status.name}: {_MEANINGS[status][0]}.",
        f"  violation {sol.violation:.3g} (tol {sol.tol:.3g}), proximity {sol.proximity:.3g}, "
        f"optimality {sol.optimality:.3g}",
        f"  {sol.steps} steps, {sol.evaluations} evaluations of F",
    ]
    advice = _advice(sol, status)
    return "\n".join([*lines, f"  Next: {advice}"] if advice else lines)


def _is_traced(sol: "Solution") -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(sol))


def _advice(sol: "Solution", status: Status) -> str:
    single = any(leaf.dtype == np.float32 for leaf in jax.tree.leaves((sol.x, sol.y)))
    below_precision = np.max(sol.tol) < 1e-7 and status in (Status.STATIONARY, Status.MAX_STEPS)
    if single and (status == Status.STALLED or below_precision):
        return f"{_FLOAT32} {_MEANINGS[status][1] if status != Status.STALLED else ''}".strip()
    return _MEANINGS[status][1]


def _batch_summary(sol: "Solution") -> str:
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


def violations(sol: "Solution", limit: int) -> str:
    if _is_traced(sol):
        raise TypeError("report() needs values. Return the solution and call it outside jit.")
    if np.ndim(sol.status):
        failed = np.argwhere(~np.asarray(sol.success))
        if not len(failed):
            return summary(sol)
        badness = np.nan_to_num(np.asarray(sol.violation)[tuple(failed.T)], nan=-1)
        worst = tuple(failed[np.argmax(badness)].tolist())
        one = jax.tree.map(lambda leaf: leaf[worst], sol)
        return f"{summary(sol)}\nThe worst, at {list(worst)}:\n{violations(one, limit)}"
    if sol.success:
        return f"No constraint is violated by more than tol = {sol.tol:.3g}."
    count, violated = ranked(sol.residual, constraint_root(sol), float(sol.tol), limit)
    lines = [f"{Status(int(sol.status)).name}. Violated constraints: {count}, worst first."]
    for name, value in violated:
        side = "too high" if value > 0 else "too low"
        lines.append(
            f"  {name} is not finite" if np.isnan(value) else f"  {name} is {abs(value):.4g} {side}"
        )
    if count > limit:
        lines.append(f"  and {count - limit} more")
    count, held = ranked(jax.tree.map(np.nan_to_num, sol.blocked), "x", 0.0, limit)
    if count:
        lines.append(f"Held back by C: {count}, strongest first.")
    for name, value in held:
        side = "upper" if value > 0 else "lower"
        lines.append(
            f"  {name} is at its {side} bound; p would fall {abs(value):.3g} per unit past it"
        )
    if count > limit:
        lines.append(f"  and {count - limit} more")
    return "\n".join(lines)


def constraint_root(sol: "Solution") -> str:
    """Reduced problems have residuals of their own, such as one for each of several sets."""
    return "F" if flatten(sol.residual)[1] == flatten(sol.y)[1] else "residual"


def ranked(
    tree: Any, root: str, threshold: float, limit: int
) -> tuple[int, list[tuple[str, float]]]:
    """How many entries exceed `threshold` in size, and the largest with their names."""
    count, entries = 0, []
    for path, leaf in jax.tree.leaves_with_path(tree):
        values = np.asarray(leaf)
        sizes = np.nan_to_num(np.abs(values), nan=np.inf).ravel()
        over = np.flatnonzero(sizes > threshold)
        count += over.size
        for place in over[np.argsort(-sizes[over], kind="stable")[:limit]]:
            index = [int(i) for i in np.unravel_index(place, values.shape)]
            name = f"{root}{jax.tree_util.keystr(path)}{index or ''}"
            entries.append((sizes[place], name, float(values.flat[place])))
    return count, [entry[1:] for entry in sorted(entries, key=lambda entry: -entry[0])[:limit]]
