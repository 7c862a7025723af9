"""Local evidence of a conflict, from solves with some of the constraints dropped.

The flags that drop them are data, so all these solves share one compilation.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.explanation.budget import Budget
from nlsfp_jax.explanation.deletion import irreducible
from nlsfp_jax.explanation.diagnosis import Diagnosis
from nlsfp_jax.frontend.inputs import Options
from nlsfp_jax.frontend.run import solve_spec
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.sets.base import ConvexSet, Projector
from nlsfp_jax.sets.boxes import box
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import Status
from nlsfp_jax.tracing.layout import Layout, freeze

# The weight of an output that is being relaxed. It then gives way, but no further than it must.
_YIELDING = 1e-3


class _Subset(ConvexSet):
    """The constraints of `whole` on the entries that are `kept`."""

    _parameters = ("whole", "kept")
    whole: ConvexSet
    kept: Array

    def _bind(self, layout: Layout) -> Projector:
        S, kept = self.whole._bind(layout), self.kept
        lower, upper = S.bounds(jnp.zeros(layout.size, layout.dtype))
        bounds = box(jnp.where(kept, lower, -jnp.inf), jnp.where(kept, upper, jnp.inf), layout.size)
        if S.is_box:
            return bounds
        return Projector(
            project=lambda v: jnp.where(kept, S.project(v), v),
            blocks=S.blocks,
            limits=bounds.limits,
            free=~kept if S.free is None else ~kept | S.free,
        )


@dataclasses.dataclass
class Experiments:
    """`labels` has one for each entry of (x, y). `starts` begin with the most promising."""

    spec: Spec
    options: Options
    labels: np.ndarray
    starts: list[np.ndarray]
    budget: Budget

    def diagnose(self) -> Diagnosis | None:
        """None if no start came to a minimum of p, so that there is no evidence either way."""
        everything = np.unique(self.labels[self.labels >= 0])
        sol = self._best(everything, self.budget)
        if sol.success:
            return Diagnosis(x=self._flat_x(sol))
        if sol.status != Status.STATIONARY:
            return None
        self.starts.insert(0, self._flat_x(sol))
        weights = np.bincount(self.labels + 1, self._pressure(sol))[everything + 1]
        conflict, complete = self._conflict(everything[np.argsort(weights)], np.sort(weights) > 0)
        relaxed = everything[(weights > 0) & (everything >= self.spec.F.input.size)]
        order = np.argsort(weights[np.isin(everything, relaxed)])
        move, x = self._relaxation(everything, relaxed[order])
        return Diagnosis(conflict=conflict, irreducible=complete, relaxation=move, x=x)

    def _conflict(self, members: np.ndarray, pressed: np.ndarray) -> tuple[np.ndarray, bool]:
        budget, sure = self.budget.half(), True

        def test(subset: np.ndarray) -> np.ndarray | None:
            nonlocal sure
            sol = self._best(subset, budget)
            sure &= int(sol.status) in (Status.FEASIBLE, Status.STATIONARY)
            return subset if sol.status == Status.STATIONARY and budget.seconds else None

        if not pressed.all() and test(members[pressed]) is not None:
            members = members[pressed]
        members, finished = irreducible(members, test, budget, "reducing the conflict")
        return members, finished and bool(sure)

    def _relaxation(
        self, everything: np.ndarray, violated: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Drop as few of the `violated` as will do, and see how near to them the rest can come."""
        n = self.spec.F.input.size
        feasible = self._solve(np.setdiff1d(everything, violated), self.starts[0])
        if not feasible.success:
            return None, None

        def test(dropped: np.ndarray) -> np.ndarray | None:
            nonlocal feasible
            sol = self._best(np.setdiff1d(everything, dropped), self.budget)
            feasible = sol if sol.success else feasible
            return dropped if sol.success else None

        dropped = irreducible(violated, test, self.budget, "looking for a relaxation")[0]
        moved = np.isin(self.labels[n:], dropped)
        near = self._solve(everything, self._flat_x(feasible), np.where(moved, _YIELDING, 1))
        near = self._solve(np.setdiff1d(everything, dropped), self._flat_x(near))
        x = self._flat_x(near if near.success else feasible)
        residual = self._flat_y(self._solve(everything, x, max_steps=0).residual)
        return np.where(moved, residual, 0), x

    def _best(self, kept: np.ndarray, budget: Budget) -> Solution:
        """The first success among the starts, or else the lowest minimum of p."""
        failures = []
        for start in self.starts:
            sol = self._solve(kept, start)
            if sol.success:
                return sol
            failures.append(sol)
            if not budget.seconds:
                break
        best = min(failures, key=lambda sol: np.nan_to_num(sol.proximity, nan=np.inf))
        minima = [sol for sol in failures if sol.status == Status.STATIONARY]
        # A run that ended otherwise, and clearly lower, may have been on its way to a solution.
        rivals = [sol for sol in minima if sol.proximity <= 2 * best.proximity]
        return min(rivals, key=lambda sol: float(sol.proximity), default=best)

    def _solve(
        self, kept: np.ndarray, start: np.ndarray, weights: Any = 1, max_steps: int | None = None
    ) -> Solution:
        spec, F = self.spec, self.spec.F
        on_x, on_y = np.split(np.isin(self.labels, kept), [F.input.size])
        spec = dataclasses.replace(
            spec,
            C=_Subset._unflatten((), [spec.C, on_x]),
            Q=_Subset._unflatten((), [spec.Q, on_y]),
            weights=np.full(F.output.size, weights, F.input.dtype),
        )
        steps = self.options.max_steps if max_steps is None else max_steps
        options = dataclasses.replace(self.options, max_steps=steps, history=False, progress=False)
        return solve_spec(spec, F.input.unravel(start), options)

    def _pressure(self, sol: Solution) -> np.ndarray:
        """The multiplier of each entry of (x, y), as a share of the largest in its set."""
        violated = np.abs(self._flat_y(sol.residual))
        violated[violated <= self._flat_y(sol.tolerances)] = 0
        parts = (np.abs(self.spec.F.input.ravel(freeze(sol.blocked))), violated)
        return np.concatenate([part / (part.max() or 1) for part in parts])

    def _flat_x(self, sol: Solution) -> np.ndarray:
        return np.array(self.spec.F.input.ravel(freeze(sol.x)))

    def _flat_y(self, tree: object) -> np.ndarray:
        return np.array(self.spec.F.output.ravel(freeze(tree)))
