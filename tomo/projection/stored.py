"""A sparse matrix kept in the layout of `tomo_kernels.pieces`.

Rows are cut into bands with arrays of their own. In the product a thread owns whole bands, and in
the adjoint whole tiles, so no two threads ever write to the same place.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from tomo import _threads
from tomo._checks import Array
from tomo._progress import progress_bar
from tomo._threads import Span
from tomo.projection.row_products import RowProducts
from tomo.projection.tiling import Tiling
from tomo.projection.tracer import Rows
from tomo_kernels import pieces

# A band may visit every tile, so bands should be large; but building one holds it twice.
_ENTRIES_A_BAND = 2**24
# Bytes of budget for each entry of the bands being built, which then take about an eighth of it.
_BUDGET_AN_ENTRY = 128
_FEWEST_ENTRIES_A_BAND = 2**18
_ENTRIES_A_TASK = 2**25


class Band(NamedTuple):
    span: slice
    groups: Array
    rows: Array
    cells: Array
    values: Array


class StoredRows(RowProducts):
    """Rows that were traced or copied once."""

    def __init__(self, tiling: Tiling, bands: list[Band]) -> None:
        self.tiling, self.bands, self.count = tiling, bands, bands[-1].span.stop
        work = np.zeros(tiling.count)
        for band in bands:
            _read_only(*band[1:])
            np.add.at(work, band.groups["tile"][:-1], np.diff(band.groups["entry"]))
        self.used, self.is_threaded = work > 0, len(bands) > 1
        totals = np.append(0, np.cumsum(work + self.used * tiling.size / 4))
        self._tile_tasks = [
            (_runs(self.used, span) * tiling.size, [_within(band.groups, span) for band in bands])
            for span in _threads.split_for_threads(totals, _ENTRIES_A_TASK)
        ]

    @classmethod
    def build(
        cls,
        tiling: Tiling,
        dtype: np.dtype[Any],
        offsets: Array,
        read: Callable[[Span], Iterable[Rows]],
        budget: float = math.inf,
    ) -> Self:
        """`read` lists a span's rows, cells coded as in `pieces`; `offsets` bounds their sizes."""

        def build(span: Span) -> Band:
            band = _build_band(span, int(offsets[span[1]] - offsets[span[0]]), dtype, read(span))
            advance(span[1] - span[0])
            return band

        with progress_bar("building", len(offsets) - 1, "rows") as advance:
            spans = _threads.split_for_threads(offsets, _band_size(budget))
            return cls(tiling, _threads.run(build, spans))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for band in self.bands for array in band[1:])

    def entries(self) -> Any:
        """The rows as a CSR array."""
        parts, size, count = [], self.tiling.size, math.prod(self.tiling.cells)
        column_at = np.zeros(self.tiling.count * size, np.int64)
        column_at[self.tiling.codes(size)] = np.arange(count)
        for span, groups, rows, cells, values in self.bands:
            lengths = np.repeat(groups["length"][:-1], np.diff(groups["piece"]))
            firsts = np.repeat(groups["tile"][:-1] * np.int64(size), np.diff(groups["entry"]))
            places = np.repeat(rows, lengths), column_at[firsts + cells]
            parts.append(sparse.csr_array((values, places), (span.stop - span.start, count)))
        return sparse.vstack(parts, format="csr")

    def forward(self, image: Array, row_data: Array) -> None:
        width = (0,) * image.shape[1]

        def multiply(band: Band) -> None:
            data = row_data[band.span]
            data.fill(0)
            pieces.add_forward(*band[1:], self.tiling.size, image, data, width)

        _threads.run(multiply, self.bands)

    def adjoint(self, row_data: Array, *, squared: bool = False) -> Array:
        size, width = self.tiling.size, (0,) * row_data.shape[1]
        image = self.tiling.empty(len(width), row_data.dtype)

        def multiply(task: tuple[Array, list[Array]]) -> None:
            runs, groups_by_band = task
            for start, stop in runs:
                image[start:stop].fill(0)
            for band, groups in zip(self.bands, groups_by_band, strict=True):
                if len(groups) > 1:
                    arrays = _squared(band, groups) if squared else (groups, *band[2:])
                    pieces.add_adjoint(*arrays, size, row_data[band.span], image, width)

        _threads.run(multiply, self._tile_tasks)
        return image

    def sweep(self, image: Array, roots: Array, row_data: Array) -> Array:
        offsets = row_data.copy()
        self.forward(image, row_data)
        del image
        roots *= roots * row_data
        offsets += roots
        return self.adjoint(offsets)


def _band_size(budget: float) -> int:
    within_budget = budget / (_BUDGET_AN_ENTRY * _threads.thread_count())
    return int(min(_ENTRIES_A_BAND, max(within_budget, _FEWEST_ENTRIES_A_BAND)))


def stored_size(
    entries: int, rows: int, tiling: Tiling, dtype: np.dtype[Any], budget: float = math.inf
) -> int:
    """The bytes of stored straight rays, erring on the high side."""
    piece_count = tiling.pieces(entries, rows)
    bands = entries // _band_size(budget) + _threads.threads_for(entries)
    groups = min(bands * tiling.count * min(int(tiling.layout[1].sum()), 255), piece_count // 4)
    return entries * (2 + dtype.itemsize) + 4 * piece_count + pieces.GROUP.itemsize * groups


def _squared(band: Band, groups: Array) -> tuple[Array, ...]:
    """The kernels' arrays for these groups alone, with their values squared."""
    part, groups = slice(*groups["entry"][[0, -1]]), groups.copy()
    groups["entry"] -= part.start
    with np.errstate(all="ignore"):
        return _read_only(groups, band.rows, band.cells[part], band.values[part] ** 2)


def _read_only(*arrays: Array) -> tuple[Array, ...]:
    """As those mapped from a file are, so that one compilation of a kernel serves both."""
    for array in arrays:
        array.flags.writeable = False
    return arrays


def _runs(flags: Array, span: Span) -> Array:
    """The start and stop of each run of true flags within the span."""
    changes = np.diff(flags[span[0] : span[1]], prepend=False, append=False)
    return span[0] + np.flatnonzero(changes).reshape(-1, 2)


def _within(groups: Array, span: Span) -> Array:
    """The groups of a span of tiles, and the one that marks their end."""
    start, stop = np.searchsorted(groups["tile"][:-1], span)
    return groups[start : stop + 1]


def _build_band(span: Span, room: int, dtype: np.dtype[Any], chunks: Iterable[Rows]) -> Band:
    cells, values = np.empty(room, np.uint16), np.empty(room, dtype)
    # At worst each entry is a piece. Pages that are never written take no memory.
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

    band = Band(slice(*span), groups, rows[order], np.empty(used, np.uint16), np.empty(used, dtype))
    pieces.gather(starts[order], lengths, cells, values, band.cells, band.values)
    return band
