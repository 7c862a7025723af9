"""Find x in a convex set C with F(x) in a convex set Q."""

from nlsfp_jax import plot
from nlsfp_jax.api.explain import explain
from nlsfp_jax.api.fit import fit
from nlsfp_jax.api.keep_feasible import keep_feasible
from nlsfp_jax.api.minimize import minimize
from nlsfp_jax.api.multiset import solve_multiset
from nlsfp_jax.api.multistart import Multistart, Roots, multistart
from nlsfp_jax.api.nearest import nearest
from nlsfp_jax.api.sample import sample
from nlsfp_jax.api.solve import proximity, solve
from nlsfp_jax.api.solve_batch import solve_batch
from nlsfp_jax.api.split_vi import solve_split_vi
from nlsfp_jax.explanation.result import Explanation
from nlsfp_jax.linalg.sparse_matrix import SparseMatrix
from nlsfp_jax.methods.anderson import Anderson
from nlsfp_jax.methods.censor_gibali_reich import CensorGibaliReich
from nlsfp_jax.methods.projected_gradient import CQ, SelfAdaptive
from nlsfp_jax.methods.projected_newton import ProjectedNewton
from nlsfp_jax.methods.trust_region import TrustRegion
from nlsfp_jax.sets.balls import Ball, Ellipsoid
from nlsfp_jax.sets.boxes import Box, NonNegative, Point, Reals
from nlsfp_jax.sets.cones import PSDCone, SecondOrderCone
from nlsfp_jax.sets.custom import Projection
from nlsfp_jax.sets.dose_volume import DoseVolume
from nlsfp_jax.sets.each import Each
from nlsfp_jax.sets.intersection import Intersection, Polyhedron
from nlsfp_jax.sets.linear import Affine, Halfspace, Hyperplane, Slab
from nlsfp_jax.sets.simplex import Simplex
from nlsfp_jax.sets.sphere import Sphere
from nlsfp_jax.solution import Fit, History, Solution
from nlsfp_jax.status import Status

__all__ = [
    "Affine",
    "Anderson",
    "Ball",
    "Box",
    "CQ",
    "CensorGibaliReich",
    "DoseVolume",
    "Each",
    "Ellipsoid",
    "Explanation",
    "Fit",
    "Halfspace",
    "History",
    "Hyperplane",
    "Intersection",
    "Multistart",
    "NonNegative",
    "PSDCone",
    "Point",
    "Polyhedron",
    "ProjectedNewton",
    "Projection",
    "Reals",
    "Roots",
    "SecondOrderCone",
    "SelfAdaptive",
    "Simplex",
    "Slab",
    "Solution",
    "SparseMatrix",
    "Sphere",
    "Status",
    "TrustRegion",
    "explain",
    "fit",
    "keep_feasible",
    "minimize",
    "multistart",
    "nearest",
    "proximity",
    "sample",
    "solve",
    "solve_batch",
    "solve_multiset",
    "solve_split_vi",
    "plot",
]
