"""Remarks on standard error, and progress bars for long work on a terminal."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0
_COMPILING = (
    "compiling kernels for this kind of problem, which can take 10 to 20 s; "
    "later runs load them from a cache"
)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@functools.cache
def say_compiling() -> None:
    say(_COMPILING)


def say_compiling_if_watched() -> None:
    """On a terminal or in a notebook, and not into a script's log."""
    if is_terminal() or "ipykernel" in sys.modules:
        say_compiling()


@contextmanager
def progress_bar(
    label: str, total: int | None, unit: str, *, show: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. Any thread may call it."""
    if not (show and is_terminal()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    with tqdm(desc=label, total=total, unit=f" {unit}", delay=_QUIET_SECONDS, leave=False) as bar:

        def advance(amount: int) -> None:
            with lock:
                bar.update(amount)

        yield advance
