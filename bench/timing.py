"""Timing that is fair to contenders on a machine whose speed drifts."""

import platform
import time
from pathlib import Path

import numpy as np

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
    error = np.linalg.norm(np.ravel(ours) - np.ravel(theirs)) / np.linalg.norm(theirs)
    if not error <= tolerance:
        raise SystemExit(f"{what} differs by {error:.2g}, so no time counts")


def machine():
    name, cpuinfo = platform.processor(), Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            name = line.partition(":")[2].strip()
    return f"{name}, {thread_count()} threads"
