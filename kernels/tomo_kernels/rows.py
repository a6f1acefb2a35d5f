"""Work on plain CSR rows as the tracer writes them: `offsets` into `cells` and `values`."""

import numpy as np

from tomo_kernels.compile import Array, helper, kernel


@kernel
def add_to_cells(cells: Array, values: Array, totals: Array) -> None:
    for entry in range(len(cells)):
        totals[cells[entry]] += values[entry]


@helper
def _reverse(cells: Array, values: Array, low: int, high: int) -> None:
    while low < high:
        a, b = np.uint64(low), np.uint64(high)
        cells[a], cells[b] = cells[b], cells[a]
        values[a], values[b] = values[b], values[a]
        low += 1
        high -= 1


@helper
def _reverse_runs(
    cells: Array, values: Array, start: int, stop: int, least: int, most: int
) -> None:
    """Reverse each run in which every step from cell to cell is from `least` to `most`."""
    first = start
    for entry in range(start + 1, stop):
        if not least <= cells[np.uint64(entry)] - cells[np.uint64(entry - 1)] <= most:
            _reverse(cells, values, first, entry - 1)
            first = entry
    _reverse(cells, values, first, stop - 1)


@helper
def _is_sorted(cells: Array, start: int, stop: int) -> bool:
    descents = 0
    for entry in range(start + 1, stop):
        descents += cells[np.uint64(entry)] < cells[np.uint64(entry - 1)]
    return descents == 0


@helper
def _shell_sort(cells: Array, values: Array, start: int, stop: int) -> None:
    gap = stop - start
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for entry in range(start + gap, stop):
            cell, value, at = cells[entry], values[entry], entry
            while at - gap >= start and cells[at - gap] > cell:
                cells[at], values[at] = cells[at - gap], values[at - gap]
                at -= gap
            cells[at], values[at] = cell, value


@kernel
def sort_traced(ends: Array, offsets: Array, cells: Array, values: Array) -> None:
    """Turn the order of travel into the order of cells numbered in C order.

    A straight ray is monotone on each axis, so reversing runs sorts it in linear time. Only a ray
    shared between two layers of cells needs a real sort.
    """
    for row in range(len(offsets) - 1):
        start, stop = offsets[row], offsets[row + 1]
        if _is_sorted(cells, start, stop):
            continue
        lead = np.sign(ends[row, 1, 0] - ends[row, 0, 0])
        middle, last = ends[row, 1, 1] - ends[row, 0, 1], ends[row, 1, 2] - ends[row, 0, 2]
        if lead * middle < 0 < lead * last:
            _reverse_runs(cells, values, start, stop, 1, 1)
        _reverse_runs(cells, values, start, stop, -(2**63 - 1), -1)
        if not _is_sorted(cells, start, stop):
            _shell_sort(cells, values, start, stop)
