"""`TrustRegion`: which stepper serves a problem."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.checks import suggests_keywords
from nlsfp_jax.engine import opening
from nlsfp_jax.engine.stepper import Method, Opening, Traits
from nlsfp_jax.linalg.dense import FEW_COLUMNS
from nlsfp_jax.methods.constants import Constants
from nlsfp_jax.methods.damped import Damped
from nlsfp_jax.methods.minimisation import Minimisation
from nlsfp_jax.models.choice import choose
from nlsfp_jax.problems.problem import Iterate, Problem

# An opening may take this many steps for each unknown, which cost less than a few Jacobians. It
# counts as one step, and only if it leaves less than this share of p.
_OPENING_STEPS, _OPENING_GAIN = 4, 1e-6


@suggests_keywords
@dataclasses.dataclass(frozen=True)
class TrustRegion(Constants, Method):
    """The projected-gradient trust-region method of Gibali, Küfer and Süss.

    Each step searches the arc P_C(x − t∇m) for sufficient decrease of a model m of p,
    improves that point within the radius, and adapts the radius to how well m predicted p.

    Args:
        model: "auto", "gauss_newton", "newton", "lbfgs", "linear" or "exact".
        mu1, mu2, mu3, nu1, nu2, nu3, nu4, nu5: The constants of Algorithm 3.1.
        eta1, eta2, gamma1, gamma2, gamma3: The constants of Algorithm 3.2.
        initial_radius: Δ₀. By default it follows the size of x0 and of the residual.
        passes: The most Newton passes that improve the Cauchy point; 0 keeps that point.
        scaling: Whether to stretch the trust region along variables with little effect.
        nonmonotone: Accept a step that beats the largest of this many recent values of p.
            0 or 1 gives the paper's test.
        escape: Whether to probe around a stationary point, in case it is a saddle.
        retry: Whether to rerun a failed solve from x0, with undamped and then with short steps.
        matrix_free: Whether Gauss-Newton uses products with J alone. By default, when J is large.
        preconditioner: `fn(x, v, *args)`, which approximates (JᵀJ)⁻¹v for matrix-free steps.
        sparsity: A matrix that is nonzero where J may be, to factorise with; or False, never to
            factorise sparsely. By default the pattern is found from F.

    Examples:
        >>> paper = TrustRegion("linear", scaling=False, nonmonotone=0, escape=False)
    """

    def _bind(self, problem: Problem) -> Damped | Minimisation:
        """Whoever sets a constant of the steps gets a radius that follows (3.11) exactly."""
        model = choose(self.model, problem, self.matrix_free, self.scaling)
        others = {"escape": True, "retry": True, "matrix_free": None, "sparsity": None}
        plain = dataclasses.replace(self, **others) == TrustRegion()  # type: ignore[arg-type]
        if not (plain and model.is_dense and problem.C.is_box and not problem.Q.blocks):
            return Minimisation(self, problem, model)
        traits = Traits(brisk=True, escapes=self.escape, retries=self.retry, quick=True, sizes=True)
        return Damped(problem, traits)

    def _open(
        self, problem: Problem, start: Iterate, max_steps: Array, needed: Array
    ) -> Opening | None:
        """An affine F gets none, so that its root stays the nearest if there are many."""
        square = problem.Q.is_point and problem.m == problem.n > FEW_COLUMNS
        special = problem.is_affine or problem.sparsity is not None or problem.split is not None
        if not square or special or self != TrustRegion():
            return None
        most = jnp.minimum(max_steps, _OPENING_STEPS * problem.n)
        found = opening.run(problem, start, most, _OPENING_GAIN, needed)
        if problem.tol is not None:  # It may be the answer.
            found = found._replace(at=found.at._replace(g=problem.evaluate(found.at.x).g))
        return found._replace(steps=jnp.minimum(found.steps, 1))

    def _algebra(self, problem: Problem) -> str:
        return choose(self.model, problem, self.matrix_free, self.scaling).algebra
