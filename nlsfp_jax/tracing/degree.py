"""Tells whether a program is affine or quadratic in x, from its equations alone.

It errs only on one side: an operation that is not listed here counts as nonlinear.
"""

import enum
from typing import Any

from nlsfp_jax.tracing.jaxprs import callee, is_inexact, scan_operands, walk


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    QUADRATIC = 2
    NONLINEAR = 3


# For each linear primitive, how many leading operands it is jointly affine in. None is all. The
# others, such as indices, must be constant.
_LINEAR: dict[str, int | None] = {
    **dict.fromkeys(
        """add add_any sub neg broadcast_in_dim reshape squeeze transpose rev slice split
        concatenate stack unstack tile pad reduce_sum cumsum reduce_window_sum fft real imag complex
        conj copy name convert_element_type device_put reshard sharding_constraint pvary
        optimization_barrier""".split()  # noqa: SIM905
    ),
    **dict.fromkeys(["div", "gather", "dynamic_slice", "sparse_product"], 1),
    "dynamic_update_slice": 2,
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_SCATTERS = {"scatter", "scatter-add", "scatter-sub"}


def degrees(program: Any, inputs: list[Degree]) -> list[Degree]:
    """Those of the results of a jaxpr, from those of its inputs."""
    return walk(program, inputs, _apply, lambda value, aval: Degree.CONSTANT)


def _apply(equation: Any, operands: list[Degree]) -> list[Degree]:
    name, count = equation.primitive.name, len(equation.outvars)
    if not any(operands):
        # What a mutable array holds may depend on x, whatever its operands do.
        return [Degree.NONLINEAR if equation.effects else Degree.CONSTANT] * count
    # A custom derivative rule is not entered: it could hide the true slope.
    if (body := callee(equation, differentiated=True)) is not None:
        return degrees(body, operands)
    if name == "remat2":
        return degrees(callee(equation, differentiated=False), operands)
    if name == "cond" and not operands[0]:
        branches = [degrees(branch, operands[1:]) for branch in equation.params["branches"]]
        return [max(same) for same in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(equation, operands)
    # Converting to an integer rounds.
    smooth = all(is_inexact(var.aval) for var in equation.outvars)
    return [_degree(equation, operands) if smooth else Degree.NONLINEAR] * count


def _degree(equation: Any, operands: list[Degree]) -> Degree:
    name = equation.primitive.name
    power = {"square": 2, "integer_pow": equation.params.get("y", 0)}.get(name, 0)
    if name in _PRODUCTS or power > 0:
        return Degree(min(max(power, 1) * sum(operands), Degree.NONLINEAR))
    return max(operands) if _is_linear(equation, operands) else Degree.NONLINEAR


def _is_linear(equation: Any, operands: list[Degree]) -> bool:
    name = equation.primitive.name
    if name in _LINEAR:
        return _LINEAR[name] is None or not any(operands[_LINEAR[name] :])
    if name in _SCATTERS:
        return not operands[1]
    if name in ("select_n", "triangular_solve"):
        return not operands[0]
    if name == "custom_linear_solve":  # The right sides come last.
        return not any(operands[: sum(equation.params["const_lengths"])])
    return False


def _scan(equation: Any, operands: list[Degree]) -> list[Degree]:
    (first, last), operands = scan_operands(equation), list(operands)
    while True:
        results = degrees(equation.params["jaxpr"], operands)
        carry = [max(pair) for pair in zip(operands[first:last], results, strict=False)]
        if carry == operands[first:last]:
            return carry + results[len(carry) :]
        operands[first:last] = carry
