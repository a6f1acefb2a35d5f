"""Spread filtered views over the cells, a tile of cells at a time."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo.geometry.rays import cos_sin
from tomo.projection.linear_map import aligned_block, clear
from tomo_kernels import back_projection as kernels
from tomo_kernels.back_projection import BLOCK

_TILE = 48  # cells along a side, so that the bins they read in a block of views stay in the cache
_CONE_TILE = 8


def whole_blocks(count: int) -> int:
    return BLOCK * -(-count // BLOCK)


def _zeros(lines: int, cells: int, lanes: int) -> Array:
    block = aligned_block(lines * cells, lanes, np.dtype(np.float32))
    clear(block)
    return block.reshape(lines, cells, lanes)


class BackProjector:
    """For cells at `ys` × `xs` and a source at `distance`, all in bins from the axis.

    It reads tables of shape (view, bin, row), which hold the detector's bins in `wanted`.
    """

    def __init__(
        self, radians: Array, center: float, bins: int, ys: Array, xs: Array, distance: float
    ) -> None:
        self._ys, self._xs = ys.astype(np.float32), xs.astype(np.float32)
        cos, sin = cos_sin(radians)
        views = np.zeros((whole_blocks(len(radians)), 4), np.float32)
        views[: len(radians)] = np.column_stack([-sin, cos, -cos / distance, -sin / distance])
        self._views = views.reshape(-1, BLOCK, 4).swapaxes(1, 2).copy()
        radius = math.hypot(abs(ys).max(), abs(xs).max())
        # Filtered views go on past the detector, but have all but died away at thrice its width.
        reach = min(radius / math.sqrt(max(1 - (radius / distance) ** 2, 1e-6)), 3 * bins)
        self.wanted = range(math.floor(center - reach), math.ceil(center + reach) + 1)
        self._axis = np.float32(center - self.wanted.start + 1)

    def empty_table(self, rows: int) -> tuple[Array, Array]:
        """Zeros, and the part of them that is for the `wanted` bins."""
        shape = BLOCK * len(self._views), len(self.wanted) + 3, rows
        table = _zeros(*shape)
        return table, table[:, 1:-2]

    def add_slices(self, table: Array, out: Array) -> None:
        """Each of the table's first rows goes to its own slice of `out`."""
        width = (0,) * table.shape[2]
        self._add(table, out, len(width), _TILE, lambda *own: kernels.add_slices(*own, width))

    def add_cone(self, table: Array, heights: Array, out: Array) -> None:
        """`heights` are as in the kernel."""

        def add(*own: object) -> None:
            kernels.add_cone(*own, heights, np.empty(BLOCK * table.shape[2], np.float32))

        self._add(table, out, whole_blocks(len(out)), _CONE_TILE, add)

    def _add(
        self, table: Array, out: Array, depth: int, side: int, kernel: Callable[..., None]
    ) -> None:
        def add_tile(corner: tuple[int, ...]) -> None:
            down, across = (slice(start, start + side) for start in corner)
            ys, xs = self._ys[down], self._xs[across]
            sums = _zeros(len(ys), len(xs), depth)
            scratch = np.empty(BLOCK * side, np.int32), np.empty(3 * BLOCK * side, np.float32)
            kernel(table, self._views, self._axis, ys, xs, *scratch, sums)
            out[:, down, across] += sums.transpose(2, 0, 1)[: len(out)]

        corners = list(product(*(range(0, count, side) for count in out.shape[1:])))
        _threads.run(add_tile, corners, _threads.threads_for(out.size * len(table)))
