"""Algorithm 3.2: minimisation, by the ratio test around the steps of Algorithm 3.1."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.engine import scaling
from nlsfp_jax.engine.stepper import Acceptance, Proposal, StepMode, Traits, Trial
from nlsfp_jax.methods import nonmonotone
from nlsfp_jax.methods import radius as radii
from nlsfp_jax.methods.constants import Constants
from nlsfp_jax.methods.step import Step, determine
from nlsfp_jax.models.base import Model, Region
from nlsfp_jax.problems.problem import Iterate, Problem

# Below the rounding error of p, a run goes on only while the decrease of the model falls by the
# first factor, which shows convergence, or rises by the second, with a region that is growing.
_CONVERGING = 0.7
_WIDENING = 1.5


class _Memory(NamedTuple):
    radius: Array
    data: Any  # the model's
    peaks: Array  # the largest that each column of J has been in this run; if `short`, each |x|
    recent: Array  # values of p, for the non-monotone test
    last: Step  # the step on trial, without its point
    short: Array  # whether this run takes short steps


@dataclasses.dataclass(frozen=True)
class Minimisation:
    """The stepper of `TrustRegion`."""

    k: Constants
    problem: Problem
    model: Model

    @property
    def traits(self) -> Traits:
        return Traits(
            escapes=self.k.escape,
            retries=self.k.retry and self.model.worth_retrying,
            watchdog=self.k.retry and self.model.algebra == "sparse",
            hands_over=self.k.retry and not self.k.matrix_free and self.k.model == "auto",
            rescales=self.k.scaling,
            quick=self.k.model in ("auto", "gauss_newton", "newton"),
            sizes=self.model.is_dense,
        )

    def init(self, x: Array) -> _Memory:
        zero, recent = jnp.zeros((), x.dtype), jnp.zeros(max(self.k.nonmonotone, 1), x.dtype)
        last = Step.none(x[:0])._replace(model_decrease=zero + jnp.inf)
        return _Memory(
            radius=zero,
            data=self.model.init(x),
            peaks=jnp.zeros_like(x),
            recent=recent,
            last=last,
            short=jnp.bool_(False),
        )

    def evaluate(self, x: Array) -> tuple[Iterate, Any]:
        return self.model.evaluate(x)

    def propose(self, memory: _Memory, at: Iterate, active: Array) -> Proposal:
        """Step (i)."""
        scale = self._scale(memory.peaks, memory.short)
        region = Region(
            problem=self.problem,
            at=at,
            scale=scale,
            radius=memory.radius,
            active=active,
            hint=memory.last.hint,
        )
        step = Step.none(at.x)
        for chosen, model, data in self.model.phases(memory.data):

            def find(_: Step, model: Model = model, data: Any = data) -> Step:
                local = model.around(region, data)
                passes = model.passes if self.k.passes is None else self.k.passes
                return determine(
                    region, local, self.k, passes * bool(local.minimise), memory.last.t_next
                )

            step = find(step) if chosen is True else when(chosen & active, find, step)
        notes = step._asdict() | {"scale": scale, "radius": memory.radius}
        exhausted, evaluations = (
            self._is_exhausted(memory, at, step),
            step.tries * int(self.model.evaluates_f),
        )
        memory = memory._replace(last=step._replace(trial=at.x[:0]))
        return Proposal(
            x=step.trial,
            exhausted=exhausted,
            decrease=step.model_decrease,
            evaluations=evaluations,
            memory=memory,
            notes=notes,
        )

    def judge(self, memory: _Memory, trial: Trial) -> Acceptance:
        """Steps (ii) to (iv)."""
        k, last, fresh = self.k, memory.last, trial.fresh
        ratio = self._ratio(trial, last.model_decrease)
        credit = nonmonotone.credit(memory.recent, trial, last.model_decrease)
        accepted = fresh | (ratio + credit > k.eta1)
        radius = jnp.where(
            accepted,
            radii.after_success(k, memory.radius, last.length, ratio, trial.mode),
            radii.after_failure(k, memory.radius, last.length),
        )
        data = self.model.update(memory.data, trial, accepted)
        short = jnp.asarray(StepMode.SHORT.holds(trial.mode))
        peaks = self._peaks(memory.peaks, data, trial, accepted)
        first = radii.first(trial, self._scale(peaks, short), self.model, k.initial_radius)
        last = last._replace(
            t_next=jnp.where(fresh, 0, last.t_next),
            hint=jnp.where(fresh, 0, last.hint),
            model_decrease=jnp.where(fresh, jnp.inf, last.model_decrease),
        )
        recent = nonmonotone.remember(memory.recent, trial, accepted)
        memory = _Memory(
            radius=jnp.where(fresh, first, radius),
            data=data,
            peaks=peaks,
            recent=recent,
            last=last,
            short=short,
        )
        return Acceptance(accepted, memory, ratio)

    def _ratio(self, trial: Trial, decrease: Array) -> Array:
        """(3.10). It is 1 if both changes are lost in rounding, and −∞ where F fails."""
        at, new, noise = trial.at, trial.new, self.problem.noise(trial.at)
        unseen = (decrease <= noise) & (new.p <= at.p + noise)
        ratio = jnp.where(unseen, 1, (at.p - new.p) / decrease)
        return jnp.where(new.is_smooth, ratio, -jnp.inf)

    def _peaks(self, past: Array, data: Any, trial: Trial, accepted: Array) -> Array:
        sizes = self.model.column_norms(data) if self.k.scaling else None
        if sizes is None:
            return past
        if self.traits.retries:
            x = jnp.where(accepted, trial.new.x, trial.at.x)
            typical = scaling.typical_sizes(x, trial.fresh)
            sizes = jnp.where(StepMode.SHORT.holds(trial.mode), typical, sizes)
        return jnp.maximum(sizes, jnp.where(trial.fresh, 0, past))

    def _scale(self, peaks: Array, short: Array) -> Array:
        usual = scaling.of_variables(self.problem.C, peaks)
        if not self.traits.retries:
            return usual
        return jnp.where(short, scaling.relative(self.problem.C, peaks), usual)

    def _is_exhausted(self, memory: _Memory, at: Iterate, step: Step) -> Array:
        decrease, before = step.model_decrease, memory.last.model_decrease
        widening = (decrease >= _WIDENING * before) | jnp.isinf(before)
        limited = step.length > memory.radius / 2
        promising = jnp.where(limited, widening, decrease <= _CONVERGING * before)
        unseen = (decrease <= self.problem.noise(at)) & ~promising
        return (
            unseen | ~(decrease > self.problem.eps ** (4 / 3) * at.p) | jnp.all(step.trial == at.x)
        )
