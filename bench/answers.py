"""The time to an answer for smoothed surveys, set-up included.

`answers.py [CHECKOUT]` also times `tomo invert` against the version in that checkout.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import peers
import tomo
from page import duration, show, table
from timing import interleaved, machine, require_agreement
from workloads import crosswell, four_sides, two_faces

SIGMA, CLOSE = 0.05, 1e-3
SURVEYS = {
    "wells": (lambda: crosswell(256, 256), 1000),
    "block": (lambda: four_sides(64, 300, 300), 200),
}


def noisy(times):
    return times + np.random.default_rng(1).normal(0, SIGMA, len(times))


def smooth_model(grid):
    places = np.meshgrid(*(along / along[-1] for along in grid.centers), indexing="ij")
    return 0.1 * np.prod([np.sin((3 + 2 * k) * x + k) for k, x in enumerate(places)], axis=0)


def survey(name):
    make, smooth = SURVEYS[name]
    grid, rays = make()
    A, rounds = tomo.projector(grid, rays), 5
    data = noisy(A.project(smooth_model(grid)))
    solve = partial(tomo.solve, data=data, sigma=SIGMA, smooth=smooth, progress=False)
    answer = solve(A, tol=1e-7).model

    def is_close(step):
        return bool(np.sum((step.model - answer) ** 2) <= CLOSE**2 * np.sum(answer**2))

    plain, ours = (solve(A, precondition=p, callback=is_close).iterations for p in (None, "auto"))
    # An operator keeps its preconditioner's set-up, so each round needs a new one.
    fresh = [tomo.projector(grid, rays) for _ in range(rounds + 1)]
    pair, x = peers.mkl_pair(tomo.jacobian(grid, rays)), answer.ravel()
    require_agreement(name, A @ x, pair(x, data)[0], 1e-10)
    contenders = {
        "ours": lambda: solve(fresh.pop(), precondition="auto", max_iter=ours),
        "pairs": lambda: [pair(x, data) for _ in range(20)],
    }
    seconds = interleaved(contenders, rounds)
    theirs = seconds["pairs"] / 20 * plain
    times = duration(seconds["ours"]), duration(theirs), f"{theirs / seconds['ours']:.2g} ×"
    return name, ours, plain, *times


def picks(checkout, folder):
    _, rays = two_faces(100, 300, 400)
    times = noisy(rays.lengths / 2 + tomo.Phantom.ellipsoid([50] * 3, 20, 0.05).integrals(rays))
    rows = np.column_stack([rays.sources, rays.receivers, times, np.full(len(times), SIGMA)])
    header = "sx,sy,sz,rx,ry,rz,t,sigma"
    np.savetxt(folder / "picks.csv", rows, "%.6f", ",", header=header, comments="")
    models = {}

    def invert(root):
        path = os.pathsep.join(map(str, (root, root / "kernels")))
        command = sys.executable, "-m", "tomo", "invert", "picks.csv"
        # An installed package has bytecode; a checkout must be allowed to write its own.
        environment = os.environ | {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        models[root] = np.load(folder / "picks.npy")

    roots = Path(tomo.__file__).parents[1], checkout.resolve()
    ours, theirs = interleaved({root: partial(invert, root) for root in roots}, 2).values()
    mean = models[roots[1]].mean()
    error = require_agreement("the anomaly", *(models[root] - mean for root in roots), 0.02)
    return duration(ours), duration(theirs), f"{theirs / ours:.2g} ×", f"{100 * error:.2f} %"


if __name__ == "__main__":
    show(machine())
    heads = "Survey", "Iterations", "Without", "Time", "MKL's pairs", "Ratio"
    try:
        show(table(heads, [survey(name) for name in SURVEYS]))
    except peers.Missing as error:
        show(str(error))
    for given in sys.argv[1:2]:
        with tempfile.TemporaryDirectory() as scratch:
            heads = "`tomo invert`", "The other version", "Ratio", "The anomalies differ by"
            show(table(heads, [picks(Path(given), Path(scratch))]))
