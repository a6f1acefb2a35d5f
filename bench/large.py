"""Three large problems, each at three sizes; prints docs/explanation/large-runs.md."""

import argparse
import os

import numpy as np
from numba.core import event

import tomo
from page import duration, rounded, show, size, table
from resources import in_fresh_process, peak_memory
from timing import iterate, machine, require_agreement, timed
from workloads import cone, parallel, two_faces

ITERATIONS = 10

#: A title, the workload, and for each size its arguments and its budget of memory.
SERIES = {
    "parallel": (
        "Parallel beam over 180°",
        parallel,
        [((944, 840), None), ((1400, 1216), None), ((2048, 1800), None)],
    ),
    "cone": (
        "Cone beam over 360°",
        cone,
        [((118, 128), 1e8), ((174, 128), 3.2e8), ((256, 128), 1e9)],
    ),
    "rays": (
        "Random sensors on two faces",
        two_faces,
        [((256, 1000, 1000), 8e8), ((256, 1600, 2000), 2.5e9), ((256, 2500, 4000), 8e9)],
    ),
}


def block(grid, rays):
    """An off-centre box of whole cells, and its data in closed form."""
    cells = [(n // (7 + axis), n - n // (3 + axis)) for axis, n in enumerate(grid.shape)]
    model = np.zeros(grid.shape, np.float32)
    model[tuple(slice(*span) for span in cells)] = 1
    corners = np.array([faces[[*span]] for faces, span in zip(grid.edges, cells, strict=True)])
    return model, tomo.Phantom.box(*corners.T).integrals(rays).astype(np.float32)


def run(make, arguments, budget):
    grid, rays = make(*arguments)
    model, data = block(grid, rays)
    nonzeros = tomo.projector_size(grid, rays, np.float32).nonzeros
    before = os.times().user
    A, build = timed(tomo.projector, grid, rays, np.float32, memory=budget)
    user = os.times().user - before
    difference = require_agreement("the projection", A.project(model), data, 1e-5)
    del model
    seconds = timed(iterate, A, data, ITERATIONS)[1] / ITERATIONS
    peak, power = peak_memory(), "²³"[grid.ndim - 2]
    problem = f"{grid.shape[0]}{power}, {rounded(len(rays) / 1e6)} M", rounded(nonzeros / 1e9)
    stored = size(budget) if budget else "default", f"{A.storage}, {A.symmetry}"
    words = *problem, *stored, duration(build), duration(seconds), size(peak), f"{difference:.0e}"
    return words, np.array([nonzeros, build, user, seconds, peak])


def unless_compiling(*problem):
    with event.install_recorder("numba:compile") as compiled:
        result = run(*problem)
    return None if compiled.buffer else result


def measure(*problem):
    """A run that had to compile kernels is made again."""
    return in_fresh_process(unless_compiling, *problem) or in_fresh_process(run, *problem)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SERIES", help=", ".join(SERIES))
    names = parser.parse_args().names or list(SERIES)
    if unknown := set(names) - set(SERIES):
        parser.error(f"there is no series {min(unknown)}; choose from {', '.join(SERIES)}")
    show(
        "# Large runs",
        f"""This page is the output of `scripts/bench large`, which needs about 12 GB. The machine:
        {machine()}. Each row is one run of a fresh process in float32. It builds a projector,
        projects a box, and takes {ITERATIONS} LSQR iterations, whose time includes the solver's
        set-up. *Peak* is the whole process's memory, and *Difference* the relative difference from
        the box's integrals in closed form. *User time* leaves out what the operating system spends
        on supplying fresh memory, which is slow on a virtual machine.""",
    )
    heads = "Cells, rays", "Billion nonzeros", "Budget", "Storage, symmetry", "Build", "Iteration"
    for name in names:
        title, make, sizes = SERIES[name]
        rows, figures = zip(*(measure(make, *given) for given in sizes), strict=True)
        work, build, user, seconds, peak = (f"{x:.1f}" for x in figures[-1] / figures[0])
        show(
            f"## {title}",
            table((*heads, "Peak", "Difference"), rows),
            f"""For {work} times the nonzeros, the build takes {build} times as long ({user} in user
            time), an iteration {seconds} times, and the peak is {peak} times as high.""",
        )


if __name__ == "__main__":
    main()
