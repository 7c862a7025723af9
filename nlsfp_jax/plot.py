"""Pictures of solutions. They need matplotlib, from the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlsfp_jax import report
from nlsfp_jax.api.multistart import Multistart
from nlsfp_jax.api.solve import proximity
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.explanation.result import Explanation
from nlsfp_jax.names import Names, flat
from nlsfp_jax.sets.boxes import Reals
from nlsfp_jax.sets.product import Product
from nlsfp_jax.solution import Fit, History, Solution
from nlsfp_jax.tracing.layout import Layout, freeze

__all__ = ["basins", "convergence", "iterates", "residuals", "violations"]

_MOST_NAMED = 2000  # constraints, among which to choose those that are shown
_MOST_LABELS = 12  # More would hide the picture.
_ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "frameon": False}


def convergence(sol: Solution, ax: Any = None) -> Any:
    """The violation, p and the radius by step. For a batch, the violation of each solve."""
    history, ax = _history(sol), _axes(ax)
    if np.ndim(sol.status):
        rows = np.reshape(history.violation, (-1, history.violation.shape[-1]))
        ax.semilogy(rows.T, color="C0", alpha=0.3)
        ax.set_ylabel("violation")
    else:
        curves = {"violation": history.violation, "p": history.proximity, "radius": history.radius}
        for label, values in curves.items():
            if np.isfinite(np.asarray(values)).any():
                ax.semilogy(np.where(values > 0, values, np.nan), ".-", label=label)
    ax.axhline(np.max(sol.tol), color="gray", linestyle=":", label="tol")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel("step")
    ax.legend()
    return ax


def iterates(
    sol: Solution,
    F: Any,
    C: PyTree = None,
    Q: PyTree = None,
    *,
    args: tuple = (),
    limits: Sequence[float] | None = None,
    ax: Any = None,
) -> Any:
    """The path of a solve in two variables, over C, the preimage of Q and the contours of p.

    `limits` is (left, right, bottom, top); by default it surrounds the path.
    """
    path = _plane(_history(_single(sol)).x, "sol.x")
    path, ax = path[np.isfinite(path[:, 0])], _axes(ax)
    if limits is None:
        margin = 0.5 * max(np.ptp(path, axis=0).max(), 1e-3)
        limits = np.column_stack([path.min(0) - margin, path.max(0) + margin]).ravel().tolist()
    u, v = np.meshgrid(
        np.linspace(limits[0], limits[1], 301), np.linspace(limits[2], limits[3], 301)
    )
    points = Layout.of(sol.x).unravel(jnp.column_stack([u.ravel(), v.ravel()]))
    to_q = np.sqrt(2 * jax.vmap(lambda x: proximity(F, x, Q, args=args))(points)).reshape(u.shape)
    to_c = jax.vmap(Product(Reals() if C is None else C, "C", "x").distance)(points)
    ax.contour(u, v, to_q, 12, colors="lightgray", linewidths=0.6, zorder=0)
    for label, distance, color in (("C", to_c.reshape(u.shape), "C0"), ("F(x) in Q", to_q, "C2")):
        # Within a cell of the set counts as in it, so that curves and points show too.
        inside = distance <= np.hypot(*np.gradient(np.asarray(distance)))
        if not inside.all():
            ax.contourf(u, v, inside, [0.5, 1.5], colors=color, alpha=0.3)
            ax.fill([], [], color=color, alpha=0.3, label=label)
    ax.plot(*path.T, "k.-", label="iterates")
    ax.plot(*Layout.of(sol.x).ravel(sol.x), "C3*", markersize=13, label="answer")
    ax.set(xlim=limits[:2], ylim=limits[2:], xlabel="x[0]", ylabel="x[1]")
    ax.legend(**_ABOVE)
    return ax


def basins(result: Multistart, starts: PyTree, *, radius: float = 1e-3, ax: Any = None) -> Any:
    """Starts in two variables, coloured by the root or minimum that they reach. Failures are grey.

    Each minimum is labelled with its objective, and the lowest is red.
    """
    origins, ends, ax = _plane(starts, "starts"), _plane(result.all.x, "x"), _axes(ax)
    solved, minima = np.asarray(result.all.success), result.all.objective is not None
    if not solved.all():
        label = "failed" if minima else "not feasible"
        ax.scatter(*origins[~solved].T, s=12, color="lightgray", label=label)
    if solved.any():
        distinct = result.distinct(radius)
        roots = _plane(distinct.x, "x")
        owner = np.linalg.norm(ends[solved, None] - roots, axis=-1).argmin(1)
        ax.scatter(*origins[solved].T, s=12, color=[f"C{i}" for i in owner], alpha=0.6)
        label = "minima" if minima else "solutions"
        ax.scatter(*roots.T, s=160, marker="*", color="black", label=label)
        if distinct.objective is not None:
            ax.scatter(*roots[0], s=160, marker="*", color="red", edgecolor="black", label="lowest")
            for point, value in zip(roots[:_MOST_LABELS], distinct.objective, strict=False):
                ax.annotate(f"{value:.4g}", point, (7, 7), textcoords="offset points")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    ax.legend(**_ABOVE)
    return ax


def residuals(fit: Fit, at: Any = None, ax: Any = None) -> Any:
    """The residuals of a fit, against their places or the values `at`, such as times.

    Each leaf of F's output has a colour. Rings mark points whose cost a robust loss has halved.
    """
    fit, ax = freeze(_single(fit)), _axes(ax)
    y, shrunk, names = flat(fit.y), flat(fit.residual), Names(fit.y, "F")
    at, leaves = np.arange(y.size) if at is None else flat(at), names.leaf_of(np.arange(y.size))
    if at.size != y.size:
        raise ValueError(f"at has {at.size} values, but there are {y.size} residuals.")
    for k, name in enumerate(names.leaves):
        ax.plot(at[leaves == k], y[leaves == k], ".", label=name)
    if (outlying := 2 * shrunk**2 < y**2).any():
        ax.plot(at[outlying], y[outlying], "C3o", fillstyle="none", label="outliers")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_ylabel("residual")
    ax.legend(**_ABOVE)
    return ax


def violations(sol: Solution | Explanation, limit: int = 15, ax: Any = None) -> Any:
    """The `limit` worst constraints by name: bars to the right are too high, or outside their set.

    For an `Explanation`, the constraints of its conflict are red, and marks show its relaxation.
    """
    found, ax = sol if isinstance(sol, Explanation) else None, _axes(ax)
    sol = _single(sol.solution if isinstance(sol, Explanation) else sol)
    if found is not None and found.conflict is not None:
        return _explanation(found, limit, ax)
    count, worst = report.violated(sol, limit)
    colors = ["C3" if entry.value > 0 else "C0" for entry in worst]
    ax.barh([entry.name for entry in worst], [entry.value for entry in worst], color=colors)
    return _finished(ax, f"Violated constraints: {count}")


def _explanation(found: Explanation, limit: int, ax: Any) -> Any:
    assert found.conflict is not None
    sol, labels = found.solution, freeze(found.solution.constraints["y"])

    def by_name(tree: PyTree) -> dict[str, float]:
        entries = [] if tree is None else report.ranked(freeze(tree), "F", _MOST_NAMED, labels)[1]
        return {entry.name: entry.value for entry in entries}

    conflict, gaps = by_name(found.conflict["y"]), by_name(report.excess(sol))
    moves = dict(list(by_name(found.relaxation).items())[: (limit + 1) // 2])
    names = list({**moves, **dict.fromkeys(sorted(conflict, key=lambda k: -abs(gaps.get(k, 0))))})
    names = names[:limit]
    colors = ["C3" if name in conflict else "lightgray" for name in names]
    ax.barh(names, [gaps.get(name, 0) for name in names], color=colors, label="in the conflict")
    if moves:
        ax.plot(list(moves.values()), list(moves), "kD", label="relaxation")
    ax.legend()
    count = sum(
        report.ranked(freeze(found.conflict[part]), part, 0, freeze(sol.constraints[part]))[0]
        for part in "xy"
    )
    evidence = "proven" if found.proven else "local evidence"
    return _finished(ax, f"Constraints in conflict: {count} ({evidence})")


def _finished(ax: Any, title: str) -> Any:
    ax.axvline(0, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.set(xlabel="distance past the bound", title=title)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: run `pip install matplotlib`.") from error
    return plt.subplots(layout="constrained")[1]


def _history(sol: Solution) -> History:
    if sol.history is None:
        raise ValueError("sol has no history. Solve with history=True.")
    return sol.history


def _single(sol: Solution) -> Solution:
    if np.ndim(sol.status):
        raise ValueError("sol is a batch. Pick one with jax.tree.map(lambda a: a[i], sol).")
    return sol


def _plane(points: PyTree, name: str) -> np.ndarray:
    flat = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(points)])
    if flat.shape[1] != 2:
        raise ValueError(f"This plot is for two variables, but {name} has {flat.shape[1]}.")
    return flat
