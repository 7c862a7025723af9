"""Farkas's certificate: making a solver's exact to rounding, and checking it.

If z lies in the dual cone and Gᵀz = 0, then every s that meets Gs + h ∈ K has h·z >= 0. So h·z < 0
proves that there is none. In terms of support functions, with λ the part of −Gᵀz that comes through
y, −h·z is a lower bound on  inf over C of ⟨λ, F(x)⟩ − sup over Q of ⟨λ, y⟩.
"""

import numpy as np
import scipy.sparse

from nlsfp_jax.conic.form import Cone, ConicForm
from nlsfp_jax.explanation.system import System
from nlsfp_jax.host.factors import lu, row_norms, scaled

_EPS = float(np.finfo(float).eps)
_ROUNDINGS = 32  # of its own terms, which each entry of Gᵀz may keep
# Multipliers below such shares of the largest are tried as zero. A long chain of rows needs all.
_NEGLIGIBLE = (1e-6, 1e-9, 1e-13, 0.0)
_CORRECTIONS = 8
_CANCELLED = 1e-3  # A multiplier that a correction cuts to this share should have been zero.
# Some of the equations Gᵀz = 0 are dependent, so singular values below this are ignored. It must
# lie far below _SHALLOWEST, or a multiplier with little room could not be corrected.
_DEPENDENT = 1e-11
_SHALLOWEST = 1e-6  # A multiplier on the boundary of its cone can still move by this share.


def proves(system: System, z: np.ndarray) -> bool:
    """The check. It trusts nothing about where z came from."""
    form, size = system.form, np.abs(z)
    if not np.isfinite(z).all():
        return False
    in_cone = form.depth(z) >= -_ROUNDINGS * _EPS * form.cone_max(size)
    balanced = np.abs(z @ form.matrix) <= _ROUNDINGS * _EPS * (size @ system.terms)
    used = size > 0
    margin = -form.h[used] @ z[used]
    blur = size[used] @ (system.blur + _ROUNDINGS * _EPS * np.abs(form.h))[used]
    return bool(in_cone.all() and balanced.all() and margin > blur)


def certified(system: System, rough: np.ndarray) -> np.ndarray | None:
    """A z that `proves`, from a solver's multipliers for the balanced form; or None."""
    form, rows, _ = system.balanced
    if not np.isfinite(rough).all() or not rough.any():
        return None
    sizes, tried = form.cone_max(np.abs(rough)), 0
    # An equation whose entries are sums that cancel is known less well, and counts for less.
    entries, terms = (np.abs(rough * rows) @ M for M in (abs(system.form.matrix), system.terms))
    weights = np.divide(entries, terms, out=np.ones(len(terms)), where=entries > 0)
    for share in _NEGLIGIBLE:
        kept = sizes > share * sizes.max()
        if kept.sum() > tried:
            z, tried = np.zeros(len(rough)), kept.sum()
            z[kept] = _corrected(form.selected(kept), rough[kept], weights)
            if proves(system, z * rows):
                return z * rows
    return None


def _corrected(form: ConicForm, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Solves Gᵀz = 0 by the least changes, each relative to the room that its multiplier has."""
    A, axis = scipy.sparse.csr_array(form.matrix.T), form.axis()
    for _ in range(_CORRECTIONS):
        depth = form.depth(z)
        z = np.where((form.kind == Cone.NONNEGATIVE) & (z < 0), 0, z + axis * np.maximum(-depth, 0))
        if np.all(np.abs(A @ z) <= _ROUNDINGS / 8 * _EPS * (abs(A) @ np.abs(z))):
            break
        sizes = np.abs(z)
        room = np.where(z == 0, 0, np.maximum(depth, _SHALLOWEST * form.cone_max(sizes)))
        B = scaled(A, np.ones(A.shape[0]), room)
        lengths = row_norms(B)
        live = lengths > 0
        factors = weights[live] / lengths[live]
        B = scaled(B[live], factors, np.ones(len(z)))
        eye = scipy.sparse.eye_array
        K = scipy.sparse.block_array(
            [[_DEPENDENT * eye(len(z)), B.T], [B, -_DEPENDENT * eye(B.shape[0])]]
        )
        try:
            z = z + room * lu(K)(np.r_[0 * z, -(A @ z)[live] * factors])[: len(z)]
        except RuntimeError:  # singular
            break
        z = np.where(np.abs(z) < _CANCELLED * sizes, 0, z)
    return z
