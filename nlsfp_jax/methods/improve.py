"""Step 2 of Algorithm 3.1: improve on the Cauchy point by Newton steps on faces of C."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.control import iterate, select
from nlsfp_jax.core.numerics import norm
from nlsfp_jax.methods.arc import Candidate
from nlsfp_jax.methods.models.base import Face, Local
from nlsfp_jax.methods.problem import Iterate, Problem

_SHRINK = 0.25
_SHORTEST = 1e-4


class _Pass(NamedTuple):
    current: Candidate
    best: Array
    best_change: Array
    damping: Array
    iterations: Array
    running: Array


def improve(
    problem: Problem,
    at: Iterate,
    model: Local,
    cauchy: Candidate,
    scale: Array,
    bound: Array,
    damping: Array,
    passes: int,
    active: Array,
    hasty: bool,
    blur: Array | None,
) -> tuple[Array, Array, Array]:
    """A point of C within `bound` of x whose model value is at most the Cauchy point's.

    Each pass minimises the model on the present face and projects the result, which may
    land on a smaller face or change the active part of Q. Passes end when the model did
    what the face predicted. Returns the point, m − p there, and the damping to reuse.
    A `hasty` search makes every pass, and never shortens a step.
    """
    assert model.minimise is not None
    minimise = model.minimise

    def advance(state: _Pass) -> _Pass:
        current = state.current
        face = Face.of(problem.C, current.u, current.z, at.x, scale, bound)
        w, expected, damping = minimise(current, face, state.damping)

        def shorten(carry: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
            length = carry[1]
            u = current.u + length * w / scale
            z = problem.C.project(u)
            change, image = model.change(z)
            if blur is not None:  # Where rounding hides the model, trust the face.
                lost = (jnp.abs(change) <= blur) & (jnp.abs(expected) <= blur)
                change = jnp.where(lost, expected, change)
            change = jnp.where(norm(scale * (z - at.x)) <= bound, change, jnp.inf)
            return Candidate(u, z, change, image), length * _SHRINK

        def is_worse(carry: tuple[Candidate, Array]) -> Array:
            return ~(carry[0].change < current.change) & (carry[1] > _SHORTEST)

        new, length = iterate(
            is_worse, shorten, (current, jnp.ones_like(at.p)), 1 if hasty else None
        )
        remaining = at.p + new.change
        surprise = jnp.abs(new.change - expected)
        settled = (length == _SHRINK) & (surprise <= 0.01 * jnp.minimum(remaining, -expected))
        resolution = max(1e-8, 10 * problem.eps)
        finished = (remaining <= resolution * at.p) | (surprise <= resolution * at.p)
        better = new.change < state.best_change
        best, best_change = select(better, (new.z, new.change), (state.best, state.best_change))
        running = ~settled & ~finished & jnp.isfinite(new.change)
        return _Pass(new, best, best_change, damping, state.iterations + 1, running)

    start = _Pass(cauchy, cauchy.z, cauchy.change, damping, jnp.int32(0), active)
    end = iterate(
        lambda state: state.running & (state.iterations < passes),
        advance,
        start,
        passes if hasty else None,
    )
    return end.best, end.best_change, end.damping
