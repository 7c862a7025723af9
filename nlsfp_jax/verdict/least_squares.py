"""Whether a point is a local minimum of the cost ½‖F‖² over C. It is if

1. Newton's step promises next to nothing,
2. no point along that step or along an axis of the Hessian is seen to be lower, and
3. along each axis that promises more than the cost's last digits, the cost is seen to rise on both
   sides, by many times that promise.

The Hessian is taken in the basis of J's singular vectors, so JᵀJ is never formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, stored, while_loop
from nlsfp_jax.linalg.numerics import divide, identity, jitter, largest, norm
from nlsfp_jax.linalg.pseudo import ROUNDED
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.verdict.rounding import ROUNDINGS

_RISE = 256  # times the promise and the rounding: the change at which the first probe aims
_SEEN = 0.25  # The cost has risen once it has changed by this share of that.
_STRIDE, _MOST_STRIDES = 4, 40  # Each point of a walk is this many times as far out as the last.
_FLAT = 1 / 64  # An axis is flat if that change would take more than this share of max(|x|, 1).
_MIXTURES = 8  # of the flat axes. A product of variables falls along none of them alone.
_ULPS = 64  # A point must be this far outside C for the projection to show its face.
_ACROSS = 1e-3  # An axis with less than this share along the face of C is normal to it.


class Finding(NamedTuple):
    x: Array  # a lower point; or at a minimum, the point after Newton's step
    is_minimum: Array
    is_beaten: Array
    evaluations: Array


class _Model(NamedTuple):
    """The cost to second order along the face of C, with the largest residual as its unit."""

    axes: Array  # one in each row; zero if it is normal to the face
    slopes: Array
    curvatures: Array
    outside: Array  # x, moved just past the constraints that hold it
    Jt: Array  # along the face
    columns: Array  # the sum of each column of |J|
    errors: Array  # the rounding of each output


class _Walk(NamedTuple):
    """Ray 0 is Newton's step, and is walked inwards. The others follow in opposite pairs."""

    ray: Array
    strides: Array
    back: Array  # a move to the floor of the valley, if the point is being tried again
    lowest: Array
    fall: Array  # to there
    is_beaten: Array
    unseen: Array  # whether a rise that condition 3 asks for is missing
    probes: Array


def examine(problem: Problem, x: Array) -> Finding:
    """Q must be {0}."""
    eps, n, y = problem.eps, problem.n, stored(problem.F(x))
    unit = divide(1, largest(y))
    r, size = unit * y, jnp.maximum(jnp.abs(x), 1)
    model = _model(problem, x, r, unit)
    cost, stiff = r @ r / 2, jnp.maximum(jnp.abs(model.curvatures), eps)
    steps = jnp.where(stiff > eps**0.5, model.slopes / stiff, 0)  # Only values judge the others.
    gains = steps * model.slopes / 2
    gain, noise = jnp.sum(gains), ROUNDINGS * (jnp.abs(r) + model.errors) @ model.errors
    level = jnp.maximum(eps**0.5 * cost, _RISE * jnp.maximum(gain, noise / ROUNDINGS))
    matters = gains > ROUNDINGS * eps * cost

    # Each ray is scaled to its first probe, and has a limit on how many times as far it goes.
    aimed = model.axes * jnp.sqrt(2 * level / stiff)[:, None]
    shares = jnp.max(jnp.abs(aimed) / size[None], axis=1)
    flat, whole = shares > _FLAT, divide(aimed, shares[:, None])
    signs = jax.vmap(lambda k: jitter(k, x))(jnp.arange(_MIXTURES))
    rays = jnp.concatenate([aimed, jnp.where(flat[None], signs, 0) @ whole])
    own = jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), eps**0.5))
    shrunk = divide(eps**0.25 * rays, jnp.max(jnp.abs(rays) / own[None], axis=1, keepdims=True))
    firm = jnp.where(flat[:, None], 0, model.axes / jnp.sqrt(stiff)[:, None])
    flat = jnp.append(flat, jnp.ones(_MIXTURES, bool))
    rays = jnp.where(flat[:, None], shrunk, rays)
    matters = jnp.append(matters, jnp.zeros(_MIXTURES, bool))
    furthest = jnp.where(matters, jnp.maximum(_STRIDE * jnp.pad(shares, (0, _MIXTURES)), 1), 1)
    limits = divide(furthest, jnp.max(jnp.abs(rays) / size[None], axis=1))
    newton = -steps @ model.axes
    last = 2 * (n + _MIXTURES * count(jnp.any(flat[:n])))

    def advance(walk: _Walk) -> _Walk:
        inwards, k = walk.ray == 0, jnp.maximum(walk.ray - 1, 0) // 2
        length = _STRIDE ** jnp.where(inwards, -walk.strides, walk.strides).astype(x.dtype)
        move = length * jnp.where(inwards, newton, jnp.where(walk.ray % 2 == 1, rays[k], -rays[k]))
        move += walk.back
        point = problem.C.project(model.outside + move)
        # A constraint with no multiplier allows one side, and a reflection finds that.
        reflected = problem.C.project(2 * point - (x + move))
        point = problem.representable(jnp.where(inwards | (not problem.C.is_box), point, reflected))
        # Stored, or XLA could round the two uses of an output that has not changed differently.
        change = unit * stored(stored(problem.F(point)) - y)
        fall = -change @ (r + change / 2)
        blur = ROUNDINGS * jnp.where(change == 0, 0, jnp.abs(r) + model.errors) @ model.errors
        lower = fall > jnp.maximum(blur, walk.fall)
        kept = lower | (inwards & (walk.strides == 0) & (fall >= -blur))

        risen = ~(-fall < _SEEN * level)
        onward = jnp.where(walk.is_beaten, lower, ~risen) & (_STRIDE * length <= limits[k])
        onward = jnp.where(inwards, ~lower & (length * gain > noise), onward)
        onward &= walk.strides < _MOST_STRIDES
        cut = 2 * largest((point - x) / size) < largest(move / size)
        missed = ~inwards & ~onward & matters[k] & ~risen & ~(cut & (not problem.C.is_whole))
        beaten = walk.is_beaten | lower
        moved = _Walk(
            ray=jnp.where(onward, walk.ray, jnp.where(beaten, last, walk.ray) + 1),
            strides=jnp.where(onward, walk.strides + 1, 0),
            back=jnp.zeros_like(x),
            lowest=jnp.where(kept, point, walk.lowest),
            fall=jnp.where(lower, fall, walk.fall),
            is_beaten=beaten,
            unseen=walk.unseen | missed,
            probes=walk.probes + 1,
        )
        # A straight walk climbs the side of a curved valley. A Gauss-Newton step leads back.
        back = (firm @ (model.Jt @ -change)) @ firm
        again = ~inwards & flat[k] & (-fall > blur) & jnp.all(walk.back == 0) & (largest(back) > 0)
        return select(again, walk._replace(back=back, probes=moved.probes), moved)

    exact, no = jnp.all(y == 0), jnp.bool_(False)
    usable = jnp.isfinite(level + largest(model.slopes))
    start = _Walk(count(0), count(0), jnp.zeros_like(x), x, jnp.zeros_like(cost), no, no, count(0))
    end = while_loop(lambda walk: usable & ~exact & (walk.ray <= last), advance, start, x)
    # F may be noisier than its slopes tell, so half of the digits will do: of the cost, or of x.
    long = jnp.abs(newton) @ model.columns > eps**0.5 * jnp.abs(x) @ model.columns
    promising = long & (gain > eps**0.5 * cost + noise)
    is_minimum = exact | (usable & ~promising & ~end.is_beaten & ~end.unseen)
    x = select(is_minimum | end.is_beaten, end.lowest, x)
    return Finding(x, is_minimum, end.is_beaten, end.probes + 1)


def _model(problem: Problem, x: Array, r: Array, unit: Array) -> _Model:
    C, eps, basis = problem.C, problem.eps, identity(x)

    def first_order(x: Array) -> tuple[Array, Array]:
        y, pull = jax.vjp(lambda x: unit * problem.F(x), x)
        return y, pull(r)[0]

    (_, g), linear = jax.linearize(first_order, problem.inside(x))
    Jt, S = jax.vmap(linear)(basis)
    sizes = jnp.where(jnp.isfinite(Jt), jnp.abs(Jt), 0)
    errors = eps * (jnp.abs(r) + problem.graded(x) @ sizes)
    if C.is_box:  # A slope that is only rounding holds nothing.
        held = C.holds_back(x, jnp.where(jnp.abs(g) > ROUNDINGS * sizes @ errors, -g, 0))
        free, outside = ~held & jnp.less(*C.bounds(x)), x
        face = jnp.diag(free.astype(x.dtype))
        Jt, S = jnp.where(free[:, None], Jt, 0), jnp.where(free[:, None] & free[None], S, 0)
    else:
        outside = x + _outwards(C, x, g, eps)
        face = jax.vmap(C.derivative(outside))(basis)
        Jt, S = face @ Jt, face @ S @ face + jax.hessian(lambda u: g @ C.project(u))(outside)

    units = C.block_max(jnp.hypot(norm(Jt, 1), jnp.sqrt(jnp.abs(jnp.diag(S)))))
    units = jnp.where(units > 0, divide(1, units), jnp.maximum(jnp.abs(x), 1))
    columns = jnp.concatenate([units[:, None] * Jt, basis - face], axis=1)
    stacked = jnp.concatenate([columns, jnp.pad(r, (0, x.size))[None]]).T
    R = jnp.linalg.qr(stacked, mode="r")[: x.size]
    U, sigma, Vt = jnp.linalg.svd(jnp.nan_to_num(R[:, :-1]))
    sigma = jnp.where(sigma > ROUNDED * eps * sigma[0], sigma, 0)

    # Each singular vector gets the length at which its own curvature is about 1.
    bent = (Vt * units[None]) @ S @ (Vt * units[None]).T
    lengths = 1 / jnp.sqrt(
        sigma**2 + jnp.where(sigma == 0, norm(bent, 1), 0) + jnp.abs(jnp.diag(bent)) + eps**2
    )
    hessian = lengths[:, None] * (jnp.diag(sigma**2) + bent) * lengths[None]
    curvatures, W = jnp.linalg.eigh(jnp.nan_to_num(hessian))
    axes = W.T @ (lengths[:, None] * Vt)
    along = axes @ face
    along = jnp.where((norm(along, 1) > _ACROSS * norm(axes, 1))[:, None], along, 0)
    slopes = (lengths * sigma * (R[:, -1] @ U)) @ W + 0 * largest(hessian) + 0 * largest(R)
    return _Model(
        along * units[None], slopes, curvatures, outside, Jt, jnp.sum(sizes, axis=1), errors
    )


def _outwards(C: Projector, x: Array, g: Array, eps: float) -> Array:
    """A move along the multiplier of C, which is short beside the set and long beside rounding."""
    size = C.block_max(jnp.abs(x))
    chord = C.block_max(jnp.abs(C.project(x + size * jitter(0, x)) - x))
    length = jnp.maximum(eps**0.5 * chord, _ULPS * eps * jnp.maximum(size, eps))
    return C.residual(x - length * divide(g, C.block_max(jnp.abs(g))))
