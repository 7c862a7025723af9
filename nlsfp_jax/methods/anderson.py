"""Anderson's acceleration of x ← x + βF(x), in Walker and Ni's form, with a safeguard."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.checks import check_count, suggests_keywords
from nlsfp_jax.engine import opening
from nlsfp_jax.engine.stepper import Acceptance, Method, Opening, Proposal, Traits, Trial
from nlsfp_jax.linalg.dense import solve_small_definite
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, norm
from nlsfp_jax.problems.problem import Iterate, Problem

# A step may raise p to this many times its least value. A contraction can do that for a while.
_UPHILL = 10.0
_FEEBLE = 0.1  # A plain step that changes F by less than this share shows β to be too small.
_MOST_GROWTH, _CUT = 1e3, 0.25  # of β: after such a step, and at least after one that is rejected
_REGULARISATION = 100  # times eps, for differences that are nearly dependent


@suggests_keywords
@dataclasses.dataclass(frozen=True)
class Anderson(Method):
    """For fixed points z = g(z), written as F(z) = g(z) − z. Each step evaluates F once.

    No Jacobian of over 16 unknowns is formed, by the steps, the verdict or the derivative. Entry i
    of F must belong to entry i of x, and Q must be a point. Success means what it does for the
    default. A failure is STALLED or MAX_STEPS, which says nothing about the problem. Where
    steps along F alone do as well, it takes those, unless a `history` is asked for.

    Args:
        memory: How many past steps each new one combines.

    Examples:
        >>> sol = solve(lambda z: jnp.cos(z) - z, 0.0, method=Anderson())
        >>> round(float(sol.x), 4)
        0.7391
    """

    memory: int = 5
    _is_brief = True
    _iterates = True

    def __post_init__(self) -> None:
        check_count(self.memory, "memory", least=1)

    def _bind(self, problem: Problem) -> "_Mixing":
        if problem.m != problem.n:
            raise ValueError(
                f"method=Anderson() needs an output of F for each unknown, but there are "
                f"{problem.m} and {problem.n}. Leave method unset."
            )
        if not problem.Q.is_point:
            raise ValueError("method=Anderson() needs a Point for Q. Leave method unset.")
        return _Mixing(problem, min(self.memory, problem.n))

    def _open(self, problem: Problem, start: Iterate, max_steps: Array, needed: Array) -> Opening:
        self._bind(problem)  # It refuses a problem that is no fixed point.
        return opening.run(problem, start, max_steps, 1.0, needed)


class _Memory(NamedTuple):
    """The last steps, newest first, scaled so that each changed r by a unit vector."""

    steps: Array
    changes: Array
    gram: Array  # of the changes
    mixing: Array  # β
    least: Array  # p in this run


@dataclasses.dataclass(frozen=True)
class _Mixing:
    problem: Problem
    depth: int
    traits = Traits(persists=False, escapes=False, gradients=False)

    def init(self, x: Array) -> _Memory:
        zeros, zero = jnp.zeros((self.depth, x.size), x.dtype), jnp.zeros((), x.dtype)
        return _Memory(zeros, zeros, jnp.zeros((self.depth,) * 2, x.dtype), zero, zero)

    def evaluate(self, x: Array) -> tuple[Iterate, Any]:
        y = self.problem.native(x)
        r, zeros = self.problem.Q.residual(y), jnp.zeros_like(x)
        return Iterate(x=x, y=y, r=r, p=self.problem.merit(r), g=zeros, size=zeros), None

    def judge(self, memory: _Memory, trial: Trial) -> Acceptance:
        """A rejected step clears the memory, so that a plain step follows."""
        at, new, fresh = trial.at, trial.new, trial.fresh
        accepted = fresh | (new.p <= _UPHILL * memory.least)
        step, change = new.x - at.x, new.r - at.r
        size, kept = norm(change), accepted & ~fresh

        # A plain step that does badly shows the sign and the size that β should have.
        plain, was = ~jnp.any(memory.changes[0] != 0), jnp.abs(memory.mixing)
        poor = ~(new.p < at.p) | (size < _FEEBLE * norm(at.r))
        lean = step @ change
        sign = jnp.where(jnp.abs(lean) > 0, -jnp.sign(lean), jnp.sign(memory.mixing))
        mixing = jnp.fmin(norm(step) / size, was * _MOST_GROWTH)
        mixing = jnp.where(accepted | (mixing < _CUT * was) & (mixing > 0), mixing, _CUT * was)
        kept &= ~(plain & (mixing == was * _MOST_GROWTH))
        mixing = jnp.where(plain & poor, sign * mixing, memory.mixing)

        def pushed(rows: Array, row: Array) -> Array:
            return jnp.where(kept, jnp.concatenate([(row * divide(1, size))[None], rows[:-1]]), 0)

        changes = pushed(memory.changes, change)
        overlaps = jnp.sum(changes * changes[:1], axis=1)
        older = jnp.where(kept, memory.gram[:-1, :-1], 0)
        memory = _Memory(
            steps=pushed(memory.steps, step),
            changes=changes,
            gram=jnp.vstack([overlaps, jnp.hstack([overlaps[1:, None], older])]),
            mixing=jnp.where(fresh, 1, mixing),
            least=jnp.where(fresh, new.p, jnp.fmin(new.p, memory.least)),
        )
        return Acceptance(accepted, memory)

    def propose(self, memory: _Memory, at: Iterate, active: Array) -> Proposal:
        # Sums of products are quicker in lanes than so many tiny matrix products.
        gram = memory.gram + _REGULARISATION * epsilon(at.r) * identity(memory.gram[0])
        shares = solve_small_definite(gram, jnp.sum(memory.changes * at.r[None], axis=1))
        past = shares[:, None] * (memory.mixing * memory.changes + memory.steps)
        step = memory.mixing * at.r - sum(past)
        x = self.problem.C.project(at.x + step)
        return Proposal(
            x=x, exhausted=jnp.all(x == at.x), decrease=at.p, evaluations=0, memory=memory, notes={}
        )
