"""Exact lengths of a clipped ray in any cells, by merging its three sorted lists of crossings."""

import numpy as np

from tomo_kernels.clipping import clip, most_entries, sharers
from tomo_kernels.compile import Array, helper, kernel

_MOST_FAILURES = 16  # in a row, after which `_place` is given up for the rest of a call


@helper
def list_crossings(edges: Array, courses: Array, times: Array) -> None:
    for axis in range(3):
        course = courses[axis]
        base, rate, step, count = course.base, course.rate, course.step, course.crossings
        first = course.cell + (step > 0)
        if step > 0:
            for i in range(count):
                times[axis, np.uint64(i)] = (edges[axis, np.uint64(first + i)] - base) * rate
        else:
            for i in range(count):
                times[axis, np.uint64(i)] = (edges[axis, np.uint64(first - i)] - base) * rate
        times[axis, count] = np.inf


@helper
def walk(
    courses: Array,
    times: Array,
    numbering: Array,
    enter: float,
    leave: float,
    stretch: float,
    cells: Array,
    lengths: Array,
    at: int,
) -> int:
    """Merge the crossings into entries from position `at` on; return the position after them."""
    one = np.uint64(1)
    slack0, slack1, slack2 = courses[0].slack, courses[1].slack, courses[2].slack
    step0, step1, step2 = courses[0].step, courses[1].step, courses[2].step
    cell0, cell1, cell2 = courses[0].cell, courses[1].cell, courses[2].cell
    part0, part1, part2 = numbering[0, cell0], numbering[1, cell1], numbering[2, cell2]
    next0 = next1 = next2 = np.uint64(0)
    t0, t1, t2 = times[0, 0], times[1, 0], times[2, 0]
    while True:
        # The crossing whose slack runs out first sets t; all that could be as early join it.
        t, deadline = t2, t2 + slack2
        if t1 + slack1 < deadline:
            t, deadline = t1, t1 + slack1
        if t0 + slack0 < deadline:
            t, deadline = t0, t0 + slack0
        cells[np.uint64(at)] = part0 + part1 + part2
        if t == np.inf:
            lengths[at] = (leave - enter) * stretch
            return at + 1
        if t > enter:
            lengths[np.uint64(at)] = (t - enter) * stretch
            at += 1
            enter = t
        if t0 - slack0 <= deadline:
            next0 += one
            cell0 += step0
            t0, part0 = times[0, next0], numbering[0, np.uint64(cell0)]
        if t1 - slack1 <= deadline:
            next1 += one
            cell1 += step1
            t1, part1 = times[1, next1], numbering[1, np.uint64(cell1)]
        if t2 - slack2 <= deadline:
            next2 += one
            cell2 += step2
            t2, part2 = times[2, next2], numbering[2, np.uint64(cell2)]


@helper
def _pace(courses: Array, times: Array, axis: int) -> tuple[float, float, float]:
    """An axis's first crossing, its crossings in a unit of t if they were even, and their count."""
    count = courses[axis].crossings
    span = times[axis, count - 1] - times[axis, 0] if count > 1 else 0.0
    return times[axis, 0], (count - 1) / span if span > 0 else 1e300, float(count)


@helper
def _passed(t: float, pace: tuple[float, float, float]) -> np.int64:
    return np.int64(min(max((t - pace[0]) * pace[1] + 1, 0.0), pace[2]))


@helper
def _place(
    courses: Array,
    times: Array,
    numbering: Array,
    enter: float,
    leave: float,
    stretch: float,
    cells: Array,
    lengths: Array,
    at: int,
) -> int:
    """The same bits as `walk` without its unpredictable branches, or else −1.

    Each crossing goes where it would belong on even cells. If that leaves no hole, and the times
    ascend by more than their slack, it is the merged order.
    """
    first, stop, cell, slack = np.uint64(at), at, 0, 0.0
    for axis in range(3):
        stop += courses[axis].crossings
        cell += numbering[axis, courses[axis].cell]
        slack += 2 * courses[axis].slack
    for entry in range(first, np.uint64(stop)):
        lengths[entry] = -np.inf
    for axis in range(3):
        one, two = _pace(courses, times, (axis + 1) % 3), _pace(courses, times, (axis + 2) % 3)
        index, step = courses[axis].cell, courses[axis].step
        part = numbering[axis, index]
        for number in range(courses[axis].crossings):
            t = times[axis, np.uint64(number)]
            place = np.uint64(at + number + _passed(t, one) + _passed(t, two))
            index += step
            beyond = numbering[axis, np.uint64(index)]
            lengths[place], cells[place], part = t, beyond - part, beyond
    for entry in range(first, np.uint64(stop)):
        t, change = lengths[entry], cells[entry]
        if not t - enter > slack:
            return -1
        cells[entry], lengths[entry] = cell, (t - enter) * stretch
        cell, enter = cell + change, t
    cells[stop], lengths[stop] = cell, (leave - enter) * stretch
    return stop + 1


@helper
def copy_to_sharers(
    courses: Array, numbering: Array, cells: Array, lengths: Array, first: int, at: int
) -> int:
    """Repeat the entries from `first` to `at` beyond each face that the ray lies on."""
    for axis in range(3):
        if courses[axis].sharers == 2:
            cell = courses[axis].cell
            across, count = numbering[axis, cell + 1] - numbering[axis, cell], at - first
            for entry in range(first, at):
                cells[entry + count] = cells[entry] + across
                lengths[entry + count] = lengths[entry]
            at += count
    return at


@kernel
def trace(
    ends: Array,
    edges: Array,
    shape: Array,
    narrowest: Array,
    courses: Array,
    times: Array,
    numbering: Array,
    offsets: Array,
    cells: Array,
    lengths: Array,
) -> int:
    """Trace rays into CSR rows, in order of travel, until one does not fit; return how many did.

    Cell (i, j, k) is written as numbering[0, i] + numbering[1, j] + numbering[2, k].
    `times` is scratch shaped like `edges`.
    """
    at = offsets[0] = np.int64(0)
    failures = 0
    for ray in range(len(ends)):
        enter, leave, stretch = clip(ends, ray, edges, shape, narrowest, courses)
        if stretch > 0:
            if at + most_entries(courses) > len(cells):
                return ray
            list_crossings(edges, courses, times)
            share = stretch / sharers(courses)
            ray_in_cells = courses, times, numbering, enter, leave, share, cells, lengths, at
            stop = _place(*ray_in_cells) if failures < _MOST_FAILURES else -1
            failures = failures + 1 if stop < 0 else 0
            if stop < 0:
                stop = walk(*ray_in_cells)
            at = copy_to_sharers(courses, numbering, cells, lengths, at, stop)
        offsets[ray + 1] = at
    return len(ends)
