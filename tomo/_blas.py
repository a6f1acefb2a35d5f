"""Keep BLAS on the calling thread while it alternates with our kernels.

Its own threads spin for a while after each call, on the cores that the kernels need next.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

# The limit holds for the whole process, so the last one to leave lifts it.
_lock, _limit = threading.Lock(), ExitStack()
_users = 0


@contextmanager
def serial_blas() -> Iterator[None]:
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
