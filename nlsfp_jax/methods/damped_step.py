"""Algorithm 3.1 for boxes and a dense Jacobian, with its two steps in reverse order.

Levenberg and Marquardt's step comes first, and its length is the radius. If it meets no bound and
leaves the violated outputs as they were, it minimises the model in that region, and so it beats
every point of the arc. Otherwise the arc is searched too, and the better point is taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select, stored, while_loop
from nlsfp_jax.linalg.dense import quick_least_squares
from nlsfp_jax.linalg.elimination import Factors
from nlsfp_jax.linalg.numerics import epsilon, norm
from nlsfp_jax.methods import arc, chord
from nlsfp_jax.methods.constants import Constants
from nlsfp_jax.models.base import LocalModel, Region
from nlsfp_jax.models.gauss_newton import linearised_change, linearised_residual
from nlsfp_jax.sets.base import Projector

_LENGTHS = (1.0, 0.3, 0.0)  # shares of a step that is cut, but never short of its first kink
_AS_PREDICTED = 0.1  # A face that foretells the fall of the model this well needs no further pass.


class DampedStep(NamedTuple):
    z: Array
    change: Array  # m(z) − p(x)
    image: Array  # J(z − x)
    radius: Array  # the length of the first pass, before it is projected
    whole: Array  # whether that pass is the step
    factors: Factors | None  # of that pass, if they are worth keeping
    touching: Array | None  # the outputs that have stopped a pass, but which rounding left inside Q
    pressure: Array  # holds a variable whose bound it points beyond
    passes: Array
    going: Array


def determine(
    region: Region, Jt: Array, damping: Array, pressure: Array, most_passes: Array
) -> tuple[DampedStep, dict[str, Array]]:
    """The step, and the fields of `History` that tell of the arc.

    `pressure` is −∇p, as far as it is to hold variables on their bounds.
    """
    problem, at = region.problem, region.at
    no, zero = jnp.bool_(False), jnp.zeros_like(at.p)
    blank = (jnp.zeros_like(Jt), jnp.zeros(problem.n, jnp.int32)) if chord.pay(problem) else None
    touching = None if problem.Q.is_point else jnp.zeros_like(at.y, bool)
    start = DampedStep(
        z=at.x,
        change=zero,
        image=jnp.zeros_like(at.y),
        radius=zero,
        whole=no,
        factors=blank,
        touching=touching,
        pressure=pressure,
        passes=jnp.int32(0),
        going=region.active,
    )
    if problem.Q.is_point and (problem.C.is_whole or problem.n == 1):  # No bound can mislead it.
        return _advance(region, Jt, damping, start, searches=False), {}

    step = while_loop(
        lambda step: step.going & (step.passes < most_passes),
        lambda step: _advance(region, Jt, damping, step, searches=True),
        start,
    )

    def change(z: Array) -> tuple[Array, Array]:
        image = (z - at.x) @ Jt
        return linearised_change(problem, at, image), image

    cut = region.active & ~step.whole & (step.radius > 0)
    found = arc.search(
        region._replace(radius=step.radius, active=cut), LocalModel(change), Constants(), zero
    )
    cauchy = step._replace(z=found.cauchy.z, change=found.cauchy.change, image=found.cauchy.image)
    notes = {"t_a": found.t_a, "t_b": found.t_b, "cauchy_decrease": -cauchy.change}
    notes = {name: jnp.where(cut, value, jnp.nan) for name, value in notes.items()}
    return select(cut & (cauchy.change < step.change), cauchy, step), notes


def _advance(
    region: Region, Jt: Array, damping: Array, now: DampedStep, searches: bool
) -> DampedStep:
    """One pass: minimise the damped model on the face at `now`, and project."""
    problem, at, scale, first = region.problem, region.at, region.scale, now.passes == 0
    C, Q = problem.C, problem.Q

    def binding(image: Array) -> Array:
        return problem.weigh(1 - Q.derivative(at.y + image)(jnp.ones_like(image)))

    rows, stretch, r = binding(now.image), 1 / scale, problem.weigh(at.r)
    if now.touching is not None:
        rows = jnp.where(now.touching, problem.weigh(jnp.ones_like(r)), rows)
    held = C.holds_back(now.z, now.pressure)
    if not C.is_whole:
        stretch = jnp.where(held | jnp.equal(*C.bounds(at.x)), 0, stretch)
    At, b, offset = Jt * rows[None] * stored(stretch)[:, None], -r, jnp.zeros_like(at.x)
    if searches:
        r = linearised_residual(problem, at, now.image)
        offset = jnp.where(stretch > 0, scale * (now.z - at.x), 0)
        b = offset @ At - r
    v, factors = quick_least_squares(At, b, damping, region.radius, now.going, problem.in_lanes)
    factors = factors if chord.pay(problem) else None
    move = stretch * (v - offset)
    if not searches:
        z = C.project(at.x + move)
        image = (z - at.x) @ Jt
        change = linearised_change(problem, at, image)
        return now._replace(
            z=z,
            change=change,
            image=image,
            radius=norm(v),
            whole=jnp.all(z == at.x + move),
            factors=factors,
        )

    rise = move @ Jt
    kinks = jnp.where(rows > 0, jnp.inf, _kinks(Q, at.y + now.image, rise))
    walls = _kinks(C, now.z, move)  # A variable that is on its bound already just stays there.
    kink = jnp.minimum(jnp.min(jnp.where(walls > 0, walls, jnp.inf)), jnp.min(kinks))
    lengths = jnp.maximum(jnp.asarray(_LENGTHS, v.dtype), jnp.minimum(kink, 1))
    points = jax.vmap(lambda t: C.project(now.z + t * move))(lengths)
    images = (points - at.x[None]) @ Jt
    changes = jax.vmap(lambda image: linearised_change(problem, at, image))(images)
    uncut = jnp.all(points[0] == now.z + move) & jnp.all(binding(images[0]) == rows)

    best = (now.z, now.change, now.image)
    for candidate in zip(points, changes, images, strict=True):
        best = select(candidate[1] < best[1], candidate, best)
    expected = now.change + (rows * rise) @ (r + rows * rise / 2)
    surprised = jnp.abs(best[1] - expected) > -_AS_PREDICTED * expected
    touching, progress = now.touching, first | (best[1] < now.change)
    if touching is not None:
        missed = (kinks <= jnp.minimum(kink, 1)) & (binding(best[2]) == 0)
        touching, progress = touching | missed, progress | jnp.any(missed)
    return DampedStep(
        *best,
        radius=jnp.where(first, norm(v), now.radius),
        whole=first & uncut,
        factors=factors,
        touching=touching,
        pressure=jnp.where(held, now.pressure, move),  # To release one would make passes zigzag.
        passes=now.passes + 1,
        going=~uncut & surprised & progress,
    )


def _kinks(S: Projector, v: Array, move: Array) -> Array:
    """The share of `move` that carries each entry of v to just past a bound of S."""
    if S.is_whole or S.is_point:
        return jnp.full_like(v, jnp.inf)
    lower, upper = S.bounds(v)
    share = (jnp.where(move > 0, upper, lower) - v) / move
    return jnp.where((share >= 0) & (lower < upper), (1 + epsilon(v) ** 0.5) * share, jnp.inf)
