"""A fit in words: how it ended, and a table of its parameters."""

import numpy as np

from nlsfp_jax import report
from nlsfp_jax.names import Names, flat
from nlsfp_jax.report import Result
from nlsfp_jax.status import Status
from nlsfp_jax.tracing.layout import freeze

_STALLED = (
    "the search has stopped, but the cost is not seen to be least there",
    "Look for a kink in F, or for a parameter that runs away. Try bounds, restarts, or float64.",
)


def summary(fit: Result, limit: int = 50) -> str:
    if not report.is_concrete(fit):
        return "Fit(traced or abstract: print it outside jit, vmap and grad)"
    if np.ndim(fit.status):
        return _batch_summary(fit)
    status = Status(int(fit.status))
    meaning, advice = _words(fit, status)
    lines = [
        f"{status.name}: {meaning}.",
        f"  cost {fit.cost:.8g}, {flat(freeze(fit.y)).size} residuals, {fit.steps} steps",
        *_table(freeze(fit), limit),
    ]
    return "\n".join([*lines, f"  Next: {advice}"] if advice else lines)


def _words(fit: Result, status: Status) -> tuple[str, str]:
    if status == Status.FEASIBLE:
        within = np.any((fit.violation <= fit.tol) & (fit.tol > 0))
        return "every residual is within tol" if within else "x is a local minimum of the cost", ""
    return _STALLED if status == Status.STALLED else report.failure(fit, status)


def _table(fit: Result, limit: int) -> list[str]:
    names, values, errors = Names(fit.x, "x"), flat(fit.x), flat(fit.standard_errors)
    rows = [("parameter", "value", "standard error", "")]
    for k, bound in enumerate(flat(fit.on_bound, bool)[:limit]):
        notes = ["on a bound"] * int(bound) + ["not determined"] * int(errors[k] == np.inf)
        rows.append(
            (names.of(k), _value(values[k], errors[k]), f"{errors[k]:.3g}", ", ".join(notes))
        )
    first, second, third = (max(len(row[k]) for row in rows) for k in range(3))
    lines = [f"  {a:<{first}}  {b:>{second}}  {c:>{third}}  {d}".rstrip() for a, b, c, d in rows]
    return lines + [f"  and {values.size - limit} more"] * (values.size > limit)


def _value(value: float, error: float) -> str:
    """With seven digits, or as many as it takes to show the error."""
    needed = np.log10(abs(value) / error) + 3 if value and 0 < error < np.inf else 0
    return f"{value:.{int(np.clip(needed, 7, 15))}g}"


def _batch_summary(fit: Result) -> str:
    statuses, steps = np.ravel(fit.status), np.ravel(fit.steps)
    if not statuses.size:
        return "No fits."
    solved = statuses == Status.FEASIBLE
    lines = [
        f"{solved.sum()} of {solved.size} fits succeeded ({solved.mean():.1%}). "
        f"Steps: median {np.median(steps):.0f}, most {steps.max()}."
    ]
    for status in map(Status, np.unique(statuses[~solved])):
        found, (meaning, advice) = np.flatnonzero(statuses == status), _words(fit, status)
        lines.append(f"  {found.size} {status.name} (first at {found[0]}): {meaning}.")
        lines.append(f"    Next: {advice}")
    return "\n".join(lines)
