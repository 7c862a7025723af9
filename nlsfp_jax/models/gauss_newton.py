"""The Gauss-Newton model m(s) = ½ dist²(F(x) + Js, Q), with J held as a matrix."""

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select, short_loop
from nlsfp_jax.engine.stepper import Trial
from nlsfp_jax.linalg.dense import damped_least_squares, damping_floor, semidefinite_root
from nlsfp_jax.linalg.elimination import factorise_and_solve
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, norm
from nlsfp_jax.models.base import Face, LocalModel, Model, ModelPoint, Region
from nlsfp_jax.problems.problem import Iterate, Problem

_MOST_PASSES = 30  # Each changes the face, and small problems have few.
# The damping is fitted until the step is between these shares of the radius and all of it.
_SHORTEST, _AIM = 0.8, 0.9
_MOST_FITS = 8
_TINY = 8  # unknowns. Their factorisation is written out, at a third of the time of a LAPACK call.
_HARMLESS = 1e-3  # A damping that shortens the step by less than this share may stay.


def linearised_change(problem: Problem, at: Iterate, image: Array) -> Array:
    """m(s) − p(x) for image = Js, in a form that does not cancel when it is far below p."""
    moved = _residual_change(problem, at, image)
    return jnp.sum(problem.weigh(moved) * problem.weigh(at.r + moved / 2))


def linearised_residual(problem: Problem, at: Iterate, image: Array) -> Array:
    """The weighted residual of the model, for image = Js."""
    return problem.weigh(at.r + _residual_change(problem, at, image))


def _residual_change(problem: Problem, at: Iterate, image: Array) -> Array:
    Q = problem.Q
    if Q.is_point:
        return image
    before = at.y - at.r if Q.blocks else Q.project(at.y)  # The latter is exact, and cheap.
    return Q.mask_free(image - (Q.project(at.y + image) - before))


class GaussNewton(Model):
    """Its data is the transposed Jacobian at the iterate."""

    worth_retrying = True
    algebra = "dense"

    @property
    def passes(self) -> int:
        return min(self.problem.n + 3, _MOST_PASSES)

    def init(self, x: Array) -> Array:
        return jnp.zeros((self.problem.n, self.problem.m), x.dtype)

    def evaluate(self, x: Array) -> tuple[Iterate, Array]:
        return self.problem.linearise(x)

    def update(self, data: Array, trial: Trial, accepted: Array) -> Array:
        return jnp.where(accepted, trial.extra, data)

    def column_norms(self, data: Array) -> Array:
        return jnp.linalg.norm(self.problem.weigh(data), axis=1)

    def around(self, region: Region, data: Array) -> LocalModel:
        problem, at, scale, Jt = self.problem, region.at, region.scale, data

        def change(z: Array) -> tuple[Array, Array]:
            image = (z - at.x) @ Jt
            return linearised_change(problem, at, image), image

        def minimise(current: ModelPoint, face: Face, damping: Array) -> tuple[Array, Array, Array]:
            r = linearised_residual(problem, at, current.image)
            At = self._face_matrix(
                problem.weigh(Jt) / scale[:, None], r, at.y + current.image, face
            )
            r = jnp.pad(r, (0, At.shape[1] - problem.m))
            v, damping = self._fit(At, face.offset @ At - r, face.radius, damping)
            w = v - face.offset
            moved = w @ At
            return w, current.change + moved @ (r + moved / 2), damping

        return LocalModel(change, minimise)

    def _face_matrix(self, Jt: Array, r: Array, y: Array, face: Face) -> Array:
        """The transpose of an A for which AᵀA is the Hessian of the model along the face."""
        along = jax.vmap(face.tangent, in_axes=1, out_axes=1)(Jt)
        slack = jax.vmap(self.problem.Q.derivative(y))(along)
        At = along - slack
        if face.is_flat and not self.problem.Q.blocks:
            return At
        # On a curved set the Jacobian P of the projection is not a projector, and P(I − P)
        # is the curvature that the rows above leave out.
        curvature, size = At @ slack.T, norm(At) * norm(along)
        if not face.is_flat:
            P = jax.vmap(face.tangent)(identity(face.offset))
            bending = face.bending(Jt @ r)
            curvature, size = curvature + bending * (P - P @ P), size + bending
        root = semidefinite_root((curvature + curvature.T) / 2, 10 * epsilon(r) * size)
        return jnp.concatenate([At, root], axis=1)

    def _fit(self, At: Array, b: Array, radius: Array, guess: Array) -> tuple[Array, Array]:
        """Minimise ‖Av − b‖ within ‖v‖ <= radius, by Moré and Sorensen's iteration."""
        # The damping stops at `usual`, and goes on to `least` only if it still holds v back.
        usual, least = (damping_floor(norm(At), norm(b), radius, power) for power in (0.5, 0.75))
        most = jnp.maximum(norm(At @ b) / (_AIM * radius), usual)

        def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            _, damping, count, _ = carry
            v, weighted = damped_least_squares(
                At, b, damping, self.problem.in_lanes or len(At) <= _TINY
            )
            length = norm(v)
            shift = divide(length**2, weighted) * (length / (_AIM * radius) - 1)
            following = jnp.clip(damping + shift, jnp.where(damping > usual, usual, least), most)
            harmless = (damping <= usual) & (damping * weighted <= _HARMLESS * length**2)
            interior = (length <= radius) & (harmless | (damping <= least))
            fits = interior | ((length <= radius) & (length >= _SHORTEST * radius))
            v = v * jnp.minimum(1, divide(radius, length))
            return v, jnp.where(interior, 0, following), count + 1, fits

        first = jnp.where(guess > 0, jnp.clip(guess, least, most), usual)
        start = (jnp.zeros_like(At[:, 0]), first, jnp.int32(0), jnp.bool_(False))
        if not self.problem.is_small and len(At) == len(b):  # LU takes a fifth of the time.
            v = factorise_and_solve(At, b, guess == 0)[0]
            newton = (v, jnp.zeros_like(first), jnp.int32(0), jnp.bool_(True))
            start = select((guess == 0) & (norm(v) <= radius), newton, start)
        return short_loop(_MOST_FITS, lambda c: ~c[3] & (c[2] < _MOST_FITS), refine, start)[:2]
