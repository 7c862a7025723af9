"""From an accepted point to the next step of SQP. `compute` lists the stages."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select
from nlsfp_jax.linalg.numerics import divide, largest, norm, share_of_digits, tiny
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.sqp import choice, conic, dual, interior, optimality, subproblem
from nlsfp_jax.sqp.funnel import Prediction
from nlsfp_jax.sqp.optimality import Optimality
from nlsfp_jax.sqp.scaling import Evaluation, ScaledModel, scaled_model
from nlsfp_jax.sqp.subproblem import QP, Iteration, QPSolution, ShiftedSet

# The first penalty, relative to the curvature, is 1/eps to these powers: for boxes, whose
# residuals are exact; and for other sets, or conjugate gradients, which it must not swamp.
_FIRST_PENALTY, _GENTLE_PENALTY, _MOST_PENALTY = 0.42, 0.28, 0.7
# C's penalty over Q's, so that the outputs give way in a conflict. It falls with the precision, or
# a bound's multiplier, its penalty times a distance, would lose even its sign to rounding.
_HARDER_BOUNDS = 1e3
_MET = 0.1  # A step that leaves over this share of the linearised violation needs more penalty.
# It then rises by the first factor. It is set back once a row of J has changed by the second: left
# high after an early conflict, it would hide the sign of a bound's multiplier from then on.
_RAISE, _OTHER_ROWS = 10.0, 2.0
# The first damping keeps a step down a plain slope within this times |x|. A longer one throws many
# variables onto their bounds, where they often stay, in a poor local minimum.
_FIRST_STEP = 2.0
_RELAX = 10.0  # The damping falls by this after a full step,
_SHORT = 0.3  # and rises after one that the line search cut below this share.
_FAILED = 1e-2  # After a conic step that was cut to this share, a small problem waits again.
_LEAST_DAMPING = 1e-3  # times the rounding error of the penalised Hessian
# At a minimum Jᵀλ is as large as the objective's gradient. Multipliers that make it over this many
# times larger come from the damping. They would inflate H, call for a larger damping, and run away.
_MOST_PULL = 10.0  # At 3, optimal power flow takes twice the steps.
_CALM = 8.0  # ulps of the Hessian: the least damping where no penalty adds to its rounding error
_SADDLE = 1e-4  # Negative curvature below this share of the typical one is rounding.


class Regularisation(NamedTuple):
    """What keeps the QP well posed. It adapts from step to step."""

    damping: Array  # added to the Hessian. Like a trust region, it limits the step.
    along: Array  # the curvature along the last step, with what was added for convexity
    penalty_ratio: Array  # the penalty on the constraints, relative to the typical curvature
    rows: Array  # the norms of the rows of J when it was last raised
    convexity: Array  # what made the last QP convex in the end, and at most, relative to the same


class Direction(NamedTuple):
    """The step from the last accepted point, and what is known at that point."""

    step: Array
    image: Array  # of the step under J
    duals: Array  # the QP's multipliers of C, and then of Q
    pull: Array  # their part of the Lagrangian's gradient, in the user's units
    prediction: Prediction
    optimality: Optimality
    saddle: Array  # whether the QP had to be made convex
    feasible: Array
    restoring: Array  # whether the step minimises p, and not the objective
    weights: Array  # of the outputs in that p
    regularisation: Regularisation
    first_gradient: Array  # the size of the gradient when the run began
    final: Array  # whether the step ends as near to a minimum as its solver can come
    wait: Array  # steps until a final one may be sought
    pending: Iteration | None  # in a pool. While it is running, the rest means nothing.

    @classmethod
    def none(cls, nlp: NLP, x: Array) -> "Direction":
        zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.bool_(False)
        m = nlp.problem.m
        blank = QPSolution(zeros, jnp.zeros(x.size + m, x.dtype), zero)
        return cls(
            step=zeros,
            image=jnp.zeros(m, x.dtype),
            duals=blank.duals,
            pull=zeros,
            prediction=Prediction(zero, zero, zero),
            optimality=Optimality(
                multipliers=jnp.zeros(m, x.dtype),
                blocked=zeros,
                residual=zero + jnp.inf,
                error=zero + jnp.inf,
            ),
            saddle=no,
            feasible=no,
            restoring=no,
            weights=jnp.ones(m, x.dtype),
            regularisation=Regularisation(
                zero, zero, zero, jnp.zeros(m, x.dtype), jnp.zeros(2, x.dtype)
            ),
            first_gradient=zero,
            final=no,
            wait=count(choice.first_wait(nlp)),
            pending=Iteration.of(blank, no) if nlp.is_pooled else None,
        )


class Arrival(NamedTuple):
    """How the run came to the point."""

    restoring: Array
    anew: Array  # whether the last step tells nothing about the next
    length: Array  # the share of the last step that was taken
    feasible: Array


def compute(nlp: NLP, at: Iterate, values: Evaluation, last: Direction, how: Arrival) -> Direction:
    problem, restoring = nlp.problem, how.restoring
    model = scaled_model(
        nlp, at, values, restoring, lambda units: _estimates(at, values, last, restoring, units)
    )
    damping, typical = _damping(nlp, model, last.regularisation, last.weights, how)
    first_gradient = jnp.where(how.anew, model.incline * model.extent, last.first_gradient)
    near = optimality.measure(nlp, at, model, (typical, first_gradient), restoring)
    arrived = last.final & ~how.anew & (how.length == 1)
    near = near._replace(error=jnp.where(arrived, 0, near.error))
    if problem.Q.blocks:  # Projecting the solver's own multipliers would lose the smallest.
        own = arrived & (problem.Q.block_max(jnp.abs(near.multipliers)) > 0)
        near = near._replace(multipliers=jnp.where(own, model.multipliers, near.multipliers))
    how = how._replace(feasible=how.feasible | arrived)

    # At a point that looks optimal, the QP is only factorised, to tell a minimum from a saddle.
    probing = (near.error <= 1) & (how.feasible | restoring)
    penalty_ratio = jnp.maximum(last.regularisation.penalty_ratio, _first_penalty(nlp))
    curvatures = (
        jnp.where(probing, 0, damping),
        penalty_ratio,
        typical,
        last.regularisation.convexity,
    )
    qp = _qp(nlp, at, model, near, restoring, last.weights, curvatures)
    request = _Request(
        needed=~arrived | last.saddle,
        probing=probing,
        restoring=restoring,
        convex=~last.saddle,
        may_finish=last.wait <= 0,
    )
    solution, final, end = _solve(nlp, qp, request, last.pending)
    s = solution.s + solution.duals[: problem.n] / qp.penalty[: problem.n]
    step = problem.C.project(at.x + model.units * s) - at.x

    s = step / model.units
    image = model.derivatives.push(s)
    unmet, conflicting = _linearised_violation(nlp, at, model, qp, image, how)
    final &= ~unmet
    failed = (last.wait < 0) & (how.length < _FAILED) & ~how.anew
    wait = jnp.where(failed, choice.first_wait(nlp), last.wait - 1)
    hs = model.derivatives.hvp(s)
    harder = jnp.minimum(_RAISE * penalty_ratio, problem.eps**-_MOST_PENALTY)
    kept = jnp.where(_differ(values.rows, last.regularisation.rows), 0, penalty_ratio)
    return Direction(
        step=step,
        image=image,
        duals=jnp.where(conflicting, 0, solution.duals),
        pull=(model.g + hs + (qp.damping + solution.extra) * s) / model.units,
        prediction=Prediction(
            decrease=-model.slope @ s,
            noise=_noise(nlp, at, values, model, restoring, last.weights),
            typical=typical,
        ),
        optimality=near,
        saddle=solution.extra > _SADDLE * typical,
        feasible=how.feasible,
        restoring=restoring,
        weights=last.weights,
        regularisation=Regularisation(
            damping=damping,
            along=divide(jnp.abs(s @ hs), s @ s) + solution.extra,
            penalty_ratio=jnp.where(unmet, harder, kept),
            rows=jnp.where(unmet, values.rows, last.regularisation.rows),
            convexity=jnp.stack([solution.extra, jnp.maximum(solution.extra, end.peak)]) / typical,
        ),
        first_gradient=first_gradient,
        final=final,
        wait=jnp.where(arrived, choice.next_wait(nlp), wait),
        pending=last.pending and end,
    )


def _estimates(
    at: Iterate, values: Evaluation, last: Direction, restoring: Array, units: Array
) -> Array:
    """The multipliers for the Hessian. x may have had other `units` at the last step."""
    share = largest(units * values.slope) / largest(units * last.pull)
    credible = jnp.where(last.final, 1, jnp.fmin(_MOST_PULL * share, 1))
    previous = jnp.where(last.restoring, 0, credible * last.duals[at.x.size :])
    return jnp.where(restoring, last.weights**2 * at.r, previous)


def _damping(
    nlp: NLP, model: ScaledModel, last: Regularisation, weights: Array, how: Arrival
) -> tuple[Array, Array]:
    """The damping, and the typical curvature of the QP, against which its penalties are set."""
    raised = jnp.maximum(last.damping, last.along / 2) / jnp.sqrt(how.length)
    damping = jnp.where(how.length < _SHORT, raised, last.damping / (_RELAX * how.length**2))
    if nlp.target is None:
        first = model.incline / _FIRST_STEP
    else:  # A projection is strongly convex.
        first = jnp.where(how.restoring, model.incline, 0)
    damping = jnp.where(how.anew, first, damping)
    steepest = jnp.max(weights * model.derivatives.rows)
    least = jnp.where(how.restoring, steepest**2, model.incline)
    typical = jnp.maximum(jnp.maximum(model.derivatives.size, damping), least)
    return damping, jnp.where(typical > tiny(typical) ** 0.5, typical, 1)


def _differ(rows: Array, others: Array) -> Array:
    return jnp.any(jnp.maximum(rows, others) / _OTHER_ROWS > jnp.minimum(rows, others))


def _first_penalty(nlp: NLP) -> float:
    exact = nlp.problem.has_boxes and nlp.algebra != "matrix-free"
    return nlp.problem.eps ** -(_FIRST_PENALTY if exact else _GENTLE_PENALTY)


def _qp(
    nlp: NLP,
    at: Iterate,
    model: ScaledModel,
    near: Optimality,
    restoring: Array,
    weights: Array,
    curvatures: tuple[Array, ...],
) -> QP:
    """`weights` are those of p. `curvatures` is the damping, the penalty ratio, the typical one,
    and the shares of that which the last QP needed for convexity.
    """
    problem, (damping, penalty_ratio, typical, convexity) = nlp.problem, curvatures
    # The penalties set the rounding error. While restoring only C has one, and that of a box adds
    # to the diagonal alone, which rounds nothing else.
    share = jnp.where(restoring & problem.C.is_box, _CALM, _LEAST_DAMPING * penalty_ratio)
    if nlp.is_interior:  # The host restores feasibility with no penalty at all.
        share = jnp.where(restoring, _LEAST_DAMPING, share)
    over_q = _HARDER_BOUNDS ** share_of_digits(at.x) if problem.C.is_box else 1
    on_x = jnp.full(problem.n, penalty_ratio * typical * over_q)
    on_y = jnp.where(
        restoring, weights**2, divide(penalty_ratio * typical, model.derivatives.rows**2)
    )
    duals = [near.blocked * model.units, jnp.where(restoring, 0, model.multipliers)]
    return QP(
        derivatives=model.derivatives,
        g=model.g,
        damping=damping + share * problem.eps * typical,
        sets=(
            ShiftedSet(problem.C, at.x, model.units),
            ShiftedSet(problem.Q, problem.Q.mask_free(at.y)),
        ),
        penalty=jnp.concatenate([on_x, on_y]),
        duals=jnp.concatenate(duals),
        penalty_ratio=penalty_ratio,
        typical=typical,
        extent=model.extent,
        expected=convexity * typical,
    )


class _Request(NamedTuple):
    """What is asked of the solvers of the QP."""

    needed: Array
    probing: Array
    restoring: Array
    convex: Array  # whether the last QP was
    may_finish: Array  # whether `Direction.wait` is over


def _solve(
    nlp: NLP, qp: QP, request: _Request, pending: Iteration | None
) -> tuple[QPSolution, Array, Iteration]:
    """The step of the first solver that suits the QP and succeeds, and whether it is final."""
    solution, needed, final = QPSolution.none(qp), request.needed, jnp.bool_(False)
    if choice.suits_dual(nlp):
        new, found = dual.solve(
            qp, needed & request.may_finish & ~request.probing & ~request.restoring
        )
        solution, needed, final = select(found, new, solution), needed & ~found, found
    if choice.suits_conic(nlp):
        wanted = needed & request.may_finish
        wanted &= ~request.probing | (request.convex & choice.relies_on_conic(nlp))
        new, found, last = conic.solve(nlp, qp, request.restoring, wanted)
        solution, needed, final = select(found, new, solution), needed & ~found, final | last
    if nlp.is_interior:
        structure = nlp.problem.sparsity if nlp.algebra == "sparse" else None
        new, found, last = interior.solve(structure, qp, needed)
        solution, needed = select(found, new, solution), needed & ~found
        final |= last & request.may_finish & ~request.restoring & ~request.probing
    if choice.is_solved_by_one_qp(nlp):
        final = needed & request.may_finish & ~request.restoring & ~request.probing
    end = subproblem.solve(qp, needed, request.probing, pending)
    return select(needed, end.result, solution), final, end


def _linearised_violation(
    nlp: NLP, at: Iterate, model: ScaledModel, qp: QP, image: Array, how: Arrival
) -> tuple[Array, Array]:
    """Whether the step leaves much of it, and whether so much that the constraints conflict.

    In a conflict the multipliers only grow, and would wreck the next Hessian.
    """
    weights = divide(1, model.derivatives.rows)
    left = norm(weights * qp.sets[1].residual(image))
    unmet = (left > _MET * norm(weights * at.r)) & ~how.feasible & ~how.restoring
    return unmet, unmet & (left > nlp.problem.eps**0.25 * model.extent)


def _noise(
    nlp: NLP, at: Iterate, values: Evaluation, model: ScaledModel, restoring: Array, weights: Array
) -> Array:
    """The rounding error of the objective, or while restoring, of p with these weights."""
    problem = nlp.problem.reweighted(weights)
    of_p = problem.noise(at._replace(p=problem.merit(at.r), g=model.slope / model.units))
    terms = jnp.abs(values.objective) + jnp.abs(values.slope) @ jnp.abs(at.x)
    return jnp.where(restoring, of_p, 16 * problem.eps * terms)
