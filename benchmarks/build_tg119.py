"""Compute a dose-influence matrix of the AAPM TG-119 phantom with pyRadPlan (DKFZ).

    pip install pyradplan==0.5.0 pydantic==2.11.10 numpydantic==1.10.0 pydantic-settings==2.11.0
    python benchmarks/build_tg119.py tg119_whole.npz --whole-body

pyRadPlan 0.5.0 crashes with pydantic 2.14, hence the pins. Without --whole-body, only a sample
of the far body voxels is kept, so a plan on that file can have hot spots elsewhere.
"""

import argparse

import numpy as np
import pyRadPlan
import scipy.ndimage
import scipy.sparse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output")
    parser.add_argument("--mm", type=float, default=5.0, help="beamlet width and dose grid")
    parser.add_argument("--whole-body", action="store_true", help="keep every irradiated voxel")
    options = parser.parse_args()

    ct, structures = pyRadPlan.load_tg119()
    plan = pyRadPlan.PhotonPlan(machine="Generic")
    angles = np.arange(0.0, 360.0, 40.0)
    plan.prop_stf = {"gantry_angles": angles, "couch_angles": 0 * angles, "bixel_width": options.mm}
    grid = {"resolution": dict.fromkeys("xyz", options.mm)}
    plan.prop_dose_calc = {"dose_grid": grid, "enable_dij_sampling": False}
    beams = pyRadPlan.generate_stf(ct, structures, plan)
    influence = pyRadPlan.calc_dose_influence(ct, structures, beams, plan)
    matrix = scipy.sparse.csr_array(influence.physical_dose.flat[0]).astype(np.float32)

    labels = np.zeros(matrix.shape[0], np.uint8)
    regions = structures.resample_on_new_ct(ct.resample_to_grid(influence.dose_grid)).vois
    for label, name in enumerate(("body", "core", "target"), start=1):
        for region in regions:
            if name in region.name.lower():
                labels[region.indices_numpy] = label
    shape = tuple(influence.dose_grid.dimensions)[::-1]

    keep = (labels > 1) | ((labels == 1) & (np.diff(matrix.indptr) > 0))
    if not options.whole_body:
        distance = scipy.ndimage.distance_transform_edt(labels.reshape(shape) != 3, options.mm)
        sampled = np.random.default_rng(0).random(labels.size) < 0.08
        keep &= (labels > 1) | (distance.ravel() <= 15) | sampled
    voxels = np.flatnonzero(keep)
    matrix = matrix[voxels]
    np.savez_compressed(
        options.output,
        data=matrix.data,
        indices=matrix.indices,
        indptr=matrix.indptr,
        shape=matrix.shape,
        body_rows=np.flatnonzero(labels[voxels] == 1),
        core_rows=np.flatnonzero(labels[voxels] == 2),
        target_rows=np.flatnonzero(labels[voxels] == 3),
        voxel_index=voxels,
        grid_shape=shape,
        plot_slice=int(np.median(np.nonzero(labels.reshape(shape) == 3)[0])),
    )
    print(f"{matrix.shape[0]} voxels x {matrix.shape[1]} beamlets, {matrix.nnz} nonzeros")


if __name__ == "__main__":
    main()
