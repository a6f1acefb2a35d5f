"""The peak memory of a null-space prior on a million cells at rank 100; one workload a process."""

import time

import numpy as np

import tomo
from resources import in_fresh_process, peak_memory
from timing import machine
from workloads import crosswell, two_faces

WORKLOADS = {
    "1000² cells, 200² rays, stored": lambda: (*crosswell(1000, 200), "stored"),
    "100³ cells, 1000² rays, matrix-free": lambda: (*two_faces(100, 1000, 1000), "matrix-free"),
}


def measure(name):
    start = time.perf_counter()
    grid, rays, storage = WORKLOADS[name]()
    side = grid.shape[0]
    anomaly = tomo.Phantom.ellipsoid(np.full(grid.ndim, side / 2), side / 5, 0.1)
    prior = tomo.Prior.smooth(grid, weight=3) + tomo.Prior.reference(np.ones(grid.shape))
    A = tomo.projector(grid, rays, storage=storage)
    fit = tomo.null_space_prior(A, rays.lengths + anomaly.integrals(rays), *prior, rank=100)
    print(
        f"{name}: peak {peak_memory() / 1e9:.2f} GB, {time.perf_counter() - start:.0f} s, "
        f"converged {fit.converged}; "
        f"prior error {fit.prior_error_before:.2g} → {fit.prior_error:.2g}"
    )


if __name__ == "__main__":
    print(machine(), flush=True)
    for name in WORKLOADS:
        in_fresh_process(measure, name)
