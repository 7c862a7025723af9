"""After each trial of a minimisation: end, restore feasibility, jump, or go on.

When steps stop being accepted at an infeasible point, the run enters *restoration*: the same steps
minimise p instead, first with the rows of J balanced if they are of unlike size. So an infeasible
problem ends at a minimum of p, as it does in `solve`. If the run has been at a point far better
than that minimum, it *rolls back* to that point instead, and goes on in a narrower funnel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count
from nlsfp_jax.engine import jumps, scaling
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.sqp.direction import Direction
from nlsfp_jax.status import CANDIDATE, DIVERGING, RUNNING, Status, code

_SHORTEST = 1e-7  # share of a step, below which the line search has failed
_RESTORED = 0.1  # share of the violation that may remain when restoration ends
_MOST_JUMPS = 4  # away from saddles and points with no derivative
_MOST_ROLLBACKS = 2
# Steps in which the error or the violation must halve, unless the objective is still falling.
_PATIENCE, _NEAR_PATIENCE, _SADDLE_PATIENCE = 30, 3, 3
_CRAWL = 40  # steps in a row with negative curvature, after which a jump is tried
_NEARLY = 1e2  # times the error at which a point is offered. A run that idles there offers it too.
# The verdict looks for a ray once x or the objective has grown by 1/eps to this power.
_DIVERGED = 1.25
_STRICTER = 1e-2  # on the error at which a point is offered, each time that one is turned down


class LineSearch(NamedTuple):
    """The state of the line search after a trial."""

    at: Iterate  # the last accepted point
    usable: Array  # whether everything is finite there
    objective: Array
    violation: Array
    width: Array  # of the funnel
    length: Array  # the share of the step that is to be tried next
    tried: Array  # the objective at the last trial
    rows: Array  # the norms of the rows of J there; where one has none, the largest that it has had


class Monitor(NamedTuple):
    """What a run remembers of its progress."""

    origin: Array  # the sizes of x and of the objective at the start
    marks: Array  # the error and the violation when each last halved
    strictness: Array  # the error at which a point is offered to the verdict
    goal: Array  # the violation that ends restoration
    least_infeasible: Array  # the point with the least p so far,
    least_p: Array  # and that p
    idle: Array  # steps without progress
    crawled: Array  # steps in a row near a saddle
    jumps: Array
    rollbacks: Array
    fresh: Array  # whether the next trial is accepted whatever it is
    status: Array

    @classmethod
    def blank(cls, x: Array, strictness: float) -> "Monitor":
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        return cls(
            origin=jnp.zeros(2, x.dtype),
            marks=jnp.full(2, jnp.inf, x.dtype),
            strictness=zero + strictness,
            goal=zero,
            least_infeasible=x,
            least_p=zero + jnp.inf,
            idle=none,
            crawled=none,
            jumps=none,
            rollbacks=none,
            fresh=jnp.bool_(False),
            status=jnp.int32(RUNNING),
        )

    def begun(self, x: Array, objective: Array, slope: Array) -> "Monitor":
        size = jnp.maximum(largest(x), 1)
        sizes = jnp.stack([size, jnp.maximum(jnp.abs(objective) + size * largest(slope), 1)])
        return self._replace(origin=jnp.where(self.origin > 0, self.origin, sizes))

    def resumed(self, status: Array) -> "Monitor":
        """After the verdict has turned down a point that was offered with this status."""
        stricter = jnp.minimum(_STRICTER * self.strictness, 1)
        return self._replace(
            origin=jnp.where(status == DIVERGING, 0, self.origin),
            strictness=jnp.where(status == CANDIDATE, stricter, self.strictness),
            status=0 * status + RUNNING,
        )

    def stepped(self, new: Direction, violation: Array, fall: Array, anew: Array) -> "Monitor":
        """After an accepted step, which lowered the value by `fall`."""
        measures = jnp.stack([new.optimality.error, jnp.where(new.feasible, jnp.inf, violation)])
        marks = jnp.where(anew, jnp.inf, self.marks)
        halved, falling = measures < marks / 2, fall > _NEARLY * new.prediction.noise
        idle = jnp.where(jnp.any(halved), 0, self.idle + count(~falling))
        crawled = jnp.where(new.saddle & ~anew, self.crawled + 1, 0)
        return self._replace(idle=idle, crawled=crawled, marks=jnp.where(halved, measures, marks))


def decide(
    problem: Problem, monitor: Monitor, direction: Direction, now: LineSearch
) -> tuple[Monitor, Direction, Array]:
    """The monitor, the direction and the width of the funnel to go on with."""
    x, usable, restoring = now.at.x, now.usable, direction.restoring
    critical, stuck = _progress(monitor, direction, now)

    # With balanced rows restoration minimises another p, so it must not end there. Stale
    # weights would make it crawl along the constraint that they favour.
    stale = _are_stale(direction.weights, now.rows)
    unbalance = restoring & (critical | stuck | stale) & jnp.any(direction.weights != 1)
    critical, stuck = critical & ~unbalance, stuck & ~unbalance
    roll_back = restoring & (critical | stuck) & (monitor.least_p < _RESTORED * now.at.p)
    roll_back &= monitor.rollbacks < _MOST_ROLLBACKS
    # Just off a saddle the gradient is small but never negligible, and the steps only creep away.
    idling = direction.feasible & ((monitor.idle >= _SADDLE_PATIENCE) | (monitor.crawled >= _CRAWL))
    jump = ((critical | idling) & direction.saddle) | (~usable & jnp.isfinite(now.at.p))
    jump &= (monitor.jumps < _MOST_JUMPS) & ~roll_back
    restore = stuck & ~(direction.feasible & usable) & ~restoring

    status = code(
        critical | (stuck & ~restore), code(restoring, Status.STALLED, CANDIDATE), RUNNING
    )
    status = code(_diverges(problem, monitor, direction, now), DIVERGING, status)
    status = code(jump | roll_back, RUNNING, code(usable, status, Status.NONFINITE))

    away = jumps.jump(problem.C, x, monitor.jumps % jumps.PROBES, monitor.jumps)
    away = jnp.where(roll_back, monitor.least_infeasible, away)
    balance, apart = scaling.of_outputs(problem.Q, now.rows, stuck=True)
    weights = jnp.where(restore & apart, balance / jnp.min(balance), 1)
    begin = restore | unbalance
    direction = direction._replace(
        step=jnp.where(jump | roll_back, away - x, jnp.where(begin, 0, direction.step)),
        weights=jnp.where(begin, weights, direction.weights),
        restoring=restoring | restore,
        duals=jnp.where(restore, 0, direction.duals),
    )
    lower = usable & (now.at.p <= monitor.least_p)
    monitor = monitor._replace(
        goal=jnp.where(restore, _RESTORED * jnp.minimum(now.violation, now.width), monitor.goal),
        least_infeasible=jnp.where(lower, x, monitor.least_infeasible),
        least_p=jnp.where(lower, now.at.p, monitor.least_p),
        jumps=monitor.jumps + count(jump),
        rollbacks=monitor.rollbacks + count(roll_back),
        fresh=jump | begin | roll_back,
        status=status,
    )
    return monitor, direction, jnp.where(roll_back, monitor.goal, now.width)


def _are_stale(weights: Array, rows: Array) -> Array:
    """Whether the rows have so changed that they are further apart with weights than without."""

    def spread(sizes: Array) -> Array:
        return jnp.max(sizes) / jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))

    return spread(weights * rows) > spread(rows)


def _progress(monitor: Monitor, direction: Direction, now: LineSearch) -> tuple[Array, Array]:
    """Whether the point looks like a critical one, and whether the run is stuck short of one."""
    error = direction.optimality.error
    failed = (now.length < _SHORTEST) | (monitor.idle >= _PATIENCE)
    failed |= ~jnp.isfinite(largest(direction.step))
    near = (error <= _NEARLY * monitor.strictness) & (failed | (monitor.idle >= _NEAR_PATIENCE))
    critical = ((error <= monitor.strictness) | near) & (direction.feasible | direction.restoring)
    return critical & now.usable, (failed | near) & ~critical & now.usable


def _diverges(problem: Problem, monitor: Monitor, direction: Direction, now: LineSearch) -> Array:
    size, limits = largest(now.at.x), monitor.origin * problem.eps**-_DIVERGED
    huge = jnp.any((jnp.stack([size, -now.objective]) > limits) & (limits > 0))
    overflowed = direction.feasible & (now.length < _SHORTEST) & (now.tried == -jnp.inf)
    return overflowed | (huge & ~direction.restoring & (now.violation <= problem.eps**0.5 * size))
