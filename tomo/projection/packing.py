"""Copy views of a model side by side into an image, and add an image's views back."""

import math

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo.projection.linear_map import clear
from tomo.projection.symmetry_map import Moves
from tomo.projection.tiling import Tiling
from tomo_kernels import tiles

# By the number of axes. A turned view is read across its lines, which must stay in the cache.
_BLOCK_SIDES = {1: 2**14, 2: 64, 3: 32}
# Lines and cells that are moved together. Turned views need a patch in the first-level cache.
_PATCH, _TURNED_PATCH = (1, 128), (16, 12)


class Packer:
    def __init__(self, tiling: Tiling, used: Array, views: Moves) -> None:
        """Only the `used` tiles are moved."""
        self._tiling, self._cells = tiling, math.prod(tiling.cells)
        strides = np.array([math.prod(tiling.cells[axis + 1 :]) for axis in range(3)])
        self._views = np.zeros((len(views.axes), 4), np.int64)
        self._views[:, 0] = (views.signs < 0) @ ((np.array(tiling.cells) - 1) * strides)
        np.put_along_axis(self._views[:, 1:], views.axes, views.signs * strides, axis=1)
        self._blocks, self._firsts = _blocks(tiling, used, moved=len(self._views) > 1)
        self._work = np.append(0, np.cumsum(self._blocks[:, 3:6].prod(axis=1)))[self._firsts]
        self._tasks: dict[int, list[Array]] = {}
        self._run_views: dict[bytes, Array] = {}

    def pack(self, model: Array, runs: Array, room: int) -> Array:
        """An image of the runs' layers and views, with `room` lanes for each column of `model`."""
        image = self._tiling.empty(room * model.shape[1], model.dtype)
        if len(runs) < room:
            clear(image)
        self._move(model, runs, image, packs=True)
        return image

    def add_back(self, image: Array, runs: Array, model: Array) -> None:
        self._move(model, runs, image, packs=False)

    def _move(self, model: Array, runs: Array, image: Array, *, packs: bool) -> None:
        if (key := runs.tobytes()) not in self._run_views:
            self._run_views[key] = self._views[runs[:, 1]] + runs[:, :1] * [self._cells, 0, 0, 0]
        views, width = self._run_views[key], model.shape[1]
        threads = _threads.threads_for(2 * image.size)
        if threads not in self._tasks:
            spans = _threads.split_by_work(self._work, threads)
            self._tasks[threads] = [self._blocks[slice(*self._firsts[[*span]])] for span in spans]
        patch = _TURNED_PATCH if len(self._views) > 1 else _PATCH
        arrays = image.shape[1] // width, model, image.reshape(-1, width)
        _threads.run(
            lambda blocks: tiles.move(
                blocks, self._tiling.layout[2], views, patch, *arrays, packs, (0,) * width
            ),
            self._tasks[threads],
        )


def _blocks(tiling: Tiling, used: Array, *, moved: bool) -> tuple[Array, Array]:
    """Cut the tiles into boxes, grouped into sets that every symmetry maps onto themselves.

    Returns the boxes and where each set starts. Threads that add back whole sets never write to the
    same cell.
    """
    side = _BLOCK_SIDES[max(sum(n > 1 for n in tiling.cells), 1)] // (2 if moved else 1)
    lows, counts, rings = [], [], []
    for cells, tile in zip(tiling.cells, tiling.layout[1], strict=True):
        half = np.arange(0, (cells + 1) // 2, side)
        mirrored = np.union1d(half, cells - half) if moved else np.arange(0)
        even = np.arange(0, cells, tile if moved or tile <= 2 * side else side)
        cuts = np.unique(np.concatenate([mirrored, even, np.arange(0, cells, tile), [cells]]))
        lows.append(cuts[:-1])
        counts.append(np.diff(cuts))
        rings.append(np.minimum(cuts[:-1], cells - 1 - cuts[:-1]) // side)
    low, count, ring = (_every(axes) for axes in (lows, counts, rings))
    blocks = np.column_stack([low, count, tiling.place(low)])
    wanted = used[blocks[:, 6] // tiling.size]
    blocks = blocks[wanted]
    if not moved:
        return blocks, np.arange(len(blocks) + 1)
    sets = np.ravel_multi_index(np.sort(ring[wanted]).T, np.sort(ring.max(axis=0)) + 1)
    order = np.argsort(sets, kind="stable")
    return blocks[order], np.append(np.flatnonzero(np.diff(sets[order], prepend=-1)), len(blocks))


def _every(by_axis: list[Array]) -> Array:
    return np.stack(np.meshgrid(*by_axis, indexing="ij"), axis=-1).reshape(-1, 3)
