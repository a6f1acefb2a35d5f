"""Bent rays beside fteikpy and pyGIMLi, and a survey of a million cells.

python bench/bent.py [eikonal] [lines] [volume]

The lines are read from the folder that TOMO_TEST_DATA names.
"""

import logging
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np

import tomo
from page import duration, rounded, show, size, table
from resources import in_fresh_process, peak_memory
from timing import interleaved, machine, timed

TOP, SLOPE = 500, 20
LINES = (
    "gimli/koenigsee.sgt",
    "gimli/schilthorn_rst_filtered.data",
    "refraction/field_example_01.sgt",
)
FINER = 8  # fteikpy's cells along one of ours, when it checks a model


def in_gradient(rays):
    return 2 * np.arcsinh(SLOPE * rays.lengths / (2 * TOP)) / SLOPE


def fteikpy_times(velocity, cell, corner, rays):
    from fteikpy import Eikonal2D

    solver = Eikonal2D(np.ascontiguousarray(velocity.T), (cell, cell), corner[::-1])
    shots, numbers = np.unique(rays.sources, axis=0, return_inverse=True)
    times = np.empty(len(rays))
    for number, field in enumerate(solver.solve(shots[:, ::-1].copy())):
        times[numbers == number] = field(rays.receivers[numbers == number, ::-1].copy())
    return times


def eikonal():
    grid = tomo.Grid((400, 200), spacing=0.5, origin=0)
    ends = (
        np.column_stack([np.linspace(*x), np.zeros(x[2])])
        for x in [(5.3, 194.6, 24), (2.1, 197.7, 48)]
    )
    rays, velocity = (
        tomo.Rays.all_pairs(*ends),
        np.ones(grid.shape) * (TOP + SLOPE * grid.centers[1]),
    )
    work = {
        "fteikpy, times": lambda: fteikpy_times(velocity, 0.5, (0, 0), rays),
        "tomo, times and Jacobian": lambda: tomo.BentRays(grid, rays)(1 / velocity)[0],
    }
    seconds = interleaved(work, 7)
    rows = [
        (name, duration(seconds[name]), f"{1000 * abs(one() - in_gradient(rays)).max():.4f}")
        for name, one in work.items()
    ]
    show(table(["", "Time", "Worst error (ms)"], rows))


def pygimli_inversion(path):
    from pygimli.physics import traveltime

    logging.getLogger("pyGIMLi").setLevel(logging.ERROR)
    data = traveltime.load(str(path))
    data["err"] = 0.0005 + 0.01 * data["t"]
    data.remove(data["t"] <= 0)
    manager = traveltime.TravelTimeManager(data)
    velocity = manager.invert(secNodes=3, paraMaxCellSize=5, verbose=False)
    return manager.inv.chi2(), np.array(velocity)


def checked_by_fteikpy(result):
    """χ² of its times through the model, which is refined linearly and has slow air."""
    from scipy.ndimage import distance_transform_edt, zoom

    (x, *_, height), slowness = result.grid.edges, result.model.squeeze()[:, ::-1]
    nearest = distance_transform_edt(np.isnan(slowness), return_indices=True)[1]
    slowness = zoom(slowness[tuple(nearest)], FINER, order=1, mode="nearest", grid_mode=True)
    cell, corner = (x[1] - x[0]) / FINER, (x[0], -height[-1])
    fine, surface = tomo.Grid(slowness.shape, cell, corner), result.terms["surface"]
    ground = np.interp(fine.centers[0], surface[:, 0], -surface[:, -1])
    slowness[fine.centers[1] < ground[:, None] - cell] = 5 * slowness.max()
    ends = (points[:, [0, -1]] * (1, -1) for points in (result.rays.sources, result.rays.receivers))
    rays = tomo.Rays(
        *(points.clip(np.add(corner, 1e-6), [x[-1] - 1e-6, np.inf]) for points in ends)
    )
    times = fteikpy_times(1 / slowness, cell, corner, rays)
    return np.mean(((result.data - times) / result.sigma) ** 2)


def lines():
    rows = []
    for name in LINES:
        path = Path(os.environ["TOMO_TEST_DATA"], name)
        ours, theirs = (
            partial(tomo.invert, path, sigma="0.5ms+1%"),
            partial(pygimli_inversion, path),
        )
        seconds = interleaved({"tomo": ours, "pyGIMLi": theirs}, 1 + 2 * (name == LINES[0]))
        result, (chi2, velocity) = ours(), theirs()
        own = 1 / result.model[result.coverage > 0]
        rows.append(
            [
                path.stem,
                *map(duration, seconds.values()),
                rounded(seconds["pyGIMLi"] / seconds["tomo"]),
                *(f"{x:.2f}" for x in (result.summary["chi2"], checked_by_fteikpy(result), chi2)),
                *(f"{v.min():,.0f} to {v.max():,.0f}" for v in (own, velocity)),
            ]
        )
    heads = (
        "Line",
        "tomo",
        "pyGIMLi",
        "Ratio",
        "Our χ²",
        "By fteikpy",
        "Its χ²",
        "Our m/s",
        "Its m/s",
    )
    show(table(heads, rows))


def million_cells():
    grid = tomo.Grid((125, 125, 64), origin=0)
    ends = (np.random.default_rng(n).uniform(0, (125, 125, 0), (n, 3)) for n in (100, 400))
    rays, slowness = (
        tomo.Rays.all_pairs(*ends),
        np.ones(grid.shape) / (TOP + SLOPE * grid.centers[2]),
    )
    tomo.BentRays(grid, rays[:1])(slowness)
    (times, J), seconds = timed(tomo.BentRays(grid, rays), slowness)
    return (
        seconds,
        J.nnz,
        peak_memory(),
        abs(times / in_gradient(rays) - 1)[rays.lengths > 10].max(),
    )


def volume():
    seconds, entries, memory, error = in_fresh_process(million_cells)
    row = duration(seconds), f"{entries:,}", size(memory), f"{error:.2%}"
    show(table(["Time", "Jacobian's entries", "Peak memory", "Worst error beyond 10 cells"], [row]))


if __name__ == "__main__":
    show(machine())
    for name in sys.argv[1:] or ["eikonal", "lines", "volume"]:
        {"eikonal": eikonal, "lines": lines, "volume": volume}[name]()
