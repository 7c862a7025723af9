"""More digits for a semidefinite programme than one call to Clarabel gives.

Each round solves the programme again from the last answer, with every cone mapped onto itself so
that this answer lies at its centre (an affine scaling). Small eigenvalues then count as much as
large ones. That makes the constraints dense.
"""

import dataclasses

import numpy as np
import scipy.linalg
import scipy.sparse

from nlsfp_jax.conic.form import Cone, ConicForm, from_triangle, to_triangle
from nlsfp_jax.conic.solvers import ConicSolution, Finding, interior_point

_ROUNDS = 2  # The second starts on the right face.
_CLEAR = 1e-4  # of the largest entry. Clarabel leaves about 1e-5 in an eigenvalue that is in doubt.
_FLOOR = 1e-11  # of the terms of a cone. Smaller slacks are below Clarabel's own error.
_TOLERANCES = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
_MOST_ROWS = 2000  # The maps are dense matrices of this order.


def refined(form: ConicForm, c: np.ndarray, found: ConicSolution) -> ConicSolution:
    """A better minimum of c·x than the one `found`, or else that one."""
    if max(form.matrix.shape) > _MOST_ROWS or _shows_its_face(form, found):
        return found
    G, c = form.matrix.toarray(), np.pad(c, (0, len(found.x) - len(c)))
    for _ in range(_ROUNDS):
        slack = G @ found.x + form.h
        floor = _FLOOR * form.cone_max(np.abs(G) @ np.abs(found.x) + np.abs(form.h))
        T = _centring(form, slack, np.maximum(floor, _FLOOR * floor.max()))
        if not np.isfinite(T.data).all():
            break
        # The new unknowns are those in which the constraints have orthonormal columns.
        U, sizes, V = scipy.linalg.svd(T @ G, full_matrices=False)
        used = sizes > np.finfo(float).eps * sizes[0]
        U, back = U[:, used], V[used].T / sizes[used]
        unit = np.abs(c @ back).max()
        centred = dataclasses.replace(
            form, G=scipy.sparse.csr_array(U), E=form.E[:, :0], h=T @ slack
        )
        new = interior_point(centred, c @ back / unit, **_TOLERANCES)
        move = back @ new.x
        # If the minimum is not attained, the moves lead to where rounding hides the constraints.
        if new.finding != Finding.SOLVED or np.abs(G @ move).max() > np.abs(slack).max():
            break
        z = unit * (new.z @ T)
        for _ in range(2):  # The least changes for which Gᵀz = c to rounding.
            z += (U @ ((c - z @ G) @ back)) @ T
        found = found._replace(x=found.x + move, z=z)
    return found


def _shows_its_face(form: ConicForm, found: ConicSolution) -> bool:
    """Whether each eigenvalue is clearly the slack's or the multiplier's.

    Newton's steps can then finish. Refinement would only move the point from the middle of the
    minimisers to their edge, where that is no longer so.
    """
    rows = form.kind == Cone.SEMIDEFINITE
    if not rows.any():
        return True
    slack, z = (v / (np.abs(v[rows]).max() or 1) for v in (form.matrix @ found.x + form.h, found.z))
    return bool(form.depth(slack + z)[rows].min() > _CLEAR)


def _centring(form: ConicForm, slack: np.ndarray, floor: np.ndarray) -> scipy.sparse.csr_array:
    """A map that keeps each cone, and takes a semidefinite `slack` to the identity."""
    sizes = np.maximum(form.cone_max(np.abs(slack)), floor)
    blocks, done = [], 0
    for kind, rows in form.curved_cones():
        if kind == Cone.SEMIDEFINITE:
            values, basis = np.linalg.eigh(from_triangle(slack[rows]))
            R = basis / np.sqrt(np.maximum(values, floor[rows.start]))
            congruence = to_triangle(R.T @ from_triangle(np.eye(rows.stop - rows.start)) @ R).T
            blocks += [scipy.sparse.diags_array(1 / sizes[done : rows.start]), congruence]
            done = rows.stop
    blocks.append(scipy.sparse.diags_array(1 / sizes[done:]))
    return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
