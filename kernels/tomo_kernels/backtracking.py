"""Rays from their receivers down a field of first arrivals to its source, a cell at a time.

A ray goes straight through each cell, or along one of its faces. Rays are kept as *chains*:
(points, cells, ends), where each point has the cell that leads to the next, and ray i ends before
ends[i]. The axes are those of `eikonal`.
"""

import math
from typing import Any

from tomo_kernels.compile import Array, helper, kernel
from tomo_kernels.eikonal import UNREACHED
from tomo_kernels.points import Cell, Point, box, clipped, distance, mix, moved, row_of, set_row

NO_WAY, NO_ROOM = -1, -2
_WASTE = 0.05  # of a step's time; where fronts meet, the gradient loses more, and corners are tried


@kernel
def trace_back(
    times: Array, slowness: Array, faces: Any, source: Any, receivers: Any, chains: Any
) -> int:
    """From (points, cells) to the source at (point, lane). Return 0, NO_WAY or NO_ROOM."""
    (points, cells, ends), (home, lane) = chains, source
    at = 0
    for ray in range(len(ends)):
        first, point, cell = at, row_of(receivers[0], ray), row_of(receivers[1], ray)
        while at == first or point != home:
            if at + 1 >= len(points):
                return NO_ROOM
            set_row(points, at, point)
            cost, point, cell = _step(times, lane, slowness, faces, home, point, cell, at - first)
            if not cost < UNREACHED / 2:
                return NO_WAY
            set_row(cells, at, cell)
            at += 1
        set_row(points, at, point)
        set_row(cells, at, cell)
        ends[ray] = at = at + 1
    return 0


@helper
def _step(
    times: Array,
    lane: int,
    slowness: Array,
    faces: Any,
    home: Point,
    point: Point,
    cell: Cell,
    steps: int,
) -> tuple[float, Point, Cell]:
    """Through the cell at this point that promises the earliest time: that, and where it leads."""
    x = _touching(faces[0], point[0], cell[0])
    y = _touching(faces[1], point[1], cell[1])
    z = _touching(faces[2], point[2], cell[2])
    now = _time_at(point, _corner_times(times, lane, cell), box(faces, cell))
    best, target, chosen = math.inf, point, cell
    # Steps from corner to corner end for certain, should the others ever shrink away.
    is_first, is_late = steps == 0, steps > 16 * (len(faces[0]) + len(faces[1]) + len(faces[2]))
    for to_corners in range(int(is_late), 2):
        for i in range(x[0], x[1]):
            for j in range(y[0], y[1]):
                for k in range(z[0], z[1]):
                    s, corners = slowness[i, j, k], box(faces, (i, j, k))
                    if s == 0 or ((i, j, k) == cell and not (to_corners or is_first)):
                        continue
                    t = _corner_times(times, lane, (i, j, k))
                    if clipped(home, corners) == home:
                        cost, end = s * distance(point, home), home
                    elif to_corners:
                        cost, end = _to_a_corner(t, s, corners, point, now)
                    else:
                        cost, end = _down_the_gradient(t, s, corners, point, now)
                    if cost < best:
                        best, target, chosen = cost, end, (i, j, k)
        if best - now < _WASTE * slowness[chosen] * distance(point, target):
            break
    return best, target, chosen


@helper
def _down_the_gradient(
    t: Any, s: float, corners: Any, point: Point, now: float
) -> tuple[float, Point]:
    """To the cell's boundary, if the time there is before `now`."""
    low, high = corners
    dx = ((t[0] - t[4]) + (t[1] - t[5]) + (t[2] - t[6]) + (t[3] - t[7])) / (high[0] - low[0])
    dy = ((t[0] - t[2]) + (t[1] - t[3]) + (t[4] - t[6]) + (t[5] - t[7])) / (high[1] - low[1])
    dz = ((t[0] - t[1]) + (t[2] - t[3]) + (t[4] - t[5]) + (t[6] - t[7])) / (high[2] - low[2])
    dx, to_x = _heading(dx, point[0], low[0], high[0])
    dy, to_y = _heading(dy, point[1], low[1], high[1])
    dz, to_z = _heading(dz, point[2], low[2], high[2])
    reach = min(to_x, to_y, to_z) * (1 + 1e-9)  # so that it is clipped onto the face exactly
    if reach == math.inf:
        return reach, point
    end = clipped(moved(point, reach, (dx, dy, dz)), corners)
    then = _time_at(end, t, corners)
    return then + s * distance(point, end) if then < now else math.inf, end


@helper
def _heading(change: float, at: float, low: float, high: float) -> tuple[float, float]:
    """Along one axis, without what would leave the cell at once; and how far it is to a face."""
    room = (high if change > 0 else low) - at
    return (change, room / change) if room and change else (0.0, math.inf)


@helper
def _to_a_corner(t: Any, s: float, corners: Any, point: Point, now: float) -> tuple[float, Point]:
    """The best one that is earlier than `now`, or from between the corners no later."""
    (low, high), best, end = corners, math.inf, point
    is_section = low[1] < 0  # its one cell lies around y = 0
    is_corner = point[0] in (low[0], high[0]) and point[2] in (low[2], high[2])
    is_corner &= is_section or point[1] in (low[1], high[1])
    for n in range(8):
        y = 0.0 if is_section else corners[n >> 1 & 1][1]
        corner = corners[n >> 2][0], y, corners[n & 1][2]
        cost = t[n] + s * distance(point, corner)
        if cost < best and t[n] < now * (1 if is_corner else 1 + 1e-12):
            best, end = cost, corner
    return best, end


@helper
def _touching(faces: Array, at: float, cell: int) -> tuple[int, int]:
    """The range of cells along one axis that hold a point of this one."""
    first = cell - (at == faces[cell] and cell > 0)
    return first, cell + 1 + (at == faces[cell + 1] and cell + 2 < len(faces))


@helper
def _corner_times(times: Array, lane: int, cell: Cell) -> Any:
    """With the last axis changing fastest."""
    i, j, k = cell
    far = min(j + 1, times.shape[1] - 1)
    return (
        times[i, j, k, lane], times[i, j, k + 1, lane],
        times[i, far, k, lane], times[i, far, k + 1, lane],
        times[i + 1, j, k, lane], times[i + 1, j, k + 1, lane],
        times[i + 1, far, k, lane], times[i + 1, far, k + 1, lane],
    )  # fmt: skip


@helper
def _time_at(point: Point, t: Any, corners: Any) -> float:
    """Linear along each axis."""
    low, high = corners
    x = (point[0] - low[0]) / (high[0] - low[0])
    y = (point[1] - low[1]) / (high[1] - low[1])
    z = (point[2] - low[2]) / (high[2] - low[2])
    near = mix(mix(t[0], t[1], z), mix(t[2], t[3], z), y)
    return mix(near, mix(mix(t[4], t[5], z), mix(t[6], t[7], z), y), x)
