"""Projection onto {x : Gx ∈ K} from the projection onto K, by the method of multipliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, while_loop
from nlsfp_jax.linalg.krylov import truncated_cg
from nlsfp_jax.linalg.line import line_minimum
from nlsfp_jax.linalg.numerics import epsilon, identity, largest
from nlsfp_jax.sets.base import Map, Projector, nan_unless

_MOST_STEPS = 500
_MOST_UPDATES = 60
_LARGEST_DENSE = 200


class _State(NamedTuple):
    x: Array
    multipliers: Array
    penalty: Array
    gap: Array  # the infeasibility at the last update of the multipliers
    steps: Array
    updates: Array
    converged: Array


def project_preimage(z: Array, G: Map, K: Projector) -> tuple[Array, Array]:
    """The nearest x to z with G(x) in K, for a linear G, and its multipliers.

    Semismooth Newton steps minimise the augmented Lagrangian
    ½‖x − z‖² + ρ/2·dist²(Gx + multipliers/ρ, K). If that does not converge, as when the set is
    empty, x is NaN.
    """
    eps, transposed = epsilon(z), jax.linear_transpose(G, z)

    def advance(s: _State) -> _State:
        def shifted(x: Array) -> Array:
            return G(x) + s.multipliers / s.penalty

        def slope(x: Array) -> tuple[Array, Array]:
            normal = s.penalty * K.residual(shifted(x))
            return x - z + transposed(normal)[0], normal

        slack = K.derivative(shifted(s.x))
        gradient = slope(s.x)[0]
        step = _solve(lambda d: d + s.penalty * transposed(G(d) - slack(G(d)))[0], gradient)
        scale = jnp.maximum(largest(z), largest(s.x))
        noise = 16 * eps * (s.penalty * scale + largest(s.multipliers))
        allowed = 0.1 * jnp.abs(gradient @ step) + noise * largest(step)
        x = s.x + line_minimum(lambda t: slope(s.x + t * step)[0] @ step, allowed) * step

        gradient, normal = slope(x)
        gap = largest(normal - s.multipliers) / s.penalty
        update = largest(gradient) <= 0.1 * gap + noise
        slow = gap > s.gap / 30
        exact = (gap <= 4 * eps * scale) | (slow & (gap <= eps**0.85 * scale))
        return _State(
            x=x,
            multipliers=jnp.where(update, normal, s.multipliers),
            penalty=jnp.where(update & slow, jnp.minimum(10 * s.penalty, eps**-0.6), s.penalty),
            gap=jnp.where(update, gap, s.gap),
            steps=s.steps + 1,
            updates=s.updates + count(update),
            converged=update & exact,
        )

    def unfinished(s: _State) -> Array:
        return (
            ~s.converged
            & (s.steps < _MOST_STEPS)
            & (s.updates < _MOST_UPDATES)
            & ~jnp.isnan(s.x[0])
        )

    outside, zero = K.residual(G(z)), jnp.int32(0)
    penalty, gap = jnp.asarray(100, z.dtype), jnp.asarray(jnp.inf, z.dtype)
    start = _State(
        x=z,
        multipliers=jnp.zeros_like(outside),
        penalty=penalty,
        gap=gap,
        steps=zero,
        updates=zero,
        converged=jnp.all(outside == 0),
    )
    end = while_loop(unfinished, advance, start)
    return nan_unless(end.converged, end.x), end.multipliers


def _solve(hessian: Map, gradient: Array) -> Array:
    if gradient.size <= _LARGEST_DENSE:
        return -jnp.linalg.solve(jax.vmap(hessian)(identity(gradient)), gradient)
    zeros = jnp.zeros_like(gradient)
    return truncated_cg(hessian, gradient, offset=zeros, radius=jnp.inf, rtol=1e-6, limit=1000).w
