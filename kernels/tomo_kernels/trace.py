"""Exact lengths of straight segments in the cells of a rectilinear grid.

Grids have three axes here; callers pad with leading axes of one cell. `edges[a, :shape[a] + 1]`
are the faces on axis a. A ray is followed by its coordinate t along the axis on which it moves
fastest. Each face is crossed at some t, and merging the three sorted lists of crossings gives
the cells in order.

A crossing is known only to the rounding of the coordinates, its *slack*. Crossings within each
other's slack count as one, so a ray through a corner leaves no sliver in the cells beside it.
"""

import math

import numpy as np

from tomo_kernels.compile import Array, helper, kernel

_ROUNDING = 4 * np.finfo(np.float64).eps
# No rounding argument may move anything by more than this share of the narrowest cell.
_MOST_SLACK = 1e-3
# Ends computed by rotation are off by the rounding of the ray's length, but a very long ray may
# also be meant exactly, so its length earns it only this share of a cell.
_MOST_SLACK_FROM_LENGTH = 1e-9

#: How one ray moves along one axis. Kernels take three of these as scratch.
COURSE = np.dtype(
    [
        ("base", np.float64),  # the coordinate at t = 0
        ("rate", np.float64),  # t for each unit of the coordinate
        ("slack", np.float64),
        ("cell", np.int64),  # where the ray starts
        ("step", np.int64),  # +1, −1, or 0 if it keeps its coordinate
        ("crossings", np.int64),
        ("sharers", np.int64),  # 2 if it lies on the face between `cell` and the next, else 1
    ]
)


@helper
def _faces_passed(
    edges: Array, axis: int, cells: int, base: float, rate: float, until: float
) -> int:
    """The number of inner faces crossed by t = until, counted in the direction of travel."""
    low, high = 0, cells - 1
    while low < high:
        middle = (low + high) >> 1
        face = middle + 1 if rate > 0 else cells - 1 - middle
        if (edges[axis, face] - base) * rate <= until:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _clip(
    ends: Array, ray: int, edges: Array, shape: Array, narrowest: Array, courses: Array
) -> tuple[float, float, float]:
    """Fill `courses`; return t on entering and on leaving, and the length of a unit of t.

    That length is 0 for a ray that misses.
    """
    miss = (0.0, 0.0, 0.0)
    major, span, source = 0, 0.0, 0
    for axis in range(2, -1, -1):
        change = ends[ray, 1, axis] - ends[ray, 0, axis]
        if change != 0:
            # The first moving axis always ascends, so a reversed ray gives the same bits.
            source = 0 if change > 0 else 1
        if abs(change) > span:
            major, span = axis, abs(change)
    if span == 0:
        return miss

    # Start counting t at the grid, so that a distant end costs no digits.
    start, stop = ends[ray, source, major], ends[ray, 1 - source, major]
    low, high = edges[major, 0], edges[major, shape[major]]
    sign = 1.0 if stop > start else -1.0
    near = source if abs(start - low) <= abs(stop - low) else 1 - source
    origin = min(max(ends[ray, near, major], low), high)
    shift = (origin - ends[ray, near, major]) * sign
    enter, leave = (start - origin) * sign, (stop - origin) * sign
    enter_slack = leave_slack = stretch = 0.0
    most_slack = _MOST_SLACK * min(narrowest[0], narrowest[1], narrowest[2])

    for turn in range(3):
        axis = (major + turn) % 3
        course = courses[axis]
        low, high = edges[axis, 0], edges[axis, shape[axis]]
        slope = (ends[ray, 1 - source, axis] - ends[ray, source, axis]) / span
        stretch += slope * slope
        base, blur = origin, _ROUNDING * max(abs(low), abs(high))
        course.sharers = 1
        if axis != major:
            base = ends[ray, near, axis] + shift * slope
            from_length = min(_ROUNDING * span, _MOST_SLACK_FROM_LENGTH * narrowest[axis])
            blur = max(blur, _ROUNDING * abs(ends[ray, near, axis]), from_length)
            blur = min(blur, _MOST_SLACK * narrowest[axis])
            if abs(slope) * (leave - enter) <= 2 * blur:
                level = base + slope * (enter + leave) / 2
                if not low - blur <= level <= high + blur:
                    return miss
                course.cell = _faces_passed(edges, axis, shape[axis], level, 1.0, -blur)
                if course.cell < shape[axis] - 1 and edges[axis, course.cell + 1] - level <= blur:
                    course.sharers = 2
                course.step, course.crossings, course.slack = 0, 0, 0.0
                continue
        course.base, course.rate = base, 1 / slope
        course.step = 1 if slope > 0 else -1
        course.slack = min(blur / abs(slope), most_slack)
        at_low, at_high = (low - base) * course.rate, (high - base) * course.rate
        if min(at_low, at_high) > enter:
            enter, enter_slack = min(at_low, at_high), course.slack
        if max(at_low, at_high) < leave:
            leave, leave_slack = max(at_low, at_high), course.slack
        if not leave - enter > enter_slack + leave_slack:
            return miss

    for axis in range(3):
        course = courses[axis]
        if course.step != 0:
            early, late = enter + enter_slack + course.slack, leave - leave_slack - course.slack
            before = _faces_passed(edges, axis, shape[axis], course.base, course.rate, early)
            after = _faces_passed(edges, axis, shape[axis], course.base, course.rate, late)
            course.cell = before if course.step > 0 else shape[axis] - 1 - before
            course.crossings = max(after - before, 0)
    return enter, leave, math.sqrt(stretch)


@helper
def _most_entries(courses: Array) -> int:
    a, b, c = courses[0], courses[1], courses[2]
    return (1 + a.crossings + b.crossings + c.crossings) * a.sharers * b.sharers * c.sharers


@kernel
def bound_entries(
    ends: Array, edges: Array, shape: Array, narrowest: Array, courses: Array, bounds: Array
) -> None:
    """The most entries each ray can have, without walking it. Exact unless it meets a corner."""
    for ray in range(len(ends)):
        stretch = _clip(ends, ray, edges, shape, narrowest, courses)[2]
        bounds[ray] = _most_entries(courses) if stretch > 0 else 0


@helper
def _list_crossings(edges: Array, courses: Array, times: Array) -> None:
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
def _walk(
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
        enter, leave, stretch = _clip(ends, ray, edges, shape, narrowest, courses)
        if stretch > 0:
            if at + _most_entries(courses) > len(cells):
                return ray
            _list_crossings(edges, courses, times)
            share = stretch / (courses[0].sharers * courses[1].sharers * courses[2].sharers)
            first = at
            at = _walk(courses, times, numbering, enter, leave, share, cells, lengths, at)
            for axis in range(3):
                if courses[axis].sharers == 2:
                    cell = courses[axis].cell
                    across = numbering[axis, cell + 1] - numbering[axis, cell]
                    count = at - first
                    for entry in range(first, at):
                        cells[entry + count] = cells[entry] + across
                        lengths[entry + count] = lengths[entry]
                    at += count
        offsets[ray + 1] = at
    return len(ends)
