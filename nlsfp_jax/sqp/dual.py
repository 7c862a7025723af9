"""The projection onto C under linear rows, by semismooth Newton steps on their multipliers.

With s(λ) the step to P_C(z − Jᵀλ), C holds exactly, and only λ is unknown (Qi and Sun). It solves

    φ(λ) = Js − P_Q(Js + cλ) = 0,

for any c > 0. A step costs one projection and a few products with its Jacobian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select, when, while_loop
from nlsfp_jax.linalg.krylov import truncated_cg
from nlsfp_jax.linalg.numerics import epsilon, norm
from nlsfp_jax.sets.base import Map
from nlsfp_jax.sqp.subproblem import QP, QPSolution

_MOST_TRIALS, _MOST_PRODUCTS = 100, 200
_LOOSEST = 0.1  # Conjugate gradients leave this share of φ, or its square once that is small.
_DAMPING = 1e-2  # times the share of φ that remains. C's face may leave no room to move at all.
_ROUNDINGS, _ENOUGH = 4, 0.5  # It ends at these, or if it fails with φ below eps to this power.


class _State(NamedTuple):
    duals: Array  # in units where the rows have length 1
    s: Array
    misfit: Array  # φ
    step: Array
    length: Array
    trials: Array
    running: Array


def solve(qp: QP, needed: Array) -> tuple[QPSolution, Array]:
    """The step for H = I, and whether it was found."""
    (on_c, on_q), k, eps = qp.sets, qp.derivatives, epsilon(qp.g)
    rows = jnp.where(k.rows > 0, k.rows, 1)
    size = norm(qp.g) + norm(on_c.point) + norm(on_q.residual(0 * rows) / rows)

    def aim(duals: Array) -> Array:
        return -qp.g - k.pull(duals / rows)

    def newton(duals: Array, move: Array, misfit: Array) -> Array:
        across_c, across_q = on_c.normal(aim(duals)), on_q.normal(move)
        left = norm(misfit) / size

        def curvature(v: Array) -> Array:
            w = k.pull(v / rows)
            return k.push(w - across_c(w)) / rows + _DAMPING * left * v

        return _newton_step(curvature, across_q, misfit, jnp.clip(left, eps / left, _LOOSEST))

    def advance(state: _State) -> _State:
        duals = state.duals + state.length * state.step
        s = aim(duals) - on_c.residual(aim(duals))
        move = k.push(s) + rows * duals
        misfit = on_q.residual(move) / rows - duals
        # The dual function is concave, so it has risen if its slope along the step is still upward.
        rising = misfit @ state.step > 0
        accepted = (state.trials == 0) | rising | (norm(misfit) < norm(state.misfit))
        stalled = (norm(state.misfit) <= eps**_ENOUGH * size) & (
            2 * norm(misfit) > norm(state.misfit)
        )
        running = (
            (norm(misfit) > _ROUNDINGS * eps * size) & ~stalled & (state.trials < _MOST_TRIALS)
        )
        step = when(accepted & running, lambda _: newton(duals, move, misfit), state.step)
        moved = state._replace(
            duals=duals, s=s, misfit=misfit, step=step, length=jnp.ones_like(size)
        )
        state = select(accepted, moved, state._replace(length=state.length / 4))
        return state._replace(trials=state.trials + 1, running=running)

    zeros = jnp.zeros_like(rows)
    start = _State(
        duals=zeros,
        s=jnp.zeros_like(qp.g),
        misfit=zeros + jnp.inf,
        step=zeros,
        length=0 * size,
        trials=jnp.int32(0),
        running=needed,
    )
    end = while_loop(lambda state: state.running, advance, start)
    duals = jnp.concatenate([jnp.zeros_like(end.s), end.duals / rows])
    return QPSolution(end.s, duals, 0 * size), needed & (norm(end.misfit) <= eps**_ENOUGH * size)


def _newton_step(curvature: Map, across: Map, misfit: Array, rtol: Array) -> Array:
    """Solves (NM + I − N)d = φ for M = `curvature` and N = `across`, in a symmetric form."""
    along = misfit - across(misfit)

    def product(u: Array) -> Array:
        normal = across(u)
        return across(curvature(normal) + u - normal)

    b = across(misfit + along - curvature(along))
    found = truncated_cg(product, -b, offset=0 * b, radius=jnp.inf, rtol=rtol, limit=_MOST_PRODUCTS)
    return along + across(found.w)
