"""SeisLib's side of `sphere.py`. It runs in a process of its own, which need not have tomo."""

import json
import resource
import sys
import time

import numpy as np
from seislib.tomography import SeismicTomography


def run(stored, cell):
    survey = SeismicTomography(cell_size=cell, regular_grid=True, verbose=False)
    survey.add_data(data=np.column_stack([stored["station_coords"], 1 / stored["slowness"]]))
    survey.grid.set_boundaries(
        latmin=survey.latmin_data,
        latmax=survey.latmax_data,
        lonmin=survey.lonmin_data,
        lonmax=survey.lonmax_data,
    )
    ready = time.perf_counter()
    survey.compile_coefficients()
    traced = time.perf_counter()
    model = survey.solve(rdamp=float(stored["roughness_damping"]))
    solved = time.perf_counter()
    rms = 1000 * np.mean((survey.A @ model - stored["slowness"]) ** 2) ** 0.5
    return traced - ready, solved - ready, rms


if __name__ == "__main__":
    path, cell, rounds = sys.argv[1:]
    runs = [run(dict(np.load(path)), float(cell)) for _ in range(int(rounds))]
    facts = dict(zip(("jacobian", "map", "rms"), np.median(runs, axis=0), strict=True))
    print(json.dumps(facts | {"memory": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}))
