"""A radiotherapy plan as a feasibility problem. This is an illustration, not for clinical use.

    python -m nlsfp_jax.examples.radiotherapy [matrix.npz] [--goals dose-volume] [--plot plan.png]

With no file it plans a small generated phantom: a C-shaped target around a core to be spared.
"""

import argparse
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import nlsfp_jax as nl

STRUCTURES = ("target", "core", "body")
TOL = 0.01  # Gy

# Each key names a quantity of `dose_measures`; a suffix allows a second goal on a structure.
_LINEAR = {"target": nl.Box(50, 55), "core": nl.Box(upper=25), "body": nl.Box(upper=55)}
GOALS: dict[str, dict[str, Any]] = {
    "linear": _LINEAR,
    "tight": _LINEAR | {"core": nl.Box(upper=15)},
    "nonlinear": _LINEAR | {"core gEUD": nl.Box(upper=14)},
    "dose-volume": {
        "target D95": nl.DoseVolume(50, 0.05, side="lower"),
        "target D10": nl.DoseVolume(55, 0.10),
        "core D5": nl.DoseVolume(10, 0.05),
        "body": nl.Box(upper=55),
    },
}


class Patient(NamedTuple):
    influence: Any  # SciPy CSR: the dose to each voxel from unit weight on each beamlet
    rows: dict[str, np.ndarray]  # the voxels of each structure
    voxel_index: np.ndarray  # of each row, in the flattened grid
    grid_shape: tuple[int, ...]  # z, y, x
    plot_slice: int


def load(path: str) -> Patient:
    """Read a file in the layout that `benchmarks/build_tg119.py` writes."""
    with np.load(path) as file:
        needed = {"data", "indices", "indptr", "shape", "voxel_index", "grid_shape", "plot_slice"}
        missing = (needed | {f"{name}_rows" for name in STRUCTURES}) - set(file)
        if missing:
            raise ValueError(f"{path} lacks {sorted(missing)}. Build it with build_tg119.py.")
        arrays = (file["data"], file["indices"], file["indptr"])
        return Patient(
            influence=scipy.sparse.csr_array(arrays, shape=tuple(file["shape"])),
            rows={name: file[f"{name}_rows"] for name in STRUCTURES},
            voxel_index=file["voxel_index"],
            grid_shape=tuple(file["grid_shape"]),
            plot_slice=int(file["plot_slice"]),
        )


def phantom(size: int = 64, beams: int = 15, beamlets: int = 48) -> Patient:
    """One slice of a water cylinder, crossed by Gaussian pencil beams that fade with depth."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j].reshape(2, -1)
    voxels = np.flatnonzero(np.hypot(x, y) < 1)
    x, y = x[voxels], y[voxels]
    radius = np.hypot(x, y)
    target, core = (radius > 0.25) & (radius < 0.45) & (y < 0.15), radius < 0.11
    columns = []
    for angle in np.linspace(0, 2 * np.pi, beams, endpoint=False):
        across, along = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        depth = along + np.sqrt(1 - across**2)
        offsets = across[:, None] - np.linspace(-0.55, 0.55, beamlets)
        columns.append(np.exp(-0.4 * depth[:, None] - (offsets / 0.025) ** 2 / 2))
    dense = np.hstack(columns)
    masks = {"target": target, "core": core, "body": ~target & ~core}
    rows = {name: np.flatnonzero(mask) for name, mask in masks.items()}
    return Patient(
        influence=scipy.sparse.csr_array(dense * (dense > 1e-3)),
        rows=rows,
        voxel_index=voxels,
        grid_shape=(1, size, size),
        plot_slice=0,
    )


def dose_measures(weights: Array, A: Any, rows: dict, goals: tuple[str, ...]) -> dict[str, Array]:
    """F: for each goal, the doses in its structure, or their generalised mean (gEUD, a = 8)."""
    dose = A @ weights
    doses = {goal: dose[rows[goal.split()[0]]] for goal in goals}
    return {goal: jnp.mean(d**8) ** (1 / 8) if "gEUD" in goal else d for goal, d in doses.items()}


def plan(
    A: nl.SparseMatrix, rows: dict, goals: dict[str, Any], dtype: Any = float, **options: Any
) -> nl.Solution:
    """Beamlet weights >= 0 that meet the goals, from a start with every beam off."""
    start, args = jnp.zeros(A.shape[1], dtype), (A, rows, tuple(goals))
    Q = {name: _to_the_voxel(goal, len(rows[name.split()[0]])) for name, goal in goals.items()}
    return nl.solve(dose_measures, start, nl.NonNegative(), Q, args=args, tol=TOL, **options)


def dose_at_volume(doses: np.ndarray, percent: float) -> float:
    """Dx: the least dose in the hottest x percent of the voxels."""
    return float(np.sort(doses)[::-1][_hottest(percent, len(doses)) - 1])


def _hottest(percent: float, voxels: int) -> int:
    return max(math.ceil(round(percent * voxels / 100, 9)), 1)


def _to_the_voxel(goal: Any, voxels: int) -> Any:
    """An upper goal on Dx covers the last of the hottest x percent, so one fewer may exceed it."""
    if not isinstance(goal, nl.DoseVolume) or goal.side == "lower":
        return goal
    return nl.DoseVolume(goal.limit, (_hottest(100 * float(goal.fraction), voxels) - 0.5) / voxels)


def draw(patient: Patient, weights: Array) -> Any:
    """The dose-volume histogram, and the dose on one slice."""
    import matplotlib.pyplot as plt
    import scipy.interpolate

    dose = patient.influence @ np.asarray(weights)
    figure, (histogram, picture) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    z, y, x = np.unravel_index(patient.voxel_index, patient.grid_shape)
    shown = z == patient.plot_slice
    grid = tuple(np.indices(patient.grid_shape[1:]))
    image = scipy.interpolate.griddata((y[shown], x[shown]), dose[shown], grid)
    figure.colorbar(picture.imshow(image, cmap="inferno"), label="dose (Gy)")
    for color, (name, rows) in zip(("C3", "C0", "C7"), patient.rows.items(), strict=True):
        histogram.plot(np.sort(dose[rows]), np.linspace(100, 0, len(rows)), color, label=name)
        mask = np.zeros(patient.grid_shape)
        mask.flat[patient.voxel_index[rows]] = 1
        if name != "body":
            picture.contour(mask[patient.plot_slice], [0.5], colors=color)
    histogram.set(xlabel="dose (Gy)", ylabel="volume (%)", title="Dose-volume histogram")
    histogram.legend()
    picture.set(xticks=[], yticks=[], title="Not for clinical use")
    picture.set(xlim=(x[shown].min(), x[shown].max()), ylim=(y[shown].max(), y[shown].min()))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Plan radiotherapy. Not for clinical use.")
    parser.add_argument("path", nargs="?", help="a matrix file; by default a generated phantom")
    parser.add_argument("--goals", choices=list(GOALS), default="nonlinear")
    parser.add_argument("--plot", help="where to save the picture")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        patient = load(options.path) if options.path else phantom()
    except (OSError, ValueError, TypeError) as error:
        parser.error(f"cannot read {options.path} as a matrix file: {error}")
    sol = plan(nl.SparseMatrix(patient.influence), patient.rows, GOALS[options.goals])
    print(sol, sol.report(), sep="\n")
    dose = patient.influence @ np.asarray(sol.x)
    for name, percent in (("target", 95), ("target", 10), ("core", 5)):
        print(f"{name} D{percent}: {dose_at_volume(dose[patient.rows[name]], percent):.2f} Gy")
    if options.plot:
        draw(patient, sol.x).savefig(options.plot)


if __name__ == "__main__":
    main()
