"""What a user's function may not hold, since a solver calls it in loops of its own."""

from typing import Any

import jax

from nlsfp_jax.tracing.jaxprs import nested_equations, opened

# These name an axis of devices or lanes, but exchange nothing along it.
_LOCAL = frozenset(["axis_index", "pvary"])
# These own the axes and the refs that their bodies use.
_SELF_CONTAINED = frozenset(["shard_map", "xla_pmap", "pallas_call"])


def check(program: Any, name: str) -> None:
    """Raise an error with the remedy if the traced function `name` cannot be solved for."""
    if any(map(_is_ref, opened(program)[0].invars)):
        raise TypeError(
            f"{name} uses a ref that was made outside it. Read the ref first, as ref[...], and "
            "pass the array. To get values out, use has_aux=True."
        )
    for equation in nested_equations(program, _SELF_CONTAINED):
        if axes := _collective_axes(equation):
            raise ValueError(
                f"{name} communicates over the axis {axes[0]!r}, by {equation.primitive.name}. "
                "Each device or lane solves its own problem in its own number of steps, so they "
                f"cannot meet inside {name}. Do that before the solve and pass the result. For one "
                f"problem on several devices, put the shard_map or the vmap inside {name}."
            )
        if jax.__version_info__ < (0, 12) and any(map(_is_ref, equation.outvars)):
            raise TypeError(f"{name} makes a ref, which needs JAX 0.12. Use x.at[...] instead.")
        if equation.primitive.name == "check" and not equation.params["debug"]:
            raise TypeError(
                f"{name} calls checkify.check, which would also fail at the points that the solver "
                "tries and rejects. State the condition in C, or check the solution afterwards."
            )


def _is_ref(var: Any) -> bool:
    return isinstance(var.aval, jax.ref.AbstractRef)


def _collective_axes(equation: Any) -> list:
    """The named axes along which it exchanges values. Those of an array are ints."""
    axes = equation.params.get("axis_name", equation.params.get("axes"))
    if axes is None or equation.primitive.name in _LOCAL:
        return []
    return [axis for axis in jax.tree.leaves(axes) if isinstance(axis, str)]
