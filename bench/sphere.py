"""Maps on a sphere: the Australian survey beside SeisLib, and a million paths on the globe.

python bench/sphere.py [australia] [globe]

The first needs surface-waves/sw_tomography.npz in the folder that TOMO_TEST_DATA names. SeisLib's
times may come from another environment: SEISLIB_PYTHON names its interpreter.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import tomo
from page import duration, rounded, show, size, table
from resources import in_fresh_process, peak_memory
from timing import machine, timed

CELL, ROUNDS, SHARE = 0.5, 3, "2.5%"
PATHS = 1_000_000


def survey_file():
    return Path(os.environ["TOMO_TEST_DATA"], "surface-waves", "sw_tomography.npz")


def australian_picks():
    stored = np.load(survey_file())
    ends = stored["station_coords"]
    rays, given = tomo.Rays(ends[:, [1, 0]], ends[:, [3, 2]]), {"axes": ("lon", "lat")}
    lengths = tomo.Picks(rays, np.ones(len(rays)), **given).rays.lengths
    return tomo.Picks(rays, 1000 * stored["slowness"] * lengths, time_unit="s", **given)


def median_time(function):
    return float(np.median([timed(function)[1] for _ in range(ROUNDS)]))


def our_map(sigma):
    warnings.simplefilter("ignore", tomo.TomoWarning)
    picks = australian_picks()
    result = tomo.invert(picks, cell=CELL, sigma=sigma)
    ends = picks.rays.sources, picks.rays.receivers
    return {
        "jacobian": median_time(lambda: tomo.jacobian(result.grid, tomo.Rays(*ends))),
        "map": median_time(lambda: tomo.invert(picks, cell=CELL, sigma=sigma)),
        "memory": peak_memory(),
        "rms": float(np.mean((result.residuals / picks.rays.lengths) ** 2) ** 0.5),
        "likeness": likeness(result),
    }


def likeness(result):
    """The correlation with the stored model, over its cells that five paths or more cross."""
    stored = np.load(survey_file())
    mesh = stored["grid_mesh"]
    seen = np.bincount(stored["jac_indices"], minlength=len(mesh)) >= 5
    middles = mesh[seen, 2:].mean(axis=1), mesh[seen, :2].mean(axis=1)
    cells = tuple(map(np.searchsorted, (faces[1:-1] for faces in result.grid.edges), middles))
    return np.corrcoef(result.model[cells], stored["model"][seen])[0, 1]


def australia():
    python, script = os.environ.get("SEISLIB_PYTHON"), Path(__file__).with_name("seislib_map.py")
    command = [python or sys.executable, script, survey_file(), str(CELL), str(ROUNDS)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    theirs = json.loads(printed.splitlines()[-1])
    runs = {
        "SeisLib, one given weight": theirs,
        f"tomo, chosen for `--sigma {SHARE}`": in_fresh_process(our_map, SHARE),
        "tomo, chosen without sigma": in_fresh_process(our_map, None),
    }
    heads = "", "Jacobian", "Map", "Peak memory", "RMS, s/km", "Correlation with the published map"
    rows = [
        (
            name,
            *(duration(run[job]) for job in ("jacobian", "map")),
            size(run["memory"]),
            rounded(run["rms"]),
            rounded(run["likeness"]) if "likeness" in run else "",
        )
        for name, run in runs.items()
    ]
    show(table(heads, rows))


def global_run():
    random = np.random.default_rng(0)
    lon, heights = random.uniform(-180, 180, (2, PATHS)), random.uniform(-1, 1, (2, PATHS))
    rays = tomo.Rays(*np.stack([lon, np.degrees(np.arcsin(heights))], axis=-1))
    grid = tomo.SphereGrid(np.linspace(-180, 180, 721), np.linspace(-90, 90, 361))
    x, y = np.ix_(*map(np.radians, grid.centers))
    anomaly = 0.005 * np.sin(12 * np.cos(x) * np.cos(y)) * np.cos(9 * np.sin(y))
    tomo.solve(tomo.projector(grid, rays[:2000]), np.ones(2000), smooth=1, max_iter=2, tol=0)

    A, building = timed(tomo.projector, grid, rays)
    times = A.project(0.25 + anomaly) + random.standard_normal(PATHS)
    given = dict(sigma=1, smooth=2e5, reference=0.25, precondition="auto", tol=1e-6, progress=False)
    fit, solving = timed(tomo.solve, A, times, **given)
    error = np.linalg.norm(fit.model - 0.25 - anomaly) / np.linalg.norm(anomaly)
    return (
        f"{PATHS:,} random paths on {' × '.join(map(str, grid.shape))} cells are traced and "
        f"{A.storage} in {duration(building)}, as {size(A.nbytes)}. A smoothed solve takes "
        f"{fit.iterations} iterations and {duration(solving)} to χ² = {fit.chi2:.2f}, and misses "
        f"the anomalies by {error:.1%}. The peak memory is {size(peak_memory())}."
    )


def globe():
    show(in_fresh_process(global_run))


if __name__ == "__main__":
    show(machine())
    for name in sys.argv[1:] or ("australia", "globe"):
        {"australia": australia, "globe": globe}[name]()
