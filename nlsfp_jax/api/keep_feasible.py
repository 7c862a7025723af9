"""`keep_feasible`: projected optimisation with optax."""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from nlsfp_jax.api.nearest import nearest
from nlsfp_jax.checks import suggest
from nlsfp_jax.control.loops import count, select
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.frontend import inputs
from nlsfp_jax.sets.product import Product
from nlsfp_jax.status import Status


class KeepFeasibleState(NamedTuple):
    """How the last projection ended, and how many have failed."""

    status: Array
    success: Array
    failures: Array
    multipliers: PyTree  # of the last that succeeded, which start the next


def keep_feasible(
    F: Any, C: PyTree = None, Q: PyTree = None, **options: Any
) -> optax.GradientTransformation:
    """An optax transformation that moves the updated parameters to the `nearest` feasible point.

    Put it last in a chain, and pass the parameters to `update`. If a projection fails, the
    parameters stay where they were. Its state has the last `status` and `success`, the count
    of `failures`, and the `multipliers` that start the next projection.

    Args:
        F, C, Q, options: As in `nearest`, with the parameters for x.

    Examples:
        >>> optimiser = optax.chain(optax.sgd(1.0), keep_feasible(lambda w: w @ w, Q=Point(1.0)))
        >>> w = jnp.array([1.0, 0.0])
        >>> updates, state = optimiser.update(jnp.array([-2.0, -4.0]), optimiser.init(w), w)
        >>> [round(v, 4) for v in optax.apply_updates(w, updates).tolist()]
        [0.6, 0.8]
    """
    own = ("F", "z", "C", "Q", "multipliers")
    known = [name for name in inspect.signature(nearest).parameters if name not in own]
    for word in options.keys() - known:
        raise TypeError(f"keep_feasible has no option {word!r}. {suggest(word, known)}")

    def init(params: PyTree) -> KeepFeasibleState:
        given = inputs.Options(options.get("args", ()), has_aux=options.get("has_aux", False))
        spec = inputs.build(lambda s: s.spec(s.map(F), None, None), inputs.start(params), given)
        output = spec.original.output
        zeros = output.unravel(jnp.zeros(output.size, output.dtype))
        return KeepFeasibleState(jnp.int32(Status.FEASIBLE), jnp.bool_(True), jnp.int32(0), zeros)

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError("keep_feasible needs params: call update(gradients, state, params).")
        z = optax.apply_updates(params, updates)
        sol = nearest(F, z, C, Q, multipliers=state.multipliers, **options)
        moves = jax.tree.map(jnp.subtract, sol.x, params)
        if C is not None:
            landed = jax.lax.optimization_barrier(optax.apply_updates(params, moves))
            moves = jax.tree.map(
                _into_set, moves, landed, Product(C, "C", "params").project(landed)
            )
        moves = jax.tree.map(lambda move: jnp.where(sol.success, move, 0), moves)
        failures = state.failures + count(~sol.success)
        warm = select(sol.success, jax.lax.stop_gradient(sol.multipliers), state.multipliers)
        return moves, KeepFeasibleState(sol.status, sol.success, failures, warm)

    return optax.GradientTransformation(init, update)


def _into_set(move: Array, landed: Array, inside: Array) -> Array:
    """`move`, changed by its last digit if rounding made it land outside C."""
    change = jnp.sign(inside - landed) * float(jnp.finfo(move.dtype).eps) * jnp.abs(move)
    return move + jax.lax.stop_gradient(jnp.where(jnp.isnan(change), 0, change))
