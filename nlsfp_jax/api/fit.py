"""`fit`: least squares in a set, with standard errors."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.checks import check_choice, check_flag, positive, suggests_keywords
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.fitting import Loss, robust, run_fit
from nlsfp_jax.frontend.run import called
from nlsfp_jax.frontend.sparsity import with_sparsity
from nlsfp_jax.methods.fitting import Fitting
from nlsfp_jax.problems.losses import LOSSES
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.solution import Fit
from nlsfp_jax.tracing.function import Composite
from nlsfp_jax.tracing.layout import Fixed

_MOST_PARAMETERS, _MOST_ENTRIES = 2000, 10**8  # The verdict and the covariance hold J whole.


@suggests_keywords
def fit(
    F: Any,
    x0: PyTree,
    C: PyTree = None,
    *,
    loss: str = "linear",
    scale: Array | float = 1.0,
    absolute_sigma: bool = False,
    restarts: int = 0,
    key: Array | None = None,
    args: tuple = (),
    method: Method | None = None,
    tol: PyTree = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
) -> Fit:
    """Find a local minimum of the cost ½ Σ scale² ρ((F(x)/scale)²) over x in C, and its errors.

    Args:
        F: The residuals `F(x, *args)`, such as (model − data) / sigma.
        loss: ρ, as in SciPy: "linear", "soft_l1", "huber", "cauchy" or "arctan".
        scale: The residual beyond which a point counts as an outlier; SciPy's `f_scale`.
        absolute_sigma: Whether each residual is known to have variance 1. If not, that is
            estimated from the cost.
        restarts: How many further starts in C it may use. It returns the first success, which
            need not be the lowest minimum.
        tol: If every residual is within it, the fit succeeds there. Any other success is a minimum
            to rounding, whatever its value.
        x0, C, key, args, method, max_steps, history, progress, has_aux: As in `solve`.

    Examples:
        >>> t, y = jnp.arange(4.0), jnp.array([0.1, 0.9, 2.1, 2.9])
        >>> line = fit(lambda p: p["slope"] * t - y, {"slope": 0.0})
        >>> round(float(line.x["slope"]), 3), round(float(line.standard_errors["slope"]), 3)
        (0.986, 0.03)
    """
    options = inputs.Options.among(locals())
    check_choice(loss, "loss", LOSSES)
    check_flag(absolute_sigma, "absolute_sigma")
    if not isinstance(scale, jax.core.Tracer):
        scale = positive(scale, "scale")
    elif scale.ndim:
        raise TypeError(f"scale must be a number, but has shape {scale.shape}.")
    x0, rho = inputs.start(x0), Loss(Fixed(loss), cast(Array, scale))

    def make(space: inputs.Space) -> Spec:
        image = space.map(F)
        n, m = image.input.size, image.output.size
        if not m:
            raise ValueError("F returns no residuals.")
        if n > _MOST_PARAMETERS or m * n > _MOST_ENTRIES:
            raise ValueError(
                f"x0 has {n:,} parameters and F {m:,} residuals, but fit takes at most "
                f"{_MOST_PARAMETERS:,}, and {_MOST_ENTRIES:,} for their product. Use solve, "
                "which ends as STATIONARY at the best fit."
            )
        # Under a stated `tol`, the search compiles no test of a root.
        allowed = 0.0 if options.tol is None else options.tol
        if loss == "linear":
            return space.spec(image, C, None, tol=allowed)
        residuals = Composite(fn=robust, parts=(image, rho), input=image.input, output=image.output)
        if options.tol is not None:
            allowed = jax.tree.map(lambda t: rho.of(jnp.asarray(t, image.input.dtype)), allowed)
        return space.spec(residuals, C, None, tol=allowed, image=image)

    spec = with_sparsity(inputs.build(make, x0, options, C, key, scale), options.method)
    settings, budget = options.settings(spec)
    if method is None:
        settings = dataclasses.replace(settings, method=Fitting())
    given = (spec, x0, rho, budget, inputs.restarts(restarts, key))
    call = functools.partial(
        run_fit, *given, settings=settings, absolute_sigma=bool(absolute_sigma)
    )
    return cast(Fit, called(spec, call))
