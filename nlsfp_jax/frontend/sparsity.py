"""Tells a spec how its Jacobian can be factorised: by its sparse structure, or as a whole."""

import dataclasses
import math
from typing import Any

import jax
from jax import Array

from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.forming import Forming
from nlsfp_jax.methods.trust_region import TrustRegion
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.sparsity import choice
from nlsfp_jax.sparsity.pattern import Pattern
from nlsfp_jax.tracing.function import Style, functions, restyled


def with_sparsity(spec: Spec, method: Method, one: Spec | None = None) -> Spec:
    """`one` is the spec of one problem of a batch, with shapes for the values that differ."""
    one = one or spec
    structure = choice.worthwhile(jacobian_pattern(one, method))
    forming = None if structure else _forming(one, method)
    return dataclasses.replace(spec, sparsity=structure, forming=forming)


def _forming(spec: Spec, method: Method) -> Forming | None:
    """A user's derivative rule may call the host, which `vmap` cannot always do."""
    n, m = spec.F.input.size, spec.F.output.size
    if suits_dense(m, n) or not _is_automatic(method):
        return None
    data = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(spec.F))
    return Forming.of(m, n, data, not any(f.program.has_rules for f in functions(spec.F)))


def _is_automatic(method: Method) -> bool:
    """Whether the user has left the choice of linear algebra open."""
    if not isinstance(method, TrustRegion) or method.model not in ("auto", "gauss_newton"):
        return False
    return method.matrix_free is None and method.preconditioner is None


def with_curvature(spec: Spec, method: Method) -> Spec:
    """The same for a minimisation, which also needs the pattern of the Lagrangian's Hessian."""
    fewest = choice.FEWEST_UNKNOWNS if spec.objective is None else choice.FEWEST_TO_MINIMISE
    if (jacobian := jacobian_pattern(spec, method, fewest)) is None:
        return spec
    (m, n), dtype = jacobian.shape, spec.F.input.dtype
    parts = (spec.F, spec.objective, jax.ShapeDtypeStruct((m,), dtype))
    hessian = choice.find(_lagrangian_gradient, jax.ShapeDtypeStruct((n,), dtype), parts, n)
    return dataclasses.replace(spec, sparsity=hessian and choice.worthwhile(jacobian, hessian))


def _lagrangian_gradient(x: Array, parts: tuple) -> Array:
    F, objective, multipliers = parts
    slope = x if objective is None else jax.grad(lambda x: objective(x)[0])(x)
    return slope + jax.vjp(F, x)[1](multipliers)[0]


def jacobian_pattern(
    spec: Spec, method: Method, fewest: int = choice.FEWEST_UNKNOWNS
) -> Pattern | None:
    if not isinstance(method, TrustRegion) or method.sparsity is False:
        return None
    n, m = spec.F.input.size, spec.F.output.size
    if isinstance(method.sparsity, Pattern):
        if method.sparsity.shape != (m, n):
            raise ValueError(
                f"sparsity has shape {method.sparsity.shape}, but must have a row for each of the "
                f"{m} entries of the residual and a column for each of the {n} unknowns."
            )
        return method.sparsity
    if not _is_automatic(method) or not fewest < n <= choice.MOST_UNKNOWNS:
        return None
    x = jax.ShapeDtypeStruct((n,), spec.F.input.dtype)
    return choice.find(_value, x, restyled(spec.F, Style.RAW), m)


def _value(x: Array, F: Any) -> Array:
    return F(x)
