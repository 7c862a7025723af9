"""`ProjectedNewton`: the default's loop without its jumps and retries."""

import dataclasses

from nlsfp_jax.engine.stepper import Method, Traits
from nlsfp_jax.methods.damped import Damped
from nlsfp_jax.problems.problem import Problem


@dataclasses.dataclass(frozen=True)
class ProjectedNewton(Method):
    """The default's steps, without its jumps and retries: quicker to compile, and to give up.

    Success means what it does for the default. With more outputs than unknowns, a minimum of p ends
    as STATIONARY. Any other failure is STALLED, which says nothing about the problem. C and Q must
    be boxes, and the Jacobian is dense.

    Examples:
        >>> sol = solve(lambda x: x**2 - 2, 1.0, method=ProjectedNewton())
        >>> round(float(sol.x), 4)
        1.4142
    """

    _is_brief = True

    def _bind(self, problem: Problem) -> Damped:
        for name, S in {"C": problem.C, "Q": problem.Q}.items():
            if not S.is_box:
                raise ValueError(
                    f"method=ProjectedNewton() needs boxes, but {name} holds another set. "
                    "Leave method unset."
                )
        traits = Traits(persists=False, brisk=True, escapes=False, quick=True, sizes=True)
        return Damped(problem, traits)

    def _algebra(self, problem: Problem) -> str:
        return "dense"
