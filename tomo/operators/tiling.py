"""Images cut into tiles that fit the cache, with several vectors side by side in each cell."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from tomo import _threads
from tomo._checks import Array, Shape
from tomo._errors import InputError
from tomo._threads import Span
from tomo.operators.base import CACHE_LINE, LinearMap, aligned_block
from tomo_kernels import pieces, tiles

# A ray's piece should be long, but the tile must stay in the second-level cache.
_MOST_CELLS = {1: 32768, 2: 4096, 3: 32768}
_FEWEST_CELLS = 64
_TILES_A_THREAD = 8


class Tiling:
    def __init__(self, shape: Shape, threads: int) -> None:
        self._ndim = len(shape)
        cells = [1] * (3 - len(shape)) + list(shape)
        most = _MOST_CELLS[max(sum(n > 1 for n in shape), 1)]
        if threads > 1:
            most = min(most, max(math.prod(shape) // (_TILES_A_THREAD * threads), _FEWEST_CELLS))
        counts, sides = [1, 1, 1], list(cells)
        while math.prod(sides) > most:
            axis = sides.index(max(sides))
            counts[axis] += max(counts[axis] // 64, 1)
            sides[axis] = -(-cells[axis] // counts[axis])
        self._counts = [-(-n // side) for n, side in zip(cells, sides, strict=True)]
        row = _off_power_of_two(sides[2])
        strides = [_off_power_of_two(sides[1] * row), row, 1]
        self._layout = np.array([cells, sides, strides])
        self.size = sides[0] * strides[0]
        self.count = math.prod(self._counts)
        if self.count > pieces.MOST_TILES:
            raise InputError(f"a model of {math.prod(shape):,} cells is too large for an operator")

    def numbering(self, tile_step: int) -> list[Array]:
        """By axis, the terms of: tile · tile_step + place in the tile."""
        terms = []
        for axis, (cells, side, stride) in enumerate(self._layout.T):
            tile, place = np.divmod(np.arange(cells), side)
            terms.append(tile * math.prod(self._counts[axis + 1 :]) * tile_step + place * stride)
        return terms[3 - self._ndim :]

    def pieces(self, entries: int, rays: int) -> int:
        """About how many pieces the tiles cut straight rays into, erring on the high side."""
        cut_sides = [side for cells, side, _ in self._layout.T if side < cells]
        return min(rays * self._ndim + entries // int(min([*cut_sides, 255])), entries)

    def empty(self, width: int, dtype: np.dtype[Any]) -> Array:
        return aligned_block(self.count * self.size, width, dtype)

    def pack(self, plain: Array) -> Array:
        tiled = self.empty(plain.shape[1], plain.dtype)
        spans = _threads.split_evenly(self.count, _threads.threads_for(plain.size))
        _threads.run(lambda span: self._move(span, plain, tiled, True), spans)
        return tiled

    def part(self, tiled: Array, span: Span) -> Array:
        return tiled[span[0] * self.size : span[1] * self.size]

    def unpack(self, tiled: Array, span: Span, plain: Array) -> None:
        self._move(span, tiled, plain, False)

    def _move(self, span: Span, source: Array, target: Array, into_tiles: bool) -> None:
        flat = source.reshape(-1), target.reshape(-1)
        tiles.move(self._layout, self.size, source.shape[1], *span, *flat, into_tiles)


def _off_power_of_two(stride: int) -> int:
    """Such strides send every row to the same few places in the cache."""
    return stride + (stride % 16 == 0)


def lane_count(dtype: np.dtype[Any]) -> int:
    """The most vectors that one pass over the matrix serves."""
    return CACHE_LINE // dtype.itemsize


def lane_batches(count: int, dtype: np.dtype[Any]) -> list[range]:
    """range(count), cut into runs that fill the lanes."""
    most = lane_count(dtype)
    return [range(first, min(first + most, count)) for first in range(0, count, most)]


class LaneMap(LinearMap):
    """A map whose kernels take 1, 2, 4, 8 or 16 vectors. Other blocks are cut and padded."""

    @abstractmethod
    def _forward_lanes(self, x: Array, out: Array) -> None: ...

    @abstractmethod
    def _adjoint_lanes(self, y: Array, out: Array) -> None: ...

    def forward(self, x: Array, out: Array) -> None:
        for source, target in self._batches(x, out):
            self._forward_lanes(source, target)

    def adjoint(self, y: Array, out: Array) -> None:
        for source, target in self._batches(y, out):
            self._adjoint_lanes(source, target)

    def _batches(self, block: Array, out: Array) -> Iterator[tuple[Array, Array]]:
        total = block.shape[1]
        for batch in lane_batches(total, self.dtype):
            first, count = batch.start, len(batch)
            width = 1 << (count - 1).bit_length()
            if width == total:
                yield block, out
                return
            source = np.zeros((len(block), width), self.dtype)
            source[:, :count] = block[:, first : first + count]
            target = np.empty((len(out), width), self.dtype)
            yield source, target
            out[:, first : first + count] = target[:, :count]
