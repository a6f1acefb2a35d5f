"""Compare with the peers, and print the page docs/explanation/speed.md."""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np

import matches
import peers
import tomo
from matches import ITERATIONS, ROUNDS, SLOW_ROUNDS
from page import duration, rounded, show, size, table
from resources import in_fresh_process, memory_reader, peak_memory
from timing import interleaved, iterate, machine
from tomo import _threads
from tomo.workflows.racing.race import BUILT_IN
from workloads import WORKLOADS, parallel, random_model, two_faces, workload

PROJECTIONS = "ct", "ct-irregular", "ct-stack", "rays"
GROWING = {
    "ct": lambda times: parallel(512, 360 * times),
    "rays": lambda times: two_faces(128, 200 * times, 600),
}
_STREAMED = 2**30


def gain(ratio):
    return f"{rounded(ratio)} ×" if ratio >= 1 else f"**{rounded(ratio)} ×, a loss**"


def match_row(name, match):
    if match.theirs is None:
        return name, match.measure, "", match.peer, "**missing**", "", ""
    times = duration(match.ours), match.peer, duration(match.theirs)
    return name, match.measure, *times, gain(match.theirs / match.ours), f"{match.difference:.0e}"


def against_peers(names):
    tooth = Path(os.environ.get("TOMO_TEST_DATA", ""), "tooth", "tooth.h5")
    heats = {
        "ct": [matches.iteration("ct"), matches.build("ct")],
        "ct-irregular": [matches.iteration("ct-irregular")],
        "ct-stack": [matches.stack()],
        "rays": [matches.iteration("rays"), matches.build("rays")],
        "small": [matches.small()],
        "spectrum": [matches.spectrum()],
        "tooth": [matches.reconstruction(tooth)],
    }
    rows = []
    for name in names:
        print(f"timing {name}", file=sys.stderr)
        if name == "tooth" and not tooth.exists():
            rows.append((name, "**missing**: set `TOMO_TEST_DATA`", *[""] * 5))
        else:
            rows += [match_row(name, match) for heat in heats[name] for match in heat]
    heads = "Workload", "Measure", "tomo", "Peer", "Its time", "Ratio", "Difference"
    show(
        "## Against the peers",
        table(heads, rows),
        f"""Times are medians of {ROUNDS} interleaved rounds after a warm-up, or of {SLOW_ROUNDS}
        for ASTRA's build and the tooth; the run that compiles is timed once. An *iteration* is the
        time of a whole LSQR solve of {ITERATIONS} steps, set-up included, divided by {ITERATIONS}.
        A *pair* is a peer's bare products with A and Aᵀ. MKL gets both matrices in CSR and the same
        threads; the other peers' products use one thread. *Difference* is the relative difference
        of the answers, which must agree before a time counts. ASTRA traces in float32.""",
        f"""ttcrpy's time is scaled up from {matches.TTCRPY_RAYS:,} of the rays. The small *solve*
        has {matches.SMALL_ITERATIONS} iterations. *Triplets* are the
        {matches.TRIPLETS} largest, to {matches.SVD_TOL:g}. The tooth is timed as whole processes
        of {matches.SCAN_ITERATIONS} iterations, with Python's bytecode cached on both sides; ASTRA
        is told the axis and draws no picture.""",
        """A *CSR build* follows the peer's long run, and fills fresh memory. On a virtual machine
        that takes idle memory back, supplying it can be most of that time.""",
    )


def stored_problem(name):
    grid, rays = workload(name)
    A = tomo.projector(grid, rays, np.float32, "stored")
    return A, A @ random_model(grid)


def our_memory(name):
    A, data = stored_problem(name)
    iterate(A, data, 3)
    return A.nbytes, A.symmetry, peak_memory()


def csr_memory(name):
    grid, rays = workload("ct-irregular" if name == "ct-stack" else name)
    G, model = tomo.jacobian(grid, rays, dtype=np.float32), random_model(grid)
    try:
        peers.mkl_pair(G)(model, G @ model)
        peak = size(peak_memory())
    except peers.Missing:
        peak = "**missing**"
    return G.nnz, G.data.nbytes + G.indices.nbytes + G.indptr.nbytes, peak


def memory(names):
    rows = []
    for name in names:
        in_fresh_process(our_memory, name)  # the compiler's memory is not the engine's
        ours, views, peak = in_fresh_process(our_memory, name)
        count, csr, their_peak = in_fresh_process(csr_memory, name)
        sizes = size(ours), size(csr), gain(csr / ours)
        rows.append((name, f"{count / 1e6:.0f} M", views, *sizes, size(peak), their_peak))
    heads = "Nonzeros", "Symmetry", "Operator", "CSR", "Ratio", "Peak", "MKL's peak"
    show(
        "## Memory",
        table(("Workload", *heads), rows),
        """A peak is that of a fresh process that builds and iterates, with its libraries. For the
        stack, the nonzeros, CSR and MKL's peak are those of one slice.""",
    )


def on_threads(count, A, data):
    with _threads.using(count):
        iterate(A, data, ITERATIONS)


def threads(names):
    most, rows = _threads.thread_count(), []
    counts = sorted({most, *(2**power for power in range(most.bit_length()))})
    remark = []
    for name in names:
        A, data = stored_problem(name)
        contenders = {count: partial(on_threads, count, A, data) for count in counts}
        seconds = interleaved(contenders | {"read": memory_reader(_STREAMED)}, SLOW_ROUNDS)
        times = [duration(seconds[count] / ITERATIONS) for count in counts]
        rows.append((name, *times, f"{seconds[1] / seconds[most]:.2f} ×"))
        if name == "rays":
            rate, most_rate = 2 * A.nbytes * ITERATIONS / seconds[most], _STREAMED / seconds["read"]
            remark = [
                f"""An iteration on rays reads the stored entries twice, at {size(rate)}/s. In the
                same rounds, all threads read 1 GiB in order at {size(most_rate)}/s."""
            ]
    heads = [f"{count} thread{'s' * (count > 1)}" for count in counts]
    show("## Threads", table(("Workload", *heads, "Gain"), rows), *remark)


def build_growth():
    def build(problem, own_seconds):
        before = os.times().user
        tomo.projector(*problem, np.float32, "stored")
        own_seconds.append(os.times().user - before)

    rows = []
    for name, make in GROWING.items():
        problems, own = (make(1), make(10)), ([], [])
        builds = [partial(build, *one) for one in zip(problems, own, strict=True)]
        few, many = interleaved(dict(enumerate(builds)), 3).values()
        counts = ", ".join(f"{len(rays):,}" for _, rays in problems)
        growths = many / few, np.median(own[1][1:]) / np.median(own[0][1:])
        times = duration(few), duration(many), *(f"{growth:.1f} ×" for growth in growths)
        rows.append((name, counts, *times))
    show(
        "## Building for ten times the rays",
        table(("Cells as in", "Rays", "The fewer", "The more", "Growth", "In user time"), rows),
        """This is `tomo.projector` with every ray stored, in 3 interleaved rounds. *User time* is
        the processor's, without what the operating system spends on supplying fresh memory.""",
    )


def preconditioners():
    rows = []
    for target in 1e-2, 1e-4:
        race = tomo.race(preconditioners=[None, "columns", "fourier"], target=target)
        plain = race.runs[0].solve_seconds
        for run in race.runs:
            steps = run.iterations if run.reached else "**not reached**"
            times = duration(run.solve_seconds), gain(plain / run.solve_seconds)
            rows.append((f"{target:g}", run.precondition or "none", steps, *times))
    show(
        "## Time to a given error",
        table(("Model's error", "Preconditioner", "Iterations", "Solve", "Against none"), rows),
        f"""This is the built-in problem of [`tomo.race`](../how-to/race.md): {BUILT_IN}, with
        smoothing. A solve includes setting up its preconditioner.""",
    )


def main():
    described = {name: words for name, (_, words) in WORKLOADS.items()}
    described["tooth"] = "TomoPy's measured scan: 181 angles, 640 bins, two slices of 640² cells"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(described))
    names = parser.parse_args().names or list(described)
    if unknown := set(names) - set(described):
        parser.error(f"there is no workload {min(unknown)}; choose from {', '.join(described)}")
    show(
        "# Speed",
        f"""This page is the output of `scripts/bench compare`. The machine: {machine()}. The peers:
        {", ".join(peers.versions())}. On a shared machine, times drift by up to a half between
        runs, and ratios by a tenth or two. [Large runs](large-runs.md) have their own page.""",
        table(
            ("Workload", "Problem, in float32 unless it says otherwise"),
            [(name, described[name]) for name in names],
        ),
    )
    against_peers(names)
    if projections := [name for name in names if name in PROJECTIONS]:
        memory(projections)
        threads(projections)
        build_growth()
    if "ct" in names:
        preconditioners()


if __name__ == "__main__":
    main()
