"""Models that are minimised by truncated conjugate gradients, from products alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.core.control import when
from nlsfp_jax.core.numerics import divide
from nlsfp_jax.linalg.krylov import row_norms, truncated_cg
from nlsfp_jax.methods.arc import Candidate
from nlsfp_jax.methods.models.base import Face, Local, Model
from nlsfp_jax.methods.models.gauss_newton import linearised_change, linearised_residual
from nlsfp_jax.methods.problem import Iterate, Problem
from nlsfp_jax.sets.base import Map

_MOST_PRODUCTS = 2000  # in one pass


def minimise_on_face(
    problem: Problem,
    at: Iterate,
    hessian: Map,
    gradient: Array,
    face: Face,
    scale: Array,
    rtol: Array | float,
    limit: int = _MOST_PRODUCTS,
) -> tuple[Array, Array]:
    """A scaled step along `face` that lowers a quadratic, and the change in the quadratic."""
    gradient = gradient / scale
    bending = None if face.is_flat else face.bending(gradient)

    def product(w: Array) -> Array:
        along = face.tangent(w)
        image = hessian(along / scale) / scale
        return face.tangent(image if bending is None else image + bending * (w - along))

    def precondition(v: Array) -> Array:
        assert problem.preconditioner is not None
        return face.tangent(scale * problem.preconditioner(at.x, scale * face.tangent(v)))

    return truncated_cg(
        product,
        face.tangent(gradient),
        offset=face.offset,
        radius=face.radius,
        rtol=rtol,
        limit=min(limit, 4 * problem.n + 10),
        precondition=precondition if problem.preconditioner else None,
    )


def quadratic(
    problem: Problem,
    at: Iterate,
    hessian: Map,
    scale: Array,
    rtol: float,
    limit: int = _MOST_PRODUCTS,
) -> Local:
    """The model p + g·s + ½ s·hessian(s)."""

    def change(z: Array) -> tuple[Array, Array]:
        image = hessian(z - at.x)
        return (z - at.x) @ (at.g + image / 2), image

    def minimise(current: Candidate, face: Face, damping: Array) -> tuple[Array, Array, Array]:
        gradient = at.g + current.image
        w, fall = minimise_on_face(problem, at, hessian, gradient, face, scale, rtol, limit=limit)
        return w, current.change + fall, damping

    return Local(change, minimise)


class Newton(Model):
    """The second-order Taylor model of p, which keeps the curvature of F."""

    def around(self, at: Iterate, data: Any, scale: Array) -> Local:
        hessian = jax.linearize(self.problem.gradient, at.x)[1]
        return quadratic(self.problem, at, hessian, scale, 1e-6 if self.problem.is_small else 0.01)


class _Data(NamedTuple):
    norms: Array  # estimates, of the columns of J
    rtol: Array  # to which the next step is solved
    age: Array  # of the estimates


@dataclasses.dataclass(frozen=True)
class MatrixFreeGaussNewton(Model):
    """The Gauss-Newton model, from JVPs and VJPs of F in O(n + m) memory."""

    scaled: bool = True  # whether to estimate the norms of the columns of J
    limit: int = _MOST_PRODUCTS

    def init(self, x: Array) -> _Data:
        return _Data(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0))

    def update(
        self, data: _Data, extra: Any, at: Iterate, trial: Iterate, accepted: Array, fresh: Array
    ) -> _Data:
        problem = self.problem

        def estimate(_: Array) -> Array:
            pull = jax.vjp(problem.F, trial.x)[1]
            return row_norms(lambda v: pull(problem.weigh(v))[0], trial.y)

        stale = fresh | (accepted & (data.age >= 10))
        # Solve more exactly as the residual falls faster: Eisenstat and Walker's second choice.
        rtol = jnp.clip(divide(trial.p, at.p), 1e-3, 0.1)
        return _Data(
            when(stale & trial.is_smooth, estimate, data.norms) if self.scaled else data.norms,
            jnp.where(fresh, 0.1, jnp.where(accepted, rtol, data.rtol)),
            jnp.where(stale, 0, data.age + 1),
        )

    def column_norms(self, data: _Data) -> Array:
        return data.norms

    def around(self, at: Iterate, data: _Data, scale: Array) -> Local:
        problem = self.problem
        push = jax.linearize(problem.F, at.x)[1]
        transposed = jax.linear_transpose(push, at.x)

        def pull(v: Array) -> Array:
            return transposed(problem.weigh(v))[0]

        def change(z: Array) -> tuple[Array, Array]:
            image = push(z - at.x)
            return linearised_change(problem, at, image), image

        def minimise(current: Candidate, face: Face, damping: Array) -> tuple[Array, Array, Array]:
            slack = problem.Q.derivative(at.y + current.image)

            def hessian(s: Array) -> Array:
                image = push(s)
                return pull(problem.weigh(image - slack(image)))

            gradient = pull(linearised_residual(problem, at, current.image))
            w, fall = minimise_on_face(
                problem, at, hessian, gradient, face, scale, data.rtol, self.limit
            )
            return w, current.change + fall, damping

        return Local(change, minimise)
