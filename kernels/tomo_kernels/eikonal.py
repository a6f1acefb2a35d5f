"""First arrivals by fast sweeping (Zhao 2005), with one source in each lane.

Times are at the cells' corners, and each cell has one slowness, so a wave may run along a face at
the speed of its faster side. The distance to the source is factored out: a neighbour's time is
first relieved of what a front around the source curves over one cell. Uniform ground is then
exact, wherever the source lies.

Arrays have three axes. A section has one cell and one corner along the second.
"""

import math
from typing import Any

from tomo_kernels import lanes
from tomo_kernels.compile import Array, helper, kernel
from tomo_kernels.lane_math import least, most, root

SOURCES = 8
UNREACHED = 1e15
_WIDTH = (0,) * SOURCES
_SETTLED = 1e-3  # the share by which a time may still fall
# Every time stays above a neighbour's, so that each ray finds its way down to the source.
_MOST_RELIEF, _LATER = 0.8, 1 + 2.0**-21


@kernel
def sweep(
    times: Array,
    slowness: Array,
    xs: Array,
    ys: Array,
    zs: Array,
    sources: Array,
    turn: int,
    calm: int,
    most_turns: int,
) -> tuple[int, int]:
    """Sweep in one direction after another, until none of them lowers a time.

    Air has no slowness, and sources[axis] holds a coordinate for each lane. `turn` counts the
    sweeps, and `calm` those since the last change. Both come back; `calm` is −1 at the end.
    """
    directions = 8 if times.shape[1] > 1 else 4
    for _ in range(most_turns):
        is_rising = turn % directions >= directions // 2  # down before up, as a wave dives
        way = 1 - 2 * (turn & 1), 1 - (turn & 2), 1 - 2 * is_rising
        calm = 0 if _sweep_once(times, slowness, xs, ys, zs, sources, way) else calm + 1
        turn += 1
        if calm >= directions - 1 and turn >= directions:
            return turn, -1
    return turn, calm


@helper
def _sweep_once(
    times: Array, slowness: Array, xs: Array, ys: Array, zs: Array, sources: Array, way: Any
) -> bool:
    """Each corner in turn takes its time from the cell that lies behind it."""
    (nx, ny, nz), is_3d = times.shape[:3], times.shape[1] > 1
    fall = lanes.zeros(times, _WIDTH)
    for a in range(nx - 1):
        i, cell_x, hx, x, x_before = _advance(xs, a, way[0], lanes.load(sources, 0, _WIDTH))
        for b in range(max(ny - 1, 1)):
            j, cell_y, hy, y, y_before = _advance(ys, b, way[1], lanes.load(sources, 1, _WIDTH))
            if not is_3d:
                j, y = 0, lanes.zeros(times, _WIDTH)
            line, xx, yy = (i * ny + j) * nz, x * x, y * y
            for c in range(nz - 1):
                k, cell_z, hz, z, z_before = _advance(zs, c, way[2], lanes.load(sources, 2, _WIDTH))
                s, at = slowness[cell_x, cell_y, cell_z], line + k
                if not s:
                    continue
                zz = z * z
                wx, wy, wz = 1 / (hx * hx), is_3d / (hy * hy), 1 / (hz * hz)
                front = root(xx + yy + zz + 1e-20), _MOST_RELIEF / math.sqrt(wx + wy + wz), s
                from_x = lanes.load(times, at - way[0] * ny * nz, _WIDTH)
                from_z = lanes.load(times, at - way[2], _WIDTH)
                lowest = least(from_x, from_z)
                tx = from_x - _relief(front, x * hx, x_before * x_before + yy + zz)
                tz = from_z - _relief(front, z * hz, z_before * z_before + xx + yy)
                time = _across(least(tx + s * hx, tz + s * hz), s, tx, wx, tz, wz)
                if is_3d:
                    from_y = lanes.load(times, at - way[1] * nz, _WIDTH)
                    lowest = least(lowest, from_y)
                    ty = from_y - _relief(front, y * hy, y_before * y_before + xx + zz)
                    time = least(time, _across(least(tx + s * hx, ty + s * hy), s, tx, wx, ty, wy))
                    time = least(time, _across(least(tz + s * hz, ty + s * hy), s, tz, wz, ty, wy))
                    time = _through(time, s, (tx, ty, tz), (wx, wy, wz))
                old, time = lanes.load(times, at, _WIDTH), most(time, lowest * _LATER)
                fall = most(fall, old - time * (1 + _SETTLED))
                lanes.store(times, at, least(old, time))
    return max(lanes.to_tuple(fall)) > 0


@helper
def _advance(faces: Array, count: int, way: int, source: Any) -> tuple[int, int, Any, Any, Any]:
    """The corner after so many cells, the cell behind it, and that cell's width.

    Then how far this corner and the one before it lie past the source, in the sweep's direction.
    """
    corner = count + 1 if way > 0 else len(faces) - 2 - count
    width = abs(faces[corner] - faces[corner - way])
    past = (source - faces[corner]) * -way
    return corner, corner - (way > 0), width, past, past - width


@helper
def _relief(front: Any, advance: Any, squared_before: Any) -> Any:
    """By how much a round front reaches the corner before later than its tangent does."""
    distance, limit, slowness = front
    return least(root(squared_before) - distance + advance / distance, limit) * slowness


@helper
def _across(bound: Any, s: Any, a: Any, wa: Any, b: Any, wb: Any) -> Any:
    """The t ≤ bound at which wa (t − a)² + wb (t − b)² = s². A later neighbour has no say."""
    da, db = most(bound - a, 0), most(bound - b, 0)
    pa, pb = da * wa, db * wb
    return _lowered(bound, wa + wb, pa + pb, pa * da + pb * db - s * s)


@helper
def _through(bound: Any, s: Any, t: Any, w: Any) -> Any:
    """Likewise from three neighbours, where `bound` is the best from any two."""
    da, db, dc = most(bound - t[0], 0), most(bound - t[1], 0), most(bound - t[2], 0)
    pa, pb, pc = da * w[0], db * w[1], dc * w[2]
    return _lowered(bound, w[0] + w[1] + w[2], pa + pb + pc, pa * da + pb * db + pc * dc - s * s)


@helper
def _lowered(bound: Any, a: Any, b: Any, c: Any) -> Any:
    """Less the smaller root of a e² − 2 b e + c."""
    return bound - most(b - root(most(b * b - c * a, 0)), 0) * (1 / a)
