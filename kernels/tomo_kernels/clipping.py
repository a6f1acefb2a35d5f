"""Where a straight segment enters and leaves a rectilinear grid, and which faces it crosses.

Grids have three axes here; callers pad with leading axes of one cell. `edges[a, :shape[a] + 1]`
are the faces on axis a. A ray is followed by its coordinate t along the axis on which it moves
fastest. Each face is crossed at some t.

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
_MOST_RATE = 1e4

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
def _is_crossed(
    edges: Array, axis: int, cells: int, number: int, base: float, rate: float, until: float
) -> bool:
    face = number + 1 if rate > 0 else cells - 1 - number
    return (edges[axis, face] - base) * rate <= until


@helper
def _faces_passed(
    edges: Array, axis: int, cells: int, base: float, rate: float, until: float
) -> int:
    """The number of inner faces crossed by t = until, counted in the direction of travel."""
    low, high = 0, cells - 1
    # On even cells this guess is right, which leaves the search nothing to do.
    share = (base + until / rate - edges[axis, 0]) / (edges[axis, cells] - edges[axis, 0])
    guess = int(min(max(share if rate > 0 else 1 - share, 0.0), 1.0) * cells)
    for middle in (guess - 1, guess):
        if low <= middle < high:
            if _is_crossed(edges, axis, cells, middle, base, rate, until):
                low = middle + 1
            else:
                high = middle
    while low < high:
        middle = (low + high) >> 1
        if _is_crossed(edges, axis, cells, middle, base, rate, until):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def clip(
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
def glances(courses: Array) -> bool:
    """Whether the ray crosses faces at so small an angle that rounding moves the place visibly."""
    fastest = 0.0
    for axis in range(3):
        fastest = max(fastest, abs(courses[axis].rate * courses[axis].step))
    return fastest > _MOST_RATE


@helper
def sharers(courses: Array) -> int:
    return courses[0].sharers * courses[1].sharers * courses[2].sharers


@helper
def most_entries(courses: Array) -> int:
    crossings = courses[0].crossings + courses[1].crossings + courses[2].crossings
    return (1 + crossings) * sharers(courses)


@kernel
def bound_entries(
    ends: Array, edges: Array, shape: Array, narrowest: Array, courses: Array, bounds: Array
) -> None:
    """The most entries each ray can have, without walking it. Exact unless it meets a corner."""
    for ray in range(len(ends)):
        stretch = clip(ends, ray, edges, shape, narrowest, courses)[2]
        bounds[ray] = most_entries(courses) if stretch > 0 else 0
