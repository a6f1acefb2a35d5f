"""Move data between the user's order and the order of the traced rows.

A traced row seen in one view has the *position* p = row·view_count + view. The user's data for it
are at places[starts[p] : starts[p + 1]]: none, one, or several if a ray is repeated. Each row of
`runs` holds a layer and a view; each layer's places lie `stride` beyond those of the one before.
`row_data` has `room` rows for each traced row: one for each run, and then padding.
"""

import math

import numpy as np

from tomo_kernels import lanes
from tomo_kernels.compile import Array, kernel
from tomo_kernels.lane_math import plus
from tomo_kernels.lanes import Width

_ONE = np.uint64(1)
_ROWS = 256  # which stay in the cache for all runs


@kernel
def list_places(positions: Array, places: Array, starts: Array, listed: Array) -> None:
    """Sort `places` by their `positions` into `listed`, and fill the zeroed `starts`."""
    for position in positions:
        starts[position] += 1
    for position in range(1, len(starts)):
        starts[position] += starts[position - 1]
    for i in range(len(positions) - 1, -1, -1):
        starts[positions[i]] -= 1
        listed[starts[positions[i]]] = places[i]


@kernel
def exchange(
    starts: Array,
    places: Array,
    view_count: int,
    runs: Array,
    stride: int,
    room: int,
    data: Array,
    row_data: Array,
    collects: bool,
    width: Width,
) -> None:
    """Sum `data` into `row_data` if it `collects`, or else copy `row_data` to `data`."""
    rows, none, step = len(row_data) // room, lanes.zeros(data, width), np.uint64(view_count)
    for first in range(0, rows, _ROWS):
        stop, is_one_to_one = min(first + _ROWS, rows), True
        for each in range(np.uint64(first * view_count), np.uint64(stop * view_count)):
            is_one_to_one &= starts[each + _ONE] - starts[each] == 1
        for run in range(len(runs)):
            shift, position = runs[run, 0] * stride, np.uint64(first * view_count + runs[run, 1])
            at = np.uint64(starts[position])
            for own in range(first * room + run, stop * room, room):
                if is_one_to_one and collects:  # as nearly always, and much faster than the loop
                    lanes.store(row_data, own, lanes.load(data, places[at] + shift, width))
                elif is_one_to_one:
                    lanes.store(data, places[at] + shift, lanes.load(row_data, own, width))
                else:
                    total = none if collects else lanes.load(row_data, own, width)
                    for i in range(starts[position], starts[position + _ONE]):
                        if collects:
                            total = plus(total, lanes.load(data, places[i] + shift, width))
                        else:
                            lanes.store(data, places[i] + shift, total)
                    lanes.store(row_data, own, total)
                position, at = position + step, at + step
        for run in range(len(runs), room if collects else 0):
            for own in range(first * room + run, stop * room, room):
                lanes.store(row_data, own, none)


@kernel
def collect_roots(
    starts: Array,
    places: Array,
    view_count: int,
    runs: Array,
    stride: int,
    room: int,
    data: Array,
    row_data: Array,
) -> None:
    """As `exchange` collects, but the root of the sum of squares. One datum may stand for all."""
    for row in range(len(row_data) // room):
        for run in range(room):
            for column in range(row_data.shape[1]):
                total = 0.0
                if run < len(runs):
                    position = row * view_count + runs[run, 1]
                    for at in range(starts[position], starts[position + 1]):
                        place = places[at] + runs[run, 0] * stride if len(data) > 1 else 0
                        value = np.float64(data[place, column])
                        total = math.hypot(total, value) if total else value
                row_data[row * room + run, column] = total
