"""Chooses between a proof and local evidence, and puts what is found into the user's terms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.explanation import proof
from nlsfp_jax.explanation.budget import Budget
from nlsfp_jax.explanation.diagnosis import Diagnosis, constraint_labels
from nlsfp_jax.explanation.local import Experiments
from nlsfp_jax.explanation.relaxation import relax
from nlsfp_jax.explanation.result import Explanation, details
from nlsfp_jax.explanation.system import System, TooLarge
from nlsfp_jax.frontend.inputs import Options
from nlsfp_jax.names import flat
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Solution
from nlsfp_jax.status import Status
from nlsfp_jax.tracing.layout import freeze, thaw


def analyse(
    spec: Spec, sol: Solution, starts: Callable[[], list[PyTree]], options: Options, budget: Budget
) -> Explanation:
    """`sol` is a solve that failed. `starts` draws those for local evidence."""
    problem, status = spec.problem(), Status(int(sol.status))
    x, labels = np.asarray(spec.F.input.ravel(freeze(sol.x))), constraint_labels(problem)
    obstacle, found = _obstacle(problem), None
    if not obstacle and np.isfinite(float(sol.violation)):
        try:
            found = _by_proof(spec, problem, sol, labels, budget)
            obstacle = "no certificate could be checked to rounding in the time allowed"
        except TooLarge:
            obstacle = "F is too large to hold as a matrix"
    if found is None:
        # A convex problem has no other minimum for other starts to find.
        others = [] if problem.is_convex else [np.asarray(spec.F.input.ravel(s)) for s in starts()]
        found = Experiments(spec, options, labels, [x, *others], budget).diagnose()
    if found is None:
        lines = [str(sol), "No start came to a minimum of p, so no conflict can be named."]
        return Explanation(sol, _text="\n".join(lines))

    def in_y(values: np.ndarray | None) -> Any:
        return None if values is None else thaw(spec.F.output.arrange(values))

    point = None if found.x is None else thaw(spec.F.input.unravel(found.x))
    if found.conflict is None:
        text = f"The solve ended {status.name}, but no conflict was found. Solve again from `x`."
        return Explanation(sol, x=point, _text=text)
    heading = "Proven infeasible: no x in C has F(x) in Q."
    if found.certificate is None:
        heading = (
            "No feasible point was found. What follows is local evidence, and no proof, because "
            f"{obstacle or 'F is not finite at the start'}."
        )
    on_x, on_y = np.split(np.isin(labels, found.conflict), [problem.n])
    return Explanation(
        solution=sol,
        proven=found.certificate is not None,
        certificate=in_y(found.certificate),
        conflict={"x": thaw(spec.F.input.arrange(on_x)), "y": in_y(on_y)},
        relaxation=in_y(None if found.relaxation is None else found.relaxation.astype(x.dtype)),
        x=point,
        _text="\n".join([heading, *details(spec, problem, labels, found)]),
    )


def _obstacle(problem: Problem) -> str:
    """Why there can be no proof, if that is so."""
    if not problem.is_affine:
        return "F is not known to be affine"
    for name, S in (("C", problem.C), ("Q", problem.Q)):
        if S.pieces is None:
            return f"{name} holds a set with no support function, such as Projection or DoseVolume"
    return ""


def _by_proof(
    spec: Spec, problem: Problem, sol: Solution, labels: np.ndarray, budget: Budget
) -> Diagnosis | None:
    x = np.asarray(spec.F.input.ravel(freeze(sol.x)))
    system = System.at(spec, problem, x)
    if not (np.isfinite(system.form.h).all() and np.isfinite(system.form.G.data).all()):
        return None

    def moved(s: np.ndarray) -> np.ndarray:
        return np.asarray(problem.C.project((x + s).astype(x.dtype)))

    violated = flat(freeze(sol.residual)) != 0
    attempt = proof.search(system, labels[np.r_[np.ones(problem.n, bool), violated]], budget.half())
    if attempt.z is None:
        return None if attempt.s is None else Diagnosis(x=moved(attempt.s))
    move, s = relax(system, budget.half()) or (None, None)
    z, conflict, irreducible = proof.smallest(
        system, attempt.z, np.bincount(labels + 1)[1:], budget
    )
    certificate = -z @ system.to_y
    return Diagnosis(
        certificate=certificate / (np.abs(certificate).max() or 1),
        conflict=conflict,
        irreducible=irreducible,
        relaxation=move,
        x=None if s is None else moved(s),
    )
