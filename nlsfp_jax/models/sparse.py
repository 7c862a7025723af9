"""The Gauss-Newton model with a sparse factorisation, on the host, wherever iteration is slow."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.conic import step
from nlsfp_jax.control.loops import select, when
from nlsfp_jax.host.gauss_newton import DAMPING_SHARE
from nlsfp_jax.host.jacobian import Jacobian
from nlsfp_jax.host.workspace import Workspace
from nlsfp_jax.linalg.numerics import norm
from nlsfp_jax.models.base import Face, LocalModel, ModelPoint, Region
from nlsfp_jax.models.matrix_free import CGOptions, Estimates, MatrixFreeGaussNewton, Products

# Conjugate gradients get about the time of one factorisation, and at least this many products.
_FEWEST_PRODUCTS = 20
_OPERATIONS_IN_A_PRODUCT = 10  # for each entry of J
_ENOUGH = 0.03  # They must leave no more than this share of p, or the run turns to factorising.
_INSIDE = 0.999  # of the radius, so that rounding does not carry a step outside
_AGREES = 1e-3  # How near the host's image of its step must be to the true one.


@dataclasses.dataclass(frozen=True)
class SparseGaussNewton(MatrixFreeGaussNewton):
    """Every value of the model comes from F itself, so a wrong pattern can only cost time.

    Its hint is 1 once the run has turned to factorising.
    """

    scaled: bool = False  # The host sees J itself, and scales it better than estimates can.
    algebra = "sparse"
    first_radius = 1e3  # Factorised steps are Newton's, and a first one that is cut is wasted.

    def around(self, region: Region, data: Estimates) -> LocalModel:
        problem, at, structure = self.problem, region.at, self.problem.sparsity
        products = Products.at(region)
        worth = structure.cost.operations / (
            _OPERATIONS_IN_A_PRODUCT * (structure.jacobian.csr.nnz + 1)
        )
        trial_limit = int(np.clip(worth, _FEWEST_PRODUCTS, self.limit))

        factorising, blank = region.active & (region.hint > 0), structure.jacobian.blank(at.x)
        compressed = when(
            factorising, lambda _: structure.jacobian.compress(products.push, at.x), blank
        )
        jacobian = Jacobian(structure, compressed)

        def direct_step(cauchy: ModelPoint) -> tuple[ModelPoint, Array]:
            def attempt(_: object) -> tuple[ModelPoint, Array]:
                s, expected, found = _host_step(region, jacobian, factorising)
                z = problem.C.project(at.x + s)
                change, image = products.change(z)
                better = found & (change < cauchy.change)
                exact = norm(image - problem.Q.mask_free(expected)) <= _AGREES * norm(image)
                if not problem.Q.is_box and not problem.is_conic:
                    exact &= at.p + change <= _ENOUGH * at.p
                return select(
                    better, ModelPoint(u=at.x + s, z=z, change=change, image=image), cauchy
                ), better & exact

            return when(factorising, attempt, (cauchy, jnp.bool_(False)))

        def minimise(current: ModelPoint, face: Face, hint: Array) -> tuple[Array, Array, Array]:
            def precondition(v: Array) -> Array:
                ones = jnp.ones_like(at.y)
                slack = problem.Q.derivative(at.y + current.image)(ones)
                rows = problem.weigh(problem.Q.block_max(jnp.abs(ones - slack)))
                columns = problem.C.block_max(jnp.abs(face.tangent(jnp.ones_like(v))))
                return jacobian.precondition(factorising, rows, columns, v)

            limit = jnp.where(factorising, self.limit, trial_limit)
            effort = CGOptions(data.rtol, limit, lambda v: when(factorising, precondition, v))
            found = products.minimise(current, face, effort)
            change = current.change + found.change
            interior = norm(face.offset + found.w) < face.radius / 2
            weak = interior & (at.p + change > _ENOUGH * at.p) & (trial_limit < self.limit)
            return found.w, change, jnp.where(found.unfinished | weak, 1, hint)

        return LocalModel(products.change, minimise, direct_step)


def _host_step(region: Region, jacobian: Jacobian, needed: Array) -> tuple[Array, Array, Array]:
    """The step, its image under the host's matrix, and whether it was found."""
    problem, at = region.problem, region.at
    C, Q, n = problem.C, problem.Q, problem.n
    if problem.has_boxes or C.pieces is None or Q.pieces is None:
        return jacobian.step(needed, *_bounded_model(region))
    sets, unpack = step.packed((C.pieces(), Q.pieces()), at.x, Q.mask_free(at.y))

    def conic_step(workspace: Workspace, products: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        J, (sets, weights, (size,), (radius,)) = workspace.jacobian.expand(products), arrays
        s = step.least_squares(unpack(sets, J), weights, size, DAMPING_SHARE / radius**2)[0]
        s *= min(1, radius / np.linalg.norm(s))
        return np.r_[s, J @ s]

    weights, radius = problem.weigh(jnp.ones_like(at.y)), _INSIDE * region.radius
    both, found = jacobian.call(
        conic_step, n + problem.m, needed, sets, weights, jnp.sqrt(2 * at.p), radius
    )
    return both[:n], both[n:], found


def _bounded_model(region: Region) -> tuple[Array, ...]:
    """The model with boxes for sets. Where Q is no box, its violated entries aim for P_Q(y)."""
    problem, at = region.problem, region.at
    y, (low, high) = problem.Q.mask_free(at.y), problem.Q.bounds(at.y)
    if not problem.Q.is_box:
        aim = (problem.Q.block_max(jnp.abs(at.r)) > 0) & jnp.isinf(low) & jnp.isinf(high)
        low, high = jnp.where(aim, y - at.r, low), jnp.where(aim, y - at.r, high)
    lower, upper = problem.C.bounds(at.x)
    here = jnp.concatenate([at.x, y])
    lower, upper = jnp.concatenate([lower, low]) - here, jnp.concatenate([upper, high]) - here
    return problem.weigh(jnp.ones_like(y)), lower, upper, _INSIDE * region.radius
