"""Move images between C order and tile order, in which each tile is one block of memory.

`layout` has three rows: the grid's shape, a tile's shape, and a tile's strides. Tiles are numbered
in C order and lie `size` cells apart. Both images are flat, with `width` values for each cell.
"""

import numpy as np

from tomo_kernels.compile import Array, helper, kernel


@helper
def _span(layout: Array, axis: int, index: int) -> tuple[int, int, int]:
    """A tile's first cell and its cell count on one axis, and its index for the axes before."""
    cells, side = layout[0, axis], layout[1, axis]
    rest, place = divmod(index, (cells + side - 1) // side)
    return place * side, min(side, cells - place * side), rest


@kernel
def move(
    layout: Array,
    size: int,
    width: int,
    start: int,
    stop: int,
    source: Array,
    target: Array,
    into_tiles: bool,
) -> None:
    """Copy the tiles from `start` to `stop`, into tile order or out of it."""
    for tile in range(start, stop):
        low2, cells2, rest = _span(layout, 2, tile)
        low1, cells1, rest = _span(layout, 1, rest)
        low0, cells0, rest = _span(layout, 0, rest)
        for i in range(cells0):
            for j in range(cells1):
                plain = ((low0 + i) * layout[0, 1] + low1 + j) * layout[0, 2] + low2
                tiled = tile * size + i * layout[2, 0] + j * layout[2, 1]
                read = np.uint64(width * (plain if into_tiles else tiled))
                write = np.uint64(width * (tiled if into_tiles else plain))
                for k in range(np.uint64(cells2 * width)):
                    target[write + k] = source[read + k]
