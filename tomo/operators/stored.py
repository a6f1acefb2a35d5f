"""A sparse matrix kept in the layout of `tomo_kernels.pieces`.

Rows are cut into bands with arrays of their own. In the product a thread owns whole bands, and in
the adjoint whole tiles, so no two threads ever write to the same place.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo._progress import progress_bar
from tomo._threads import Span
from tomo.operators.tiling import LaneMap, Tiling
from tomo.operators.tracer import Rows
from tomo_kernels import pieces

# Every band visits every tile, so bands should be large; but building one holds it twice.
_ENTRIES_A_BAND = 2**24
_ENTRIES_A_TASK = 2**28


class _Band(NamedTuple):
    span: slice
    groups: Array
    rows: Array
    cells: Array
    values: Array


class StoredMap(LaneMap):
    """`read` lists a span's rows, cells coded as in `pieces`; `offsets` bounds their sizes."""

    def __init__(
        self,
        columns: int,
        dtype: np.dtype[Any],
        tiling: Tiling,
        offsets: Array,
        read: Callable[[Span], Iterable[Rows]],
    ) -> None:
        self.shape, self.dtype, self._tiling = (len(offsets) - 1, columns), dtype, tiling

        def build(span: Span) -> _Band:
            band = _build_band(span, int(offsets[span[1]] - offsets[span[0]]), dtype, read(span))
            advance(span[1] - span[0])
            return band

        with progress_bar("building", self.shape[0], "rows") as advance:
            self._bands = _threads.run(build, _threads.split_for_threads(offsets, _ENTRIES_A_BAND))

        work = np.zeros(tiling.count + 1)
        work[1:] = tiling.size / 4
        for band in self._bands:
            np.add.at(work[1:], band.groups["tile"][:-1], np.diff(band.groups["entry"]))
        self._tile_tasks = [
            (span, [_within(band.groups, span) for band in self._bands])
            for span in _threads.split_for_threads(np.cumsum(work), _ENTRIES_A_TASK)
        ]

    def _forward_lanes(self, x: Array, out: Array) -> None:
        image, width = self._tiling.pack(x), (0,) * x.shape[1]

        def multiply(band: _Band) -> None:
            data = out[band.span]
            data.fill(0)
            pieces.add_forward(*band[1:], self._tiling.size, image, data, width)

        _threads.run(multiply, self._bands)

    def _adjoint_lanes(self, y: Array, out: Array) -> None:
        tiling, width = self._tiling, (0,) * y.shape[1]
        image = tiling.empty(len(width), self.dtype)

        def multiply(task: tuple[Span, list[Array]]) -> None:
            span, groups_by_band = task
            tiling.part(image, span).fill(0)
            for band, groups in zip(self._bands, groups_by_band, strict=True):
                pieces.add_adjoint(groups, *band[2:], tiling.size, y[band.span], image, width)
            tiling.unpack(image, span, out)

        _threads.run(multiply, self._tile_tasks)


def stored_size(entries: int, piece_count: int, dtype: np.dtype[Any]) -> int:
    """The bytes that a stored map takes, leaving out its small table of groups."""
    return entries * (2 + dtype.itemsize) + 4 * piece_count


def _within(groups: Array, span: Span) -> Array:
    """The groups of a span of tiles, and the one that marks their end."""
    start, stop = np.searchsorted(groups["tile"][:-1], span)
    return groups[start : stop + 1]


def _build_band(span: Span, room: int, dtype: np.dtype[Any], chunks: Iterable[Rows]) -> _Band:
    cells, values = np.empty(room, np.uint16), np.empty(room, dtype)
    # Room for a piece an entry; the system lends only the pages that get written.
    keys, rows, starts = (np.empty(room, kind) for kind in (np.uint64, np.uint32, np.int64))
    used = count = 0
    for chunk in chunks:
        first = chunk.first - span[0]
        count = pieces.cut(*chunk[1:], first, used, count, cells, values, keys, rows, starts)
        used += len(chunk.cells)

    kinds, order = np.divmod(np.sort(keys[:count]), np.uint64(2**pieces.SERIAL_BITS))
    tiles, lengths = np.divmod(kinds.astype(np.int64), 2**pieces.LENGTH_BITS)
    leaders = np.flatnonzero(np.diff(kinds, prepend=np.uint64(0)))
    groups = np.zeros(len(leaders) + 1, pieces.GROUP)
    groups["tile"][:-1], groups["length"][:-1] = tiles[leaders], lengths[leaders]
    groups["piece"] = np.append(leaders, count)
    groups["entry"][1:] = np.cumsum(np.diff(groups["piece"]) * lengths[leaders])

    band = _Band(
        slice(*span), groups, rows[order], np.empty(used, np.uint16), np.empty(used, dtype)
    )
    pieces.gather(starts[order], lengths, cells, values, band.cells, band.values)
    return band
