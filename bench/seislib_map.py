"""SeisLib's side of `sphere.py`. It runs in a process of its own, which need not have tomo."""

import json
import resource
import sys
import time

import numpy as np
from seislib.tomography import SeismicTomography


def run(stored, cell):
    ends = stored["station_coords"]
    low, high = ends.reshape(-1, 2).min(axis=0), ends.reshape(-1, 2).max(axis=0)
    limits = [*np.floor(low / cell) * cell, *np.ceil(high / cell) * cell]
    survey = SeismicTomography(cell, *limits, verbose=False, regular_grid=True)
    survey.add_data(data=np.column_stack([ends, 1 / stored["slowness"]]))
    ready = time.perf_counter()
    survey.compile_coefficients()
    traced = time.perf_counter()
    model = survey.solve(rdamp=float(stored["roughness_damping"]))
    solved = time.perf_counter()
    rms = 1000 * np.mean((survey.A @ model - stored["slowness"]) ** 2) ** 0.5
    return traced - ready, solved - ready, rms, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    path, cell, rounds = sys.argv[1:]
    runs = [run(dict(np.load(path)), float(cell)) for _ in range(int(rounds))]
    facts = dict(zip(("jacobian", "map", "rms"), np.median(runs, axis=0)[:3], strict=True))
    print(json.dumps(facts | {"memory": 1024 * runs[0][3]}))  # later rounds add what it left behind
