"""Models that are minimised by truncated conjugate gradients, from products alone."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.engine.stepper import Trial
from nlsfp_jax.linalg.krylov import Truncated, row_norms, truncated_cg
from nlsfp_jax.linalg.numerics import divide
from nlsfp_jax.models.base import Face, LocalModel, Model, ModelPoint, Region
from nlsfp_jax.models.gauss_newton import GaussNewton, linearised_change, linearised_residual
from nlsfp_jax.sets.base import Map

_MOST_PRODUCTS = 2000  # in one pass
# Steps are solved more exactly as the residual falls faster: Eisenstat and Walker's second choice.
_LOOSEST, _TIGHTEST = 0.1, 1e-3
_NEWTON_RTOL = {True: 1e-6, False: 0.01}  # by whether the problem is small
_MOST_PASSES_IN_A_FACTORISATION = 10  # A model whose passes are kept shorter does without one.
_NORMS_LAST = 10  # steps, before the column norms are estimated again


class CGOptions(NamedTuple):
    """When conjugate gradients stop, and what helps them if the user gave no preconditioner."""

    rtol: Array | float
    limit: Array | int = _MOST_PRODUCTS
    precondition: Map | None = None


def minimise_on_face(
    region: Region, face: Face, hessian: Map, gradient: Array, effort: CGOptions
) -> Truncated:
    """A scaled step along `face` that lowers a quadratic."""
    problem, scale = region.problem, region.scale
    gradient = gradient / scale
    bending = None if face.is_flat else face.bending(gradient)

    def product(w: Array) -> Array:
        along = face.tangent(w)
        image = hessian(along / scale) / scale
        return face.tangent(image if bending is None else image + bending * (w - along))

    given = problem.preconditioner
    inverse = effort.precondition if given is None else functools.partial(given, region.at.x)

    return truncated_cg(
        product,
        face.tangent(gradient),
        offset=face.offset,
        radius=face.radius,
        rtol=effort.rtol,
        limit=jnp.minimum(effort.limit, 4 * problem.n + 10),
        precondition=inverse and (lambda v: face.tangent(scale * inverse(scale * face.tangent(v)))),
    )


def quadratic(region: Region, hessian: Map, effort: CGOptions) -> LocalModel:
    """The model p + g·s + ½ s·hessian(s)."""
    at = region.at

    def change(z: Array) -> tuple[Array, Array]:
        image = hessian(z - at.x)
        return (z - at.x) @ (at.g + image / 2), image

    def minimise(current: ModelPoint, face: Face, hint: Array) -> tuple[Array, Array, Array]:
        found = minimise_on_face(region, face, hessian, at.g + current.image, effort)
        return found.w, current.change + found.change, hint

    return LocalModel(change, minimise)


class Newton(Model):
    """The second-order Taylor model of p, which keeps the curvature of F."""

    def around(self, region: Region, data: Any) -> LocalModel:
        hessian = jax.linearize(self.problem.gradient, region.at.x)[1]
        return quadratic(region, hessian, CGOptions(_NEWTON_RTOL[self.problem.is_small]))


class Estimates(NamedTuple):
    norms: Array  # of the columns of J, or zero if they were not estimated at this step
    rtol: Array  # to which the next step is solved
    age: Array  # of the norms


@dataclasses.dataclass(frozen=True)
class MatrixFreeGaussNewton(Model):
    """The Gauss-Newton model, from JVPs and VJPs of F in O(n + m) memory."""

    scaled: bool = True  # whether to estimate the norms of the columns of J
    limit: int = _MOST_PRODUCTS

    def init(self, x: Array) -> Estimates:
        return Estimates(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0))

    def update(self, data: Estimates, trial: Trial, accepted: Array) -> Estimates:
        problem, new = self.problem, trial.new

        def estimate(_: Array) -> Array:
            pull = jax.vjp(problem.F, new.x)[1]
            norms = row_norms(lambda v: pull(problem.Q.mask_free(problem.weigh(v)))[0], new.y)
            return jnp.where(jnp.isfinite(norms), norms, 0)

        stale = trial.fresh | (accepted & (data.age >= _NORMS_LAST))
        rtol = jnp.clip(divide(new.p, trial.at.p), _TIGHTEST, _LOOSEST)
        none = jnp.minimum(jnp.abs(new.x), 0)  # Constant zeros would be held through the step.
        return Estimates(
            when(stale & new.is_smooth, estimate, none) if self.scaled else data.norms,
            jnp.where(trial.fresh, _LOOSEST, jnp.where(accepted, rtol, data.rtol)),
            jnp.where(stale, 0, data.age + 1),
        )

    def column_norms(self, data: Estimates) -> Array:
        return data.norms

    def around(self, region: Region, data: Estimates) -> LocalModel:
        products = Products.at(region)

        def iterate(current: ModelPoint, face: Face, hint: Array) -> tuple[Array, Array, Array]:
            found = products.minimise(current, face, CGOptions(data.rtol, self.limit))
            return found.w, current.change + found.change, hint

        forming = self.problem.forming
        if forming is None or forming.patience > _MOST_PASSES_IN_A_FACTORISATION * self.limit:
            return LocalModel(products.change, iterate)

        def minimise(current: ModelPoint, face: Face, hint: Array) -> tuple[Array, Array, Array]:
            """A hint that is not zero is the dense model's, once the run has turned to that."""

            def factorise(_: object) -> tuple[Array, Array, Array]:
                Jt = forming.transposed(products.push, region.at.x)
                dense = GaussNewton(self.problem).around(region, Jt)
                assert dense.minimise is not None
                w, change, damping = dense.minimise(current, face, jnp.maximum(hint, 0))
                return w, change, jnp.where(damping > 0, damping, -1)

            limit = jnp.where(hint == 0, min(forming.patience, self.limit), 0)
            found = products.minimise(current, face, CGOptions(data.rtol, limit))
            step = (found.w, current.change + found.change, hint)
            entries = self.problem.n * (self.problem.m + self.problem.n)
            return seldom(region.active & found.unfinished, factorise, step, entries)

        return LocalModel(products.change, minimise)


class Products(NamedTuple):
    """The Gauss-Newton model around one iterate, through products with J."""

    region: Region
    push: Map

    @classmethod
    def at(cls, region: Region) -> "Products":
        push = jax.linearize(region.problem.F, region.at.x)[1]
        return cls(region, lambda s: region.problem.Q.mask_free(push(s)))

    def change(self, z: Array) -> tuple[Array, Array]:
        at = self.region.at
        image = self.push(z - at.x)
        return linearised_change(self.region.problem, at, image), image

    def minimise(self, current: ModelPoint, face: Face, effort: CGOptions) -> Truncated:
        problem, at = self.region.problem, self.region.at
        transposed = jax.linear_transpose(self.push, at.x)
        slack = problem.Q.derivative(at.y + current.image)

        def hessian(s: Array) -> Array:
            image = self.push(s)
            return transposed(problem.weigh(problem.weigh(image - slack(image))))[0]

        gradient = transposed(problem.weigh(linearised_residual(problem, at, current.image)))[0]
        return minimise_on_face(self.region, face, hessian, gradient, effort)
