"""Run under mpiexec: everything with comm= must match one process to rounding."""

import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import tomo
from oracles import relative_error
from tomo import _threads

COMM, RANDOM = MPI.COMM_WORLD, np.random.default_rng(0)
TURN = np.arange(0, 360, 15)
ON_FACES = tomo.Rays.all_pairs([[k, -1] for k in range(8)], [[k, 6] for k in range(8)])
PROBLEMS = {
    "on faces": (tomo.Grid((7, 5), origin=0), ON_FACES),
    "two rays": (tomo.Grid((3, 2), origin=0), tomo.Rays([[0, 0], [0, 1]], [[3, 2], [0.5, 1]])),
    "uneven": (
        tomo.Grid.from_edges([0, 1, 1.5, 3, 4, 6], [0, 2, 3], [0, 1, 2, 4]),
        tomo.Rays(*RANDOM.uniform(0, 3, (2, 41, 3)) * [2, 1, 1]),
    ),
    "profile": (tomo.Grid(6, origin=0), tomo.Rays.vertical_profile(np.linspace(1, 6, 9))),
    "scan": (tomo.Grid((10, 10)), tomo.ParallelBeam(degrees=TURN / 2, bins=18)),
    "stack": (tomo.Grid((3, 6, 6)), tomo.ParallelBeam(degrees=TURN / 2, bins=8, rows=3)),
    "thick slices": (tomo.Grid((2, 4, 4), 2), tomo.ParallelBeam(degrees=TURN, bins=8, rows=5)),
    "cone": (
        tomo.Grid((5, 6, 6)),
        tomo.ConeBeam(degrees=TURN, bins=8, rows=6, pitch=2, source_origin=20, source_detector=40),
    ),
}


def same(what, ours, alone, error):
    ours, alone = np.asarray(ours, float), np.asarray(alone, float)
    assert ours.shape == alone.shape, what
    assert relative_error(ours, alone) <= error, (what, relative_error(ours, alone))


def divided(jobs, *arguments):
    """What each job gives on one process. The ranks divide that work, and all get every answer."""
    parts = COMM.allgather([job(*arguments) for job in jobs[COMM.rank :: COMM.size]])
    return [parts[number % COMM.size][number // COMM.size] for number in range(len(jobs))]


def solves(name, splits, B, data, thorough):
    cells, error = RANDOM.uniform(0.5, 2, B.model_shape), np.finfo(B.dtype).eps ** 0.6
    choices = [
        dict(),
        dict(method="cgls", damp=0.5, cell_weights=cells, start=cells, smooth=1, smooth_order=2),
        dict(method="lsmr", smooth=0.7, reference=cells, fixed=cells > 1.8, sigma=1 + data**2),
        dict(damp=1, bounds=(0.4, cells), mask=np.arange(data.size) == 1),
    ]
    if thorough:
        choices += [
            dict(damp=1, precondition="columns"),
            dict(tv=0.1),
            dict(method="sirt"),
            dict(smooth="auto", sigma=0.1),
            dict(damp=1, misfit="huber", sigma=0.1),
            dict(damp=1, nuisance=tomo.Nuisance.groups(np.arange(data.size) % 3, std=1)),
        ]

    def solve(options, M):
        fit = tomo.solve(M, data, max_iter=4, **options)
        return fit.model, fit.history.chi2[:2]

    answers = divided([partial(solve, options) for options in choices], B)
    for options, alone in zip(choices, answers, strict=True):
        for split, A in splits.items():
            for one, other in zip(solve(options, A), alone, strict=True):
                same((name, split, options), one, other, error)


def far_apart_sets(name, splits, B, data):
    solve = partial(tomo.solve_many, data=[data, 1e-200 * data], damp=1, smooth=1)
    (alone,) = divided([lambda M: [fit.model for fit in solve(M)]], B)
    for split, A in splits.items():
        for fit, model in zip(solve(A), alone, strict=True):
            assert fit.converged
            same((name, split), fit.model / model.max(), model / model.max(), 1e-6)


def analyses(splits, B, data):
    prior = tomo.Prior.smooth(B.grid)
    jobs = {
        "svd": lambda M: tomo.svd(M, 4).values,
        "prior": lambda M: tomo.null_space_prior(M, data, *prior, rank=1).model,
        "appraisal": lambda M: tomo.appraise(M, damp=2, probes=16).posterior_std,
    }
    for name, alone in zip(jobs, divided([*jobs.values()], B), strict=True):
        for split, A in splits.items():
            same((name, split), jobs[name](A), alone, 1e-5)


def small_problem(name, storage):
    grid, rays = PROBLEMS[name]
    dtype = "f4" if name == "cone" else "f8"
    build = partial(tomo.projector, grid, rays, dtype, storage)
    splits, B = {split: build(comm=COMM, split=split) for split in ("rays", "slabs")}, build()
    x, y = RANDOM.random((B.shape[1], 3)), RANDOM.random((B.shape[0], 3))
    G, error = tomo.jacobian(grid, rays), 20 * np.finfo(dtype).eps
    for split, A in splits.items():
        same((name, split), A @ x, G @ x, error)
        same((name, split), A.T @ y, G.T @ y, error)
    data = G @ x[:, 0] + 0.1 * y[:, 0]
    # The number of ranks decides the shares. What is built on their products is the same for any.
    thorough = COMM.size < 4
    solves(name, splits, B, data, thorough and name in ("on faces", "stack"))
    if dtype == "f8":
        far_apart_sets(name, splits, B, data)
    if thorough and name == "scan":
        analyses(splits, B, data)


def preconditioned():
    """Slabs go without."""
    depths = np.linspace(0.3, 20.6, 24)
    grid, rays = tomo.Grid((20, 21), origin=0), tomo.Rays.crosswell(depths, depths, separation=20)
    solve = partial(tomo.solve, data=RANDOM.random(len(rays)), smooth=30, precondition="auto")
    alone = solve(tomo.projector(grid, rays))
    for split in "rays", "slabs":
        ours = solve(tomo.projector(grid, rays, comm=COMM, split=split))
        same(("auto", split), ours.model, alone.model, 1e-5)
        assert split == "slabs" or abs(ours.iterations - alone.iterations) <= 2


def large_scan():
    grid, scan = tomo.Grid((96, 96)), tomo.ParallelBeam(degrees=range(180), bins=136)
    A = tomo.projector(grid, scan, comm=COMM)
    ones = np.ones(grid.size)
    (plain,) = divided([lambda: (G := tomo.jacobian(grid, scan)).T @ (G @ ones)])
    same("face sums", A.T @ (A @ ones), plain, 1e-13)
    with patch("tomo.projection.storage._FEWEST_SUMMED_ENTRIES", np.inf):
        A, B = tomo.projector(grid, scan, comm=COMM), tomo.projector(grid, scan)
        assert A.symmetry == B.symmetry == 8
        assert A.nbytes < 1.2 * B.nbytes / COMM.size
        assert COMM.size * _threads.thread_count() <= max(len(_threads.cores()), COMM.size)
        if COMM.size > 1:
            assert tomo.projector(grid, scan, memory=500_000, comm=COMM).share.has_slab


if __name__ == "__main__":
    with (
        warnings.catch_warnings(action="ignore", category=tomo.TomoWarning),
        patch("tomo.projection.symmetry._FEWEST_ENTRIES", 0),
    ):
        for number, name in enumerate(PROBLEMS):
            small_problem(name, ("stored", "matrix-free")[number % 2])
        preconditioned()
        large_scan()
    if COMM.rank == 0:
        print("all alike")
