"""Exact lengths of a clipped ray in any cells, by merging its three sorted lists of crossings."""

import numpy as np

from tomo_kernels.clipping import clip, most_entries, sharers
from tomo_kernels.compile import Array, helper, kernel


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
    for ray in range(len(ends)):
        enter, leave, stretch = clip(ends, ray, edges, shape, narrowest, courses)
        if stretch > 0:
            if at + most_entries(courses) > len(cells):
                return ray
            list_crossings(edges, courses, times)
            share = stretch / sharers(courses)
            stop = walk(courses, times, numbering, enter, leave, share, cells, lengths, at)
            at = copy_to_sharers(courses, numbering, cells, lengths, at, stop)
        offsets[ray + 1] = at
    return len(ends)
