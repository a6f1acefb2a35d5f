"""The stored matrix: rows cut into *pieces*, each within one tile of the image.

A piece is a row number and a run of entries, each a 16-bit cell of the tile and a value. Pieces
are sorted by tile, so that the tile stays in the cache, and then by length, so that the processor
predicts where each loop ends. Those of one tile and length form a *group*. A last, empty group
marks the end. The same arrays serve the product and its adjoint.
"""

from typing import Any

import numpy as np

from tomo_kernels import lanes
from tomo_kernels.compile import Array, helper, kernel
from tomo_kernels.lane_math import plus
from tomo_kernels.lanes import Width

#: A cell's code is its tile, shifted by this many bits, plus its place in the tile.
CELL_BITS = 16
#: A piece's key holds its tile, its length and its serial number, from the top down.
LENGTH_BITS, SERIAL_BITS = 8, 32
MOST_TILES = 2 ** (64 - LENGTH_BITS - SERIAL_BITS)

GROUP = np.dtype([(name, np.int32) for name in ("tile", "length", "piece", "entry")])

_LONGEST = 2**LENGTH_BITS - 1
_AHEAD = np.uint64(2048)  # entries between the one in use and the one being fetched
_FOUR, _EIGHT = np.uint64(4), np.uint64(8)
_FOUR_LANES = (0, 0, 0, 0)


@kernel
def cut(
    offsets: Array,
    codes: Array,
    values: Array,
    first_row: int,
    at: int,
    serial: int,
    cells_out: Array,
    values_out: Array,
    keys: Array,
    rows: Array,
    starts: Array,
) -> int:
    """Append CSR rows from entry `at` and piece `serial` on; return the next serial number."""
    for entry in range(np.uint64(len(codes))):
        cells_out[np.uint64(at) + entry] = codes[entry] & (2**CELL_BITS - 1)
        values_out[np.uint64(at) + entry] = values[entry]
    for row in range(len(offsets) - 1):
        start, end = offsets[row], offsets[row + 1]
        while start < end:
            tile, stop, limit = codes[start] >> CELL_BITS, start + 1, min(end, start + _LONGEST)
            while stop < limit and codes[np.uint64(stop)] >> CELL_BITS == tile:
                stop += 1
            keys[serial] = (((tile << LENGTH_BITS) | (stop - start)) << SERIAL_BITS) | serial
            rows[serial], starts[serial] = first_row + row, at + start
            serial += 1
            start = stop
    return serial


@kernel
def gather(
    starts: Array, lengths: Array, cells: Array, values: Array, cells_out: Array, values_out: Array
) -> None:
    """Lay the runs that begin at `starts` end to end."""
    at = np.uint64(0)
    for piece in range(len(starts)):
        coming = starts[min(piece + 8, len(starts) - 1)]
        _fetch(cells, values, coming)
        _fetch(cells, values, coming + 32)
        start, length = np.uint64(starts[piece]), np.uint64(lengths[piece])
        for i in range(length):
            cells_out[at + i] = cells[start + i]
            values_out[at + i] = values[start + i]
        at += length


@helper
def _fetch(cells: Array, values: Array, entry: int) -> None:
    lanes.prefetch(cells, entry)
    lanes.prefetch(values, entry)
    lanes.prefetch(values, entry + 16)


@helper
def _fetch_row(rows: Array, piece: int, data: Array, width: Width) -> None:
    if len(width) > 2:
        lanes.prefetch(data, rows[min(piece + _EIGHT, np.uint64(len(rows) - 1))] * len(width))


@helper
def _fetch_tile(groups: Array, group: int, tile: Array) -> None:
    """On the first visit to a tile, fetch it in order if most of it will be needed."""
    number = groups[group].tile
    if group == 0 or groups[group - 1].tile != number:
        after = group + 1
        while after < len(groups) - 1 and groups[after].tile == number:
            after += 1
        if 4 * (groups[after].entry - groups[group].entry) > len(tile):
            for value in range(0, tile.size, 64 // tile.itemsize):
                lanes.prefetch(tile, value)


# Memory reads limit these loops. So four indices are read as one word, and with a single vector
# the lanes are used to read four values at once.


@helper
def _only(tile: Array, cell: int) -> Any:
    """tile[cell, 0] of a tile with one lane, sparing the multiplication by its width."""
    return lanes.to_tuple(lanes.load(tile, cell, (0,)))[0]


@helper
def _add_four(total: Any, cells: Array, values: Array, at: int, tile: Array) -> Any:
    a, b, c, d = lanes.four_indices(cells, at)
    seen = lanes.from_tuple((_only(tile, a), _only(tile, b), _only(tile, c), _only(tile, d)))
    return lanes.add_product(total, lanes.load_four(values, at), seen)


@helper
def _sum_piece(cells: Array, values: Array, at: Any, length: int, tile: Array) -> Any:
    even = odd = lanes.zeros(tile, _FOUR_LANES)
    for _ in range(length >> 3):
        lanes.prefetch(values, at + _AHEAD)
        lanes.prefetch(cells, at + _AHEAD)
        even = _add_four(even, cells, values, at, tile)
        odd = _add_four(odd, cells, values, at + _FOUR, tile)
        at += _EIGHT
    if length & 4:
        even = _add_four(even, cells, values, at, tile)
        at += _FOUR
    a, b, c, d = lanes.to_tuple(plus(even, odd))
    total = (a + c) + (b + d)
    for i in range(3):
        if i < length & 3:
            total += values[at + np.uint64(i)] * _only(tile, cells[at + np.uint64(i)])
    return total


@helper
def _sum_piece_lanes(
    cells: Array, values: Array, at: Any, length: int, tile: Array, width: Width
) -> Any:
    first = second = third = fourth = lanes.zeros(tile, width)
    for _ in range(length >> 2):
        lanes.prefetch(values, at + _AHEAD)
        lanes.prefetch(cells, at + _AHEAD)
        a, b, c, d = lanes.four_indices(cells, at)
        p, q, r, s = lanes.to_tuple(lanes.load_four(values, at))
        first = lanes.add_scaled(first, p, lanes.load(tile, a, width))
        second = lanes.add_scaled(second, q, lanes.load(tile, b, width))
        third = lanes.add_scaled(third, r, lanes.load(tile, c, width))
        fourth = lanes.add_scaled(fourth, s, lanes.load(tile, d, width))
        at += _FOUR
    for entry in range(at, at + np.uint64(length & 3)):
        first = lanes.add_scaled(first, values[entry], lanes.load(tile, cells[entry], width))
    return plus(plus(first, second), plus(third, fourth))


@kernel
def add_forward(
    groups: Array,
    rows: Array,
    cells: Array,
    values: Array,
    tile_size: int,
    image: Array,
    data: Array,
    width: Width,
) -> None:
    """data += pieces · image"""
    for group in range(len(groups) - 1):
        tile = image[groups[group].tile * tile_size :][:tile_size]
        _fetch_tile(groups, group, tile)
        length, at = groups[group].length, np.uint64(groups[group].entry)
        for piece in range(np.uint64(groups[group].piece), np.uint64(groups[group + 1].piece)):
            row = rows[piece]
            _fetch_row(rows, piece, data, width)
            if len(width) == 1:
                data[row, 0] += _sum_piece(cells, values, at, length, tile)
            else:
                total = _sum_piece_lanes(cells, values, at, length, tile, width)
                lanes.store(data, row, plus(lanes.load(data, row, width), total))
            at += np.uint64(length)


@helper
def _spread_one(cell: int, value: float, datum: Any, tile: Array, width: Width) -> None:
    lanes.store(tile, cell, lanes.add_scaled(lanes.load(tile, cell, width), value, datum))


@helper
def _spread_four(
    cells: Array, values: Array, at: int, datum: Any, tile: Array, width: Width
) -> None:
    a, b, c, d = lanes.four_indices(cells, at)
    p, q, r, s = lanes.to_tuple(lanes.load_four(values, at))
    _spread_one(a, p, datum, tile, width)
    _spread_one(b, q, datum, tile, width)
    _spread_one(c, r, datum, tile, width)
    _spread_one(d, s, datum, tile, width)


@kernel
def add_adjoint(
    groups: Array,
    rows: Array,
    cells: Array,
    values: Array,
    tile_size: int,
    data: Array,
    image: Array,
    width: Width,
) -> None:
    """image += piecesᵀ · data"""
    for group in range(len(groups) - 1):
        tile = image[groups[group].tile * tile_size :][:tile_size]
        _fetch_tile(groups, group, tile)
        length, at = groups[group].length, np.uint64(groups[group].entry)
        for piece in range(np.uint64(groups[group].piece), np.uint64(groups[group + 1].piece)):
            datum = lanes.load(data, rows[piece], width)
            _fetch_row(rows, piece, data, width)
            for _ in range(length >> 3):
                lanes.prefetch(values, at + _AHEAD)
                lanes.prefetch(cells, at + _AHEAD)
                _spread_four(cells, values, at, datum, tile, width)
                _spread_four(cells, values, at + _FOUR, datum, tile, width)
                at += _EIGHT
            if length & 4:
                _spread_four(cells, values, at, datum, tile, width)
                at += _FOUR
            for _ in range(length & 3):
                _spread_one(cells[at], values[at], datum, tile, width)
                at += np.uint64(1)
