"""An affine problem as one system of conic constraints, in NumPy."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from nlsfp_jax.conic.form import Cone, ConicForm
from nlsfp_jax.control.compiled import compiled
from nlsfp_jax.host.factors import equilibrate
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.tracing.function import Style, restyled

_CHUNK = 2**22  # entries of the Jacobian that are computed at a time
_MOST_ENTRIES = 3e7  # that are not zero
_MOST_WORK = 5e9  # rows times columns, where there is no pattern
_NONE = 1e150  # A bound beyond this stands for none, and its square would overflow.
_ROUNDINGS = 64  # of its terms, by which a constraint may be off
_NOISES = 8  # times how far F strays from its matrix, by which it may be off too


class TooLarge(Exception):
    """The matrix of F cannot be held."""


@dataclasses.dataclass(frozen=True)
class System:
    """The constraints of C and then of Q, on the move s from a point x.

    Attributes:
        form: G·s + h ∈ K. Its `entry` holds the label of each row's constraint.
        to_y: How the rows depend on y. It has no entries in the rows of C.
        terms: The sizes of the terms that were summed in each entry of `form.matrix`.
        blur: How far rounding may have moved each entry of h.
        y_blur: The same for each entry of y.
    """

    form: ConicForm
    to_y: Any
    terms: Any
    blur: np.ndarray
    y_blur: np.ndarray

    @classmethod
    def at(cls, spec: Spec, problem: Problem, x: np.ndarray) -> "System":
        C, Q, n, m = problem.C, problem.Q, problem.n, problem.m
        assert C.pieces is not None and Q.pieces is not None
        A, y, noise = _affine_parts(spec, x)
        on_x, on_y = (ConicForm.of(pieces, k) for pieces, k in ((C.pieces(), n), (Q.pieces(), m)))
        on_x, on_y = (
            f.selected((f.kind != Cone.NONNEGATIVE) | (f.h < _NONE)) for f in (on_x, on_y)
        )
        x = x.astype(float)
        form = ConicForm.stacked([on_x.at(x), on_y.at(y).composed(A)])
        labels = np.r_[C.labels(n)[on_x.entry], n + Q.labels(m)[on_y.entry]]
        rounding = _ROUNDINGS * problem.eps
        y_blur = rounding * (abs(A) @ np.abs(x) + np.abs(y)) + _NOISES * noise
        blur = np.r_[abs(on_x.G) @ (rounding * np.abs(x)), abs(on_y.G) @ y_blur]
        terms = scipy.sparse.vstack([abs(on_x.G), abs(on_y.G) @ abs(A)])
        return cls(
            form=dataclasses.replace(form, entry=labels),
            to_y=scipy.sparse.vstack([scipy.sparse.csr_array((len(on_x.h), m)), on_y.G], "csr"),
            terms=scipy.sparse.hstack([terms, abs(form.E)], "csr"),
            blur=blur + rounding * np.abs(np.r_[on_x.h, on_y.h]),
            y_blur=y_blur,
        )

    @functools.cached_property
    def balanced(self) -> tuple[ConicForm, np.ndarray, np.ndarray]:
        """The form for a solver, the factors on its rows, and the units of its s.

        Its rows and columns have length about 1, and so has its largest violation.
        """
        form, of_q = self.form, np.diff(self.to_y.indptr) > 0
        # A bound says nothing of the units of its variable.
        coupling = form.G[of_q | (np.diff(form.G.indptr) > 1)]
        units = equilibrate(coupling)[1] if coupling.shape[0] else np.ones(form.G.shape[1])
        units = np.where(units > 0, units, 1)
        form, rows = form.composed(scipy.sparse.diags_array(units)).normalised()
        size = form.violation() or 1
        return dataclasses.replace(form, h=form.h / size), rows / size, units * size


def _affine_parts(spec: Spec, x: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The matrix of F, F(x), and how far F strays from those two nearby."""
    F, random = restyled(spec.F, Style.RAW), np.random.default_rng(0)
    y = np.asarray(_value(F, x), np.float64)
    A = _matrix(F, x, spec.sparsity and spec.sparsity.jacobian)
    noise = np.zeros(len(y))
    for length in (1e-3, 0.1, 1.0):
        near = (x * (1 + length * random.uniform(-1, 1, len(x)))).astype(x.dtype)
        stray = np.asarray(_value(F, near), np.float64) - y - A @ (near.astype(float) - x)
        noise = np.fmax(noise, np.abs(stray))
    return A, y, noise


def _matrix(F: Any, x: np.ndarray, pattern: Any) -> Any:
    """By the `pattern` if that gives every entry, and else column by column."""
    n, m = F.input.size, F.output.size
    if pattern is not None:
        A = pattern.expand(np.asarray(_compressed(F, x, pattern=pattern)))
        probe = np.random.default_rng(0).uniform(1, 2, (1, n)).astype(x.dtype)
        stray = np.abs(np.asarray(_products(F, x, probe))[0] - A @ probe[0])
        if np.all(stray <= _ROUNDINGS * np.finfo(x.dtype).eps * (abs(A) @ probe[0])):
            return A
    if n * m > _MOST_WORK:
        raise TooLarge
    width, parts = min(max(_CHUNK // max(n, m), 1), n), []
    for start in range(0, n, width):
        columns = np.asarray(_products(F, x, np.eye(width, n, start, x.dtype)), np.float64)
        parts.append(scipy.sparse.csr_array(columns[: n - start]))
        if sum(part.nnz for part in parts) > _MOST_ENTRIES:
            raise TooLarge
    return scipy.sparse.vstack(parts).T.tocsr()


@compiled
def _value(F: Any, x: Any) -> Array:
    return F(x)


@compiled
def _products(F: Any, x: Any, directions: Any) -> Array:
    return jax.vmap(lambda v: jax.jvp(F, (x,), (v,))[1])(directions)


@compiled
def _compressed(F: Any, x: Any, *, pattern: Any) -> Array:
    return pattern.compress(jax.linearize(F, x)[1], x)
