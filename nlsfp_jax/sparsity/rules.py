"""How dependence passes through each primitive. One with no rule here couples all it touches."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from nlsfp_jax.sparsity.dependence import Algebra, Entry, Matrix, places
from nlsfp_jax.tracing.jaxprs import ELEMENTWISE, bind

PatternRule = Callable[[Algebra, Any, list[Entry]], list[Matrix]]

_CONSTANT = frozenset(["stop_gradient", "floor", "ceil", "round", "sign", "zeros_like"])
_RELABELS = frozenset(
    ["reshape", "squeeze", "reshard", "sharding_constraint", "pvary", "device_put"]
)
_MATRIX_FUNCTIONS = frozenset(
    ["cholesky", "lu", "triangular_solve", "eigh", "qr", "svd", "custom_linear_solve"]
)
_LARGEST_KERNEL = 128  # Each entry of a convolution's kernel takes a pass.

# NumPy's forms of the commonest ways to move entries. They need no compilation.
_MOVES: dict[str, Any] = {
    "concatenate": lambda p, *a: np.concatenate(a, p["dimension"]),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "slice": lambda p, a: a[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))
    ],
    "broadcast_in_dim": lambda p, a: np.broadcast_to(
        np.expand_dims(
            a, tuple(i for i in range(len(p["shape"])) if i not in p["broadcast_dimensions"])
        ),
        p["shape"],
    ),
}
# For the primitives that only move entries: how many operands hold data, the rest being indices.
_DATA_OPERANDS: dict[str, int | None] = {
    **dict.fromkeys([*_MOVES, "split", "pad", "stack", "unstack", "tile", "reshape"]),
    **{"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2},
}


def propagate(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    """The dependences of the results of an equation that calls no other program."""
    name = equation.primitive.name
    if name in _CONSTANT:
        return [None]
    if name == "optimization_barrier" or (name in _RELABELS and not _permutes(equation)):
        return [entry.rows for entry in inputs]
    if name in _DATA_OPERANDS:
        return _move(algebra, equation, inputs)
    if name == "select_n" and inputs[0].compute:
        return _select(algebra, equation, inputs)
    if name in ELEMENTWISE:
        shape = _shape(equation)
        return [algebra.union([algebra.broadcast(e.rows, e.shape, shape) for e in inputs])]
    if name.startswith("reduce_") and "axes" in equation.params:
        return [algebra.reduced(inputs[0], equation.params["axes"])[0]]
    if name.startswith("scatter"):
        return _scatter(algebra, equation, inputs)
    if name.startswith("cum"):
        return [algebra.pooled(inputs[0], [equation.params["axis"]]).rows]
    return _RULES.get(name, _coupled)(algebra, equation, inputs)


def _permutes(equation: Any) -> bool:
    return equation.primitive.name == "reshape" and equation.params["dimensions"] is not None


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _coupled(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    """Everything depends on everything, or within each matrix of a stack."""
    inputs = [entry for entry in inputs if entry.rows is not None]
    shapes, lead = [var.aval.shape for var in equation.outvars], 0
    if equation.primitive.name in _MATRIX_FUNCTIONS:
        agree = [
            len(set(sizes)) == 1 for sizes in zip(*shapes, *(e.shape for e in inputs), strict=False)
        ]
        deepest = max(len(var.aval.shape) for var in equation.invars)
        lead = min([*agree, False].index(False), max(deepest - 2, 0))
    rows = algebra.union([algebra.reduced(e, range(lead, len(e.shape)))[0] for e in inputs])
    return [algebra.broadcast(rows, s[:lead] + (1,) * (len(s) - lead), s) for s in shapes]


def _move(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    """Run the primitive on the numbers of the entries, to see where each goes."""
    name, count = equation.primitive.name, _DATA_OPERANDS[equation.primitive.name]
    data, indices = inputs[:count], inputs[len(inputs[:count]) :]
    if not all(index.compute for index in indices):
        algebra.guessed = True
        if name == "dynamic_update_slice":
            return [algebra.union([data[0].rows, *_anywhere(algebra, equation, data[1])])]
        data = [algebra.pooled(data[0], _indexed_axes(equation, indices))]
    starts = itertools.accumulate((entry.size for entry in data), initial=0)
    numbers = [
        places(entry.shape) + np.int32(start) for entry, start in zip(data, starts, strict=False)
    ]
    if name in _MOVES:
        moved = [_MOVES[name](equation.params, *numbers)]
    else:
        types = [var.aval for var in equation.invars[len(data) :]]
        at = [
            index.value if index.compute else np.zeros(aval.shape, aval.dtype)
            for index, aval in zip(indices, types, strict=True)
        ]
        moved = bind(equation, *numbers, *at, **({"fill_value": -1} if name == "gather" else {}))
    rows = algebra.stacked(data)
    return [algebra.take(rows, np.asarray(sources)) for sources in moved]


def _indexed_axes(equation: Any, indices: list[Entry]) -> list[int]:
    if equation.primitive.name == "gather":
        return list(equation.params["dimension_numbers"].start_index_map)
    sizes = zip(equation.params["slice_sizes"], equation.invars[0].aval.shape, strict=True)
    return [i for i, (part, whole) in enumerate(sizes) if part < whole and not indices[i].compute]


def _anywhere(algebra: Algebra, equation: Any, entry: Entry) -> list[Matrix]:
    return [None] if entry.rows is None else _coupled(algebra, equation, [entry])


def _select(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    shape = _shape(equation)
    which = np.broadcast_to(np.asarray(inputs[0].value, np.int64), shape)
    return [algebra.take(algebra.stacked(inputs[1:]), which * math.prod(shape) + places(shape))]


def _scatter(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    operand, indices, updates = inputs
    if updates.rows is None:
        return [operand.rows]
    if not indices.compute:
        algebra.guessed = True
        return [algebra.union([operand.rows, *_anywhere(algebra, equation, updates)])]

    def add(values: Any) -> Any:
        numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
        return lax.scatter_add(
            np.zeros(operand.shape, np.float32), indices.value, values, numbers, mode=mode
        )

    # The transpose of a scatter is the gather that fetches each update's destination.
    fetch = jax.linear_transpose(add, jax.ShapeDtypeStruct(updates.shape, np.float32))
    algebra.check(operand.size * algebra.budget // 2**24)  # float32 counts no further
    targets = (
        np.asarray(fetch((places(operand.shape) + 1).astype(np.float32))[0], np.int64).ravel() - 1
    )
    (sources,) = np.nonzero(targets >= 0)
    kept = operand.rows
    if kept is not None and equation.primitive.name == "scatter":
        survivors = np.arange(operand.size)
        survivors[targets[sources]] = -1
        kept = algebra.take(kept, survivors)
    return [
        algebra.union([kept, algebra.link(updates.rows, targets[sources], sources, operand.size)])
    ]


def _dot(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    """Each side is read as (batch, free, summed). A known matrix lends its zeros."""
    summed, batch = equation.params["dimension_numbers"]

    def arranged(side: int, array: np.ndarray) -> np.ndarray:
        groups = [batch[side], (), summed[side]]
        groups[1] = tuple(i for i in range(array.ndim) if i not in (*groups[0], *groups[2]))
        sizes = [math.prod(array.shape[i] for i in group) for group in groups]
        return array.transpose([i for group in groups for i in group]).reshape(sizes)

    def part(side: int) -> Matrix:
        entry, other = inputs[side], inputs[1 - side]
        numbers = arranged(side, places(entry.shape))
        count, free, _ = numbers.shape
        size = math.prod(_shape(equation))
        across = size // max(count * free, 1)
        out = places((count, across, free)).mT if side else places((count, free, across))
        if not other.compute:
            sums = np.repeat(np.arange(count * free), numbers.shape[2])
            rows = algebra.link(entry.rows, sums, numbers.ravel(), count * free)
            return algebra.link(rows, out.ravel(), np.repeat(np.arange(count * free), across), size)
        known = np.asarray(other.value)
        algebra.check(np.count_nonzero(known) * free)
        b, j, k = np.nonzero(arranged(1 - side, known))
        return algebra.link(entry.rows, out[b, :, j].ravel(), numbers[b, :, k].ravel(), size)

    return [algebra.union([part(side) for side in (0, 1) if inputs[side].rows is not None])]


def _convolution(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    """Convolve the numbers of the entries with each tap of the kernel alone."""
    signal, kernel = inputs
    if kernel.rows is not None or kernel.size > _LARGEST_KERNEL or signal.size >= 2**24:
        return _coupled(algebra, equation, inputs)
    taps = np.flatnonzero(kernel.value) if kernel.compute else range(kernel.size)
    numbers, parts = (places(signal.shape) + 1).astype(np.float32), []
    for tap in taps:
        single = (places(kernel.shape) == tap).astype(np.float32)
        (moved,) = bind(equation, numbers, single, preferred_element_type=None)
        parts.append(algebra.take(signal.rows, np.rint(moved).astype(np.int64) - 1))
    return [algebra.union(parts)]


def _along_axes(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    if equation.primitive.name == "sort":
        axes = [equation.params["dimension"]]
    else:
        axes = list(range(len(_shape(equation)))[-len(equation.params["fft_lengths"]) :])
    pools = [e.rows is not None and algebra.reduced(e, axes) for e in inputs]
    return [algebra.broadcast(*pool, _shape(equation)) if pool else None for pool in pools]


def _sparse_product(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    """`SparseMatrix`, whose operands are x and then its tiles."""
    x, values, columns, bands = inputs[:4]
    if not all(entry.compute for entry in (values, columns, bands)):
        return _coupled(algebra, equation, inputs)
    algebra.check(values.size // 2)
    tile, slot, row = np.nonzero(np.asarray(values.value))
    rows = np.asarray(bands.value)[tile] * values.shape[2] + row
    return _times(algebra, equation, x, rows, np.asarray(columns.value)[tile, slot])


def _jax_sparse_product(algebra: Algebra, equation: Any, inputs: list[Entry]) -> list[Matrix]:
    """A BCOO or BCSR matrix times a vector or a matrix."""
    data, *indices, x = inputs
    (summed, other), batch = equation.params["dimension_numbers"]
    plain = len(equation.params["lhs_spinfo"].shape) == 2 and len(data.shape) == 1
    if (
        not (plain and all(e.compute for e in indices) and data.rows is None)
        or other != (0,)
        or batch[0]
    ):
        return _coupled(algebra, equation, inputs)
    arrays = [np.asarray(entry.value) for entry in indices]
    if len(arrays) == 2:
        rows = np.repeat(np.arange(len(arrays[1]) - 1), np.diff(arrays[1]))
        arrays = [np.column_stack([rows, arrays[0][: len(rows)]])]
    pairs = arrays[0][(arrays[0] < equation.params["lhs_spinfo"].shape).all(1)]
    return _times(algebra, equation, x, pairs[:, 1 - summed[0]], pairs[:, summed[0]])


def _times(algebra: Algebra, equation: Any, x: Entry, rows: Any, columns: Any) -> list[Matrix]:
    out = places(_shape(equation))
    return [algebra.link(x.rows, out[rows].ravel(), places(x.shape)[columns].ravel(), out.size)]


_RULES: dict[str, PatternRule] = {
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "sort": _along_axes,
    "fft": _along_axes,
    "sparse_product": _sparse_product,
    "bcoo_dot_general": _jax_sparse_product,
    "bcsr_dot_general": _jax_sparse_product,
}
