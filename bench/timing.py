"""Timing that is fair to contenders on a machine whose speed drifts."""

import platform
import time
from pathlib import Path

import numpy as np

import tomo
from tomo._threads import thread_count


def interleaved(contenders, rounds):
    """The median seconds of each function. They take turns, after one call that is not timed."""
    seconds = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, function in contenders.items():
            time.sleep(0.3)  # MKL's and BLAS's threads spin for a while after their work
            start = time.perf_counter()
            function()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}


def require_agreement(what, ours, theirs, tolerance):
    """The relative difference. One above the tolerance ends the run."""
    ours, theirs = (np.ravel(values).astype(float) for values in (ours, theirs))
    error = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    if not error <= tolerance:
        raise SystemExit(f"{what} differs by {error:.2g}, so no time counts")
    return error


def iterate(A, data, count, **options):
    fit = tomo.solve(A, data, tol=0, max_iter=count, progress=False, **options)
    if fit.iterations < count:
        raise SystemExit("the solve ended early, so no time counts")
    return fit


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    flags = facts.get("flags", "").split()
    vectors = ", AVX-512" if "avx512f" in flags else ", AVX2" if "avx2" in flags else ""
    return f"{facts.get('model name', platform.processor())}{vectors}, {thread_count()} threads"
