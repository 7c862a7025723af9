"""SciPy and IPOPT on a CUTEst problem, with exact jitted derivatives.

Each peer returns its answer and its count of evaluations of F. The least-squares peers
are stopped at the first point within the tolerance, so none pays for digits that the
benchmark does not ask for.
"""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize
from cutest_problems import MAX_STEPS, TOL, Problem


class Compiled:
    """F, the objective and their derivatives, compiled once and shared by the peers."""

    def __init__(self, problem: Problem, objective: Callable = lambda x: 0.0) -> None:
        self.f, self.g = jax.jit(objective), jax.jit(jax.grad(objective))
        self.F = jax.jit(problem.F)
        self.J = jax.jit(jax.jacfwd(problem.F))
        self.H = jax.jit(jax.hessian(lambda x, w, share: w @ problem.F(x) + share * objective(x)))


class _Feasible(Exception):
    """Ends a peer's run at a point within the tolerance."""


class _Residual:
    """y - P_Q(y) over the variables that are not fixed, which TRF cannot take."""

    def __init__(self, problem: Problem, compiled: Compiled) -> None:
        self.problem, self.compiled = problem, compiled
        self.free = problem.lower < problem.upper
        self.start = problem.x0[self.free]
        self.bounds = scipy.optimize.Bounds(problem.lower[self.free], problem.upper[self.free])
        self.equality = problem.ceiling == 0
        self.x = problem.x0.copy()
        self.evaluations = 0

    def value(self, z: np.ndarray) -> np.ndarray:
        self.x[self.free] = z
        self.evaluations += 1
        self.r = self.problem.residual(np.asarray(self.compiled.F(self.x)))
        if np.max(np.abs(self.r)) <= TOL:
            raise _Feasible
        return self.r

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """The Jacobian at the point of the last `value`, which is where SciPy asks for it."""
        J = np.asarray(self.compiled.J(self.x))[:, self.free]
        return np.where((self.equality | (self.r != 0))[:, None], J, 0.0)

    def run(self, solver: Callable[[], scipy.optimize.OptimizeResult]) -> tuple[np.ndarray, int]:
        with contextlib.suppress(_Feasible, ValueError, np.linalg.LinAlgError):
            self.x[self.free] = solver().x
        return self.x, self.evaluations


def trf(problem: Problem, compiled: Compiled, x_scale: float | str = 1.0) -> tuple[np.ndarray, int]:
    r = _Residual(problem, compiled)
    options = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": MAX_STEPS}
    return r.run(
        lambda: scipy.optimize.least_squares(
            r.value, r.start, r.jacobian, r.bounds, x_scale=x_scale, **options
        )
    )


def trf_scaled(problem: Problem, compiled: Compiled) -> tuple[np.ndarray, int]:
    return trf(problem, compiled, "jac")


def lbfgsb(problem: Problem, compiled: Compiled) -> tuple[np.ndarray, int]:
    r = _Residual(problem, compiled)

    def p(z: np.ndarray) -> tuple[float, np.ndarray]:
        value = r.value(z)
        return 0.5 * value @ value, value @ r.jacobian(z)

    options = {"ftol": 0.0, "gtol": 0.0, "maxiter": MAX_STEPS, "maxcor": 30}
    return r.run(
        lambda: scipy.optimize.minimize(
            p, r.start, jac=True, method="L-BFGS-B", bounds=r.bounds, options=options
        )
    )


def slsqp(problem: Problem, compiled: Compiled) -> tuple[np.ndarray, int]:
    equality = problem.ceiling == 0
    if equality.sum() > problem.x0.size:  # SciPy's SLSQP corrupts the heap on these
        return problem.x0, 0
    constraints = [
        {
            "type": kind,
            "fun": lambda x, rows=rows: np.asarray(compiled.F(x))[rows],
            "jac": lambda x, rows=rows: np.asarray(compiled.J(x))[rows],
        }
        for kind, rows in (("eq", equality), ("ineq", ~equality))
        if rows.any()
    ]
    result = scipy.optimize.minimize(
        lambda x: float(compiled.f(x)),
        problem.x0,
        jac=lambda x: np.array(compiled.g(x)),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options={"maxiter": MAX_STEPS, "ftol": 1e-10},
    )
    return result.x, result.nfev


def ipopt(problem: Problem, compiled: Compiled) -> tuple[np.ndarray, int]:
    import ipyopt

    n, m = problem.x0.size, problem.ceiling.size
    triangle = np.tril_indices(n)
    evaluations = 0

    def constraints(x: np.ndarray, out: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        return _fill(out, compiled.F(x))

    solver = ipyopt.Problem(
        n,
        problem.lower.copy(),
        problem.upper.copy(),
        m,
        np.zeros(m),
        problem.ceiling.copy(),
        tuple(np.indices((m, n)).reshape(2, -1)),
        triangle,
        lambda x: float(compiled.f(x)),
        lambda x, out: _fill(out, compiled.g(x)),
        constraints,
        lambda x, out: _fill(out, np.ravel(compiled.J(x))),
        lambda x, w, share, out: _fill(out, np.asarray(compiled.H(x, w, share))[triangle]),
        ipopt_options={
            "print_level": 0,
            "sb": "yes",
            "max_iter": MAX_STEPS,
            "constr_viol_tol": TOL / 10,
            "bound_relax_factor": 0.0,
            "check_derivatives_for_naninf": "yes",
        },
    )
    return solver.solve(problem.x0.copy())[0], evaluations


def _fill(out: np.ndarray, value: object) -> np.ndarray:
    out[()] = value
    return out


PEERS = {
    "SciPy TRF": trf,
    "SciPy TRF, scaled": trf_scaled,
    "L-BFGS-B": lbfgsb,
    "IPOPT": ipopt,
    "SLSQP": slsqp,
}
