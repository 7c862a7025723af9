"""From an accepted point to the next step: scales, the test of optimality, and the subproblem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select
from nlsfp_jax.linalg.numerics import divide, largest, norm, tiny
from nlsfp_jax.problems import kkt
from nlsfp_jax.problems.nlp import Curvature, Task
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.sqp import interior, optimality, subproblem
from nlsfp_jax.sqp.funnel import Promise
from nlsfp_jax.sqp.subproblem import Quadratic, Wall

# The first penalty, relative to the curvature, is 1/eps to these powers: for boxes, whose
# residuals are exact; and for other sets, or conjugate gradients, which it must not swamp.
_FIRST_STIFFNESS, _GENTLE_STIFFNESS, _MOST_STIFFNESS = 0.42, 0.28, 0.7
_HARDER_BOUNDS = 1e3  # than the outputs, so that it is those that give way in a conflict
_MET = 0.1  # A step that leaves more than this share of the linearised violation calls for more.
_FIRST_REACH = 10.0  # The first ridge keeps a step down a plain slope within this times |x|.
_RELAX = 10.0  # the ridge's fall after a full step. It rises after one that was cut below
_SHORT = 0.3  # this share.
_LEAST_RIDGE = 1e-3  # times the rounding error of K
# At a minimum the constraints pull as hard as the objective. Multipliers that pull over this many
# times harder come from the ridge. They would bend H, call for a larger ridge, and run away.
_MOST_PULL = 10.0  # At 3, optimal power flow takes twice the steps.
_SADDLE = 1e-4  # Negative curvature below this share of the typical one is rounding.
_ORDINARY = (0.1, 10.0)  # Variables of these sizes keep their units.
_FORGET = 2.0  # The size of a variable falls by no more than this in a step.
_ALIKE = 10.0  # Units that the curvature would change by less than this are left as they are.


class Plan(NamedTuple):
    """What is known at the last accepted point, and the step from it."""

    step: Array
    forces: Array  # the multipliers of C and of Q that the step leads to
    pull: Array  # the size of their sum, as a force on x
    promise: Promise
    multipliers: Array  # at the point itself
    blocked: Array
    optimality: Array
    error: Array
    saddle: Array
    feasible: Array
    restoring: Array
    ridge: Array
    along: Array  # the curvature that would have made the step as long as it is
    stiffness: Array
    sizes: Array  # of the variables
    first: Array

    @classmethod
    def none(cls, x: Array, m: int) -> "Plan":
        zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.bool_(False)
        return cls._make([zero] * len(cls._fields))._replace(
            step=zeros,
            blocked=zeros,
            sizes=zeros,
            optimality=zero + jnp.inf,
            error=zero + jnp.inf,
            saddle=no,
            feasible=no,
            restoring=no,
            forces=jnp.zeros(x.size + m, x.dtype),
            promise=Promise(zero, zero, zero),
            multipliers=jnp.zeros(m, x.dtype),
        )


class Setting(NamedTuple):
    restoring: Array
    anew: Array  # whether the last step tells nothing about the next
    length: Array  # the share of the last step that was taken
    feasible: Array


def plan(task: Task, at: Iterate, derivatives: tuple, last: Plan, setting: Setting) -> Plan:
    """`derivatives` is the objective, its gradient, and Jᵀ if it is held."""
    problem, (objective, slope, Jt), restoring = task.problem, derivatives, setting.restoring
    n, eps = problem.n, problem.eps
    sizes = jnp.maximum(last.sizes / _FORGET, sizes_of(task, at.x, slope))
    units = problem.C.pool(divide(sizes, jnp.clip(sizes, *_ORDINARY)))
    share = jnp.where(restoring, 0, jnp.ones_like(at.p))
    credible = jnp.fmin(_MOST_PULL * largest(units * slope) / last.pull, 1)
    estimates = jnp.where(restoring, at.r, jnp.where(last.restoring, 0, credible * last.forces[n:]))
    curvature = Curvature.at(task, at, Jt, (share, estimates), units)

    if task.target is None:
        factors = _rescaling(task, at, curvature, share * units * slope, estimates, sizes / units)
        units, curvature = units * factors, curvature.rescaled(factors, problem.Q)

    g, reach = share * units * slope, largest(jnp.maximum(jnp.abs(at.x), sizes) / units)
    incline = largest(jnp.where(restoring, units * at.g, g)) / reach
    raised = jnp.maximum(last.ridge, last.along / 2) / jnp.sqrt(setting.length)
    ridge = jnp.where(setting.length < _SHORT, raised, last.ridge / (_RELAX * setting.length**2))
    first = incline / _FIRST_REACH if task.target is None else (1 - share) * incline
    ridge = jnp.where(setting.anew, first, ridge)
    unit = jnp.maximum(
        jnp.maximum(curvature.size, ridge),
        jnp.where(restoring, jnp.max(curvature.rows) ** 2, incline),
    )
    unit = jnp.where(unit > tiny(unit) ** 0.5, unit, 1)

    steepest = jnp.where(setting.anew, incline * reach, last.first)
    found = optimality.measure(
        task, at, curvature, (g, estimates), optimality.Scales(units, unit, steepest), restoring
    )
    probing = (found.error <= 1) & (setting.feasible | restoring)

    exact = problem.C.is_box and problem.Q.is_box and task.algebra != "matrix-free"
    stiffness = jnp.maximum(
        last.stiffness, eps ** -(_FIRST_STIFFNESS if exact else _GENTLE_STIFFNESS)
    )
    # The penalties set the rounding error of K, unless the host restores feasibility without them.
    least = _LEAST_RIDGE * eps * unit * jnp.where(restoring & task.is_interior, 1, stiffness)
    on_x = jnp.full(n, stiffness * unit * (_HARDER_BOUNDS if problem.C.is_box else 1))
    on_y = jnp.where(restoring, 1, divide(stiffness * unit, curvature.rows**2))
    q = Quadratic(
        curvature,
        g,
        jnp.where(probing, 0, ridge) + least,
        (Wall(problem.C, at.x, units), Wall(problem.Q, problem.Q.tame(at.y))),
        jnp.concatenate([on_x, on_y]),
        jnp.concatenate([found.blocked, share * estimates]),
        stiffness,
        unit,
    )
    answer = _solve(task, q, probing)
    step = problem.C.project(at.x + units * (answer.s + answer.forces[:n] / on_x)) - at.x

    s, weights = step / units, divide(1, curvature.rows)
    left = norm(weights * q.walls[1].residual(curvature.push(s)))
    unmet = (left > _MET * norm(weights * at.r)) & ~setting.feasible & ~restoring
    # Multipliers that only grow, because the linearised constraints conflict, would wreck H.
    wild = unmet & (left > eps**0.25 * reach)
    value = jnp.where(restoring, at.p, objective)
    bent = curvature.bend(s)
    noise = 16 * eps * (jnp.abs(value) + jnp.abs(g) @ jnp.abs(at.x / units))
    return Plan(
        step,
        jnp.where(wild, 0, answer.forces),
        largest(g + bent + (q.ridge + answer.extra) * s),
        Promise(
            -jnp.where(restoring, at.g, slope) @ step,
            jnp.where(restoring, problem.noise(at), noise),
            unit,
        ),
        found.multipliers,
        found.blocked / units,
        largest(found.residual / units),
        found.error,
        answer.extra > _SADDLE * unit,
        setting.feasible,
        restoring,
        ridge,
        divide(jnp.abs(s @ bent), s @ s) + answer.extra,
        jnp.where(unmet, jnp.minimum(10 * stiffness, eps**-_MOST_STIFFNESS), stiffness),
        sizes,
        steepest,
    )


def _rescaling(
    task: Task, at: Iterate, curvature: Curvature, g: Array, multipliers: Array, sizes: Array
) -> Array:
    """Factors on the units of x, so that a stiff variable does not set the ridge of the others."""
    C, ones = task.problem.C, jnp.ones_like(g)
    held = C.holds_back(at.x, -g - curvature.pull(multipliers))
    for start, stop in C.blocks:
        held = held.at[start:stop].set(True)
    # A slope counts as the curvature that would stop a variable within its own size. One that the
    # objective does not feel may have next to none, and keeps its units unless it is stiff.
    least = jnp.abs(g) / sizes
    least = jnp.where(least > 0, least, jnp.max(least))
    found = kkt.scales(task.problem, curvature, (held, curvature.rows > 0), ones, least)[0]
    free = ~held | ~C.bounded(g) | jnp.all(held)
    found /= jnp.exp(jnp.mean(jnp.log(found), where=free))
    factors = found / jnp.clip(found, 1 / _ALIKE, _ALIKE)
    return jnp.where(free, factors, jnp.minimum(factors, 1))


def sizes_of(task: Task, x: Array, slope: Array) -> Array:
    """A small variable has small units only if its bounds or the objective's slope say so."""
    if task.target is not None:
        return jnp.ones_like(x)
    lower, upper = task.problem.C.bounds(x)
    felt = divide(jnp.abs(slope) @ jnp.abs(x), jnp.abs(slope))
    least = jnp.minimum(
        jnp.where(felt > 0, jnp.minimum(felt, 1), 1), jnp.where(lower < upper, upper - lower, 1)
    )
    return jnp.maximum(jnp.abs(x), least)


def _solve(task: Task, q: Quadratic, probing: Array) -> subproblem.Answer:
    if not task.is_interior:
        return subproblem.solve(q, jnp.bool_(True), probing)
    answer, found = interior.solve(task.problem.sparsity if task.algebra == "sparse" else None, q)
    return select(found, answer, subproblem.solve(q, ~found, probing))
