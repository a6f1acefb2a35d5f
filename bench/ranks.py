"""MPI on this machine: the gain from a second rank, each rank's memory, and the bytes sent."""

import json
import os
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import tomo
from page import duration, rounded, show, size, table
from timing import interleaved, iterate, machine, require_agreement
from workloads import ct_irregular, random_model, workload

#: The workload, how it is split, and the smoothing.
CASES = [
    ("ct", "rays", 0),
    ("ct-irregular", "rays", 0),
    ("ct-stack", "rays", 0),
    ("32 slices", "slabs", 0),
    ("rays", "rays", 0),
    ("rays", "slabs", 0),
    ("rays", "slabs", 1),
]
ITERATIONS, ROUNDS = 15, 5


def on_each_rank(name, split, smooth):
    """On two ranks, a shared solve takes turns with a whole one on the first rank, and on both."""
    from mpi4py import MPI

    comm, (grid, rays) = MPI.COMM_WORLD, ct_irregular(32) if name == "32 slices" else workload(name)
    build = partial(tomo.projector, grid, rays, np.float32, "stored")
    shared = build(comm=comm, split=split)
    data, communicator = shared @ random_model(grid), shared.share.communicator
    solve, sent = partial(iterate, data=data, smooth=smooth), []
    for steps in 3, 4:
        before, fit = communicator.sent, solve(shared, count=steps)
        sent.append(communicator.sent - before)
    facts = {
        "memory": comm.allreduce(shared.nbytes, MPI.MAX),
        "sent": comm.allreduce(sent[1] - sent[0], MPI.MAX),
    }

    def on_first(ranks):
        if comm.rank < ranks:
            solve(whole, count=ITERATIONS)
        waiting = comm.Ibarrier()
        while not waiting.Test():
            time.sleep(0.001)  # a plain barrier would keep this core busy

    if comm.size == 2:
        whole = build()
        require_agreement(name, fit.model, solve(whole, count=4).model, 1e-4)
        contenders = {"one": partial(on_first, 1), "both": partial(on_first, 2)}
        contenders["two"] = partial(solve, shared, count=ITERATIONS)
        facts |= interleaved(contenders, ROUNDS) | {"whole": whole.nbytes}
    if comm.rank == 0:
        print(json.dumps(facts))


def memory_of_a_rank():
    from mpi4py import MPI

    comm, grid, random = MPI.COMM_WORLD, tomo.Grid((16, 16)), np.random.default_rng(0)

    def traced(job, *arguments, **options):
        """What it returns, and the bytes that it keeps and that it takes at the most."""
        tracemalloc.start()
        made, sizes = job(*arguments, **options), tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return made, *(comm.allreduce(size, MPI.MAX) for size in sizes)

    for count in 10**5, 10**6:  # the first loads the kernels
        rays = tomo.Rays(*random.uniform(-8, 8, (2, count, 2)))
        data, sigma = random.uniform(1, 2, (2, count))
        A, kept, built = traced(tomo.projector, grid, rays, np.float32, "matrix-free", comm=comm)
        solved = traced(tomo.solve, A, data, sigma=sigma, damp=1, tol=0.01)[2]
    if comm.rank == 0:
        print(json.dumps([size / count for size in (kept, built, solved)]))


def launch(ranks, *arguments):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    command = [mpiexec, "-n", str(ranks), sys.executable, __file__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"TOMO_NUM_THREADS": "1"}))


def row(case):
    (name, split, smooth), runs = case, [launch(ranks, *case) for ranks in (2, 4)]
    one, two, both = (runs[0][ranks] / ITERATIONS for ranks in ("one", "two", "both"))
    times = duration(one), duration(two), f"{one / two:.2f} ×", f"{2 * one / both:.2f} ×"
    sizes = runs[0]["whole"], *(run["memory"] for run in runs)
    memory = ", ".join(rounded(count / 1e6) for count in sizes)
    sent = ", ".join(size(run["sent"]) if run["sent"] > 1e4 else f"{run['sent']} B" for run in runs)
    return name + ", smoothed" * smooth, split, *times, memory, sent


if __name__ == "__main__":
    if sys.argv[1:]:
        case = json.loads(sys.argv[1])
        on_each_rank(*case) if case else memory_of_a_rank()
    else:
        heads = "Workload", "Split", "1 rank", "2 ranks", "Gain", "Two jobs"
        heads += "MB on 1, 2, 4", "Sent on 2, 4"
        sizes = [(str(n), *(f"{size:.0f}" for size in launch(n))) for n in (1, 2, 4)]
        show(
            f"The machine: {machine()}.",
            table(heads, map(row, CASES)),
            table(("Ranks", "The projector keeps", "Building it", "A solve"), sizes),
        )
