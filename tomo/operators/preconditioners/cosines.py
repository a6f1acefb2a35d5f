"""The orthonormal cosine transform of a block, along some of its axes."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo.projection.linear_map import aligned_block
from tomo_kernels import cosines as kernels

# The most terms for each value at which a folded matrix beats the FFT: at a length with only small
# factors, and at one where the FFT is slow.
_MOST_TERMS, _MOST_TERMS_AWKWARD = 45, 120
_TILE_BYTES = 256  # of the lines that are transformed side by side


def cosines(cells: int, count: int) -> Array:
    """The smoothest ones, in columns."""
    phases = np.outer(2 * np.arange(cells) + 1, np.arange(count)) % (4 * cells)  # keeps the digits
    waves = np.cos(phases * (np.pi / (2 * cells)))
    return waves / np.linalg.norm(waves, axis=0)


def cosine_transform(values: Array, axes: Sequence[int], *, back: bool, overwrite: bool) -> Array:
    """From cells to amounts of cosines, or `back`."""
    short = [axis for axis in axes if _is_short(values.shape[axis])]
    for axis in short:
        source = np.require(values, requirements=("C", "W"))
        values, overwrite = source if overwrite else np.empty_like(source), True
        _by_matrix(source, values, axis, back=back)
    if long := [axis for axis in axes if axis not in short]:
        from scipy import fft

        workers = _threads.threads_for(8 * values.size)
        values = fft.dctn(values, 3 if back else 2, None, long, "ortho", overwrite, workers)
    return values


def _folds(cells: int) -> list[int]:
    """The lengths that are folded in turn, and then the one that is left."""
    lengths = [cells]
    while lengths[-1] > 2 and not any(length % 2 for length in lengths[:-1]):
        lengths.append(-(-lengths[-1] // 2))
    return lengths


@lru_cache(64)
def _is_short(cells: int) -> bool:
    *folded, left = _folds(cells)
    terms = (sum((length // 2) ** 2 for length in folded) + left**2) / cells
    is_awkward = cells // math.gcd(cells, 30**8) > 11
    return terms <= (_MOST_TERMS_AWKWARD if is_awkward else _MOST_TERMS)


@lru_cache(64)
def _folded_matrix(cells: int, dtype: np.dtype[Any], back: bool) -> tuple[Array, Array, Array]:
    """The kernel's matrix, terms and folds."""
    lengths, terms = _folds(cells), np.empty((cells, 3), np.int64)
    for level, (high, low) in enumerate(zip(lengths, [*lengths[1:], 0], strict=True)):
        # These places hold the differences of this fold, or what is left of the sums.
        modes = (2**level, cells, 2 ** (level + 1)) if low else (0, cells, 2**level)
        terms[slice(low, high) if back else slice(*modes)] = modes if back else (low, high, 1)
    vectors, folds = cosines(cells, cells).astype(dtype), np.array(lengths[:-1], np.int64)
    return (vectors, terms, folds[::-1].copy()) if back else (vectors.T.copy(), terms, folds)


def _by_matrix(source: Array, target: Array, axis: int, *, back: bool) -> None:
    cells, width = source.shape[axis], _TILE_BYTES // source.itemsize
    lines = source.reshape(-1), target.reshape(-1), math.prod(source.shape[axis + 1 :])
    folded = _folded_matrix(cells, source.dtype, back)

    def multiply(span: _threads.Span) -> None:
        tiles = aligned_block(2 * cells, width, source.dtype).reshape(2, cells, width)
        tiles.fill(0)
        scratch = tiles, np.empty(width, np.int64)
        kernels.transform(*lines, span, *folded, back, *scratch, (0,) * width)

    threads = _threads.threads_for(2 * source.size)
    _threads.run(multiply, _threads.split_evenly(source.size // cells, threads))
