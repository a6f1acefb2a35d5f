"""The Numba kernels behind `tomo`. Private: they check nothing and may change at any time.

Every kernel is serial, takes C-contiguous native arrays, allocates nothing and releases the GIL.
The caller spreads them over threads.
"""
