"""The memory that a job takes, and the speed at which the machine can read memory."""

import multiprocessing
import re
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from tomo import _threads


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_memory():
    """This process's most resident bytes so far."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would start from the parent's
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory_reader(size):
    """A function that reads `size` bytes in order on all threads, and does little else."""
    parts = np.array_split(np.ones(size // 4, np.int32), _threads.thread_count())
    return lambda: _threads.run(np.max, parts)
