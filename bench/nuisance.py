"""What nuisance terms cost, and how the diagnosis does. Name `cost`, `rates` or `share`."""

import sys
import time
import tracemalloc
import warnings
from collections import Counter
from itertools import product

import numpy as np

import tomo
from page import duration, show, size, table
from surveys import FAULTS, GROUNDS, LAYOUTS, survey
from timing import interleaved, machine
from tomo.geometry.covering import covering_grid
from tomo.operators.data import Data
from tomo.workflows.surveys.diagnosis import Diagnosis

SEEDS = 15


def million_picks(sources, receivers, cells=256):
    """A random million of the pairs between two wells, with a disc and statics at both ends."""
    rng, grid = np.random.default_rng(0), tomo.Grid((cells, cells), 100 / cells, origin=0)
    pairs = np.sort(rng.choice(sources * receivers, 10**6, replace=False))
    shots, phones = np.divmod(pairs, receivers)
    ends = (
        np.column_stack([np.full(10**6, x), (numbers + 0.5) * 100 / count])
        for x, numbers, count in ((0, shots, sources), (100, phones, receivers))
    )
    rays = tomo.Rays(*ends)
    times = rays.lengths / 2 + tomo.Phantom.ellipsoid([50, 50], 15, 0.05).integrals(rays)
    times += rng.normal(0, 0.1, len(rays))
    late = rng.normal(0, 0.2, sources)[shots] + rng.normal(0, 0.2, receivers)[phones]
    return tomo.projector(grid, rays), times, late, shots, phones


def with_peak(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def cost_of(sources, receivers, rounds=1):
    A, times, late, shots, phones = million_picks(sources, receivers)
    options = dict(smooth=1000, reference=0.5, precondition="auto", progress=False)

    # With the same sigma again, the operator would still have its preconditioner.
    sigmas = iter(0.1 + 1e-9 * np.arange(99))

    def plain():
        return tomo.solve(A, times, sigma=next(sigmas), **options)

    def with_statics():
        statics = tomo.Nuisance.groups(shots, 0.2) + tomo.Nuisance.groups(phones, 0.2)
        return tomo.solve(A, times + late, sigma=0.1, nuisance=statics, **options)

    both = {"plain": plain, "statics": with_statics}
    seconds = interleaved(both, rounds)
    fits, peaks = zip(*map(with_peak, both.values()), strict=True)
    return (
        f"{sources:,} + {receivers:,}",
        " → ".join(str(fit.iterations) for fit in fits),
        " → ".join(map(duration, seconds.values())),
        " → ".join(map(size, peaks)),
        size(A.nbytes),
    )


def cost():
    heads = "Statics", "Iterations", "Time", "Memory of the solve", "Memory of the operator"
    show(table(heads, [cost_of(1000, 1000), cost_of(3000, 3000)]))


def diagnosed(picks):
    data = Data(picks.values.shape, picks.values, picks.sigma, None)
    wanted = Diagnosis(picks, data, covering_grid(picks.rays), ()).wanted()
    return wanted.options if wanted else ""


def rates():
    rows = []
    for ground in GROUNDS:
        counts = Counter()
        for layout, seed in product(LAYOUTS, range(SEEDS)):
            counts["false"] += bool(diagnosed(survey(layout, ground, seed)))
            fault = FAULTS[seed % len(FAULTS)]
            said = diagnosed(survey(layout, ground, seed, fault))
            counts[fault, "made"] += 1
            counts[fault] += f"--{fault}" in said
            counts["wrong"] += bool(said) and f"--{fault}" not in said
        found = (f"{counts[fault]} of {counts[fault, 'made']}" for fault in FAULTS)
        false = f"{counts['false']} of {len(LAYOUTS) * SEEDS}"
        rows.append((ground.__name__, false, *found, counts["wrong"]))
    show(table(("Ground", "False alarms", *map(str.capitalize, FAULTS), "Misnamed"), rows))


def share():
    """Of `invert` with its own choices, on ground with sharp bodies."""
    rows = []
    for layout, fault in product(LAYOUTS, (None, "delay")):
        seconds = np.zeros(2)
        for seed in range(5):
            picks = survey(layout, GROUNDS[2], seed, fault)
            for k, function in enumerate((tomo.invert, diagnosed)):
                start = time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    function(picks)
                seconds[k] += (time.perf_counter() - start) / 4 * (seed > 0)
        run, own = seconds[0] - seconds[1], seconds[1]
        rows.append((layout.__name__, fault or "", duration(run), f"{own / run:.0%}"))
    show(table(("Survey", "Fault", "Without the diagnosis", "It adds"), rows))


if __name__ == "__main__":
    show(machine())
    for name in sys.argv[1:] or ("cost", "rates", "share"):
        {"cost": cost, "rates": rates, "share": share}[name]()
