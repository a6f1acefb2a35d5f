"""How much memory there is, so that a hopeless request is refused before it starts."""

from pathlib import Path

import psutil

from tomo._errors import InputError

# Nobody is asked about less than this, which keeps small problems quick.
_ALWAYS_THERE = 2**26
_CGROUP = Path("/sys/fs/cgroup")
_processes = 1


def share_between(processes: int) -> None:
    global _processes
    _processes = max(_processes, processes)


def available() -> int:
    """This process's share of the bytes free on the machine, or within a container's limit."""
    free = psutil.virtual_memory().available
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limit = int((_CGROUP / name).read_text())
        except (OSError, ValueError):
            continue
        free = min(free, max(limit - psutil.Process().memory_info().rss, 0))
    return free // _processes


def require(needed: float, what: str, remedy: str) -> None:
    if needed > _ALWAYS_THERE and needed > (free := available()):
        raise InputError(
            f"{what} needs {in_words(needed)} of memory, but {in_words(free)} is free; {remedy}"
        )


def in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
