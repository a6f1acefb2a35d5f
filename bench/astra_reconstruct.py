"""The job of `tomo reconstruct` by ASTRA's CPU CGLS: SCAN CENTER ITERATIONS OUTPUT.npy"""

import sys

import astra
import h5py
import numpy as np

if __name__ == "__main__":
    path, center, iterations, output = sys.argv[1:]
    with h5py.File(path) as file:
        counts, flat, dark, degrees = (
            file[f"exchange/{name}"][()] for name in ("data", "data_white", "data_dark", "theta")
        )
    sinograms = -np.log((counts - dark.mean(axis=0)) / (flat.mean(axis=0) - dark.mean(axis=0)))
    bins = counts.shape[2]
    centred = astra.create_proj_geom("parallel", 1.0, bins, np.deg2rad(degrees))
    scan = astra.geom_postalignment(centred, (bins - 1) / 2 - float(center))
    projector = astra.create_projector("line", scan, astra.create_vol_geom(bins, bins))
    slices = [
        astra.create_reconstruction("CGLS", projector, sinogram, int(iterations))[1]
        for sinogram in sinograms.swapaxes(0, 1)
    ]
    np.save(output, slices)
