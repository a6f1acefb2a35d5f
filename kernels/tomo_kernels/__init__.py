"""The Numba kernels behind `tomo`. Private: they check nothing and may change at any time.

Every kernel is serial, takes C-contiguous native arrays, allocates nothing and releases the GIL.
The caller spreads them over threads.
"""

from collections.abc import Callable

#: Each is called whenever a kernel is not in the cache, and has to be compiled.
before_compiling: list[Callable[[], object]] = []
