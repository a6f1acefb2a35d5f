"""The lengths of great-circle arcs in the cells between meridians and parallels.

An arc runs east, so it meets the meridians in order. It has one or two *legs*, on each of which its
latitude only rises or only falls. Which lines it crosses is decided in degrees, and where it does
by closed forms for the angle from its start, so the pieces always add up to the whole.

A *ruler* has three rows: the lines of one axis in degrees, their sines and their cosines. The
meridians' ends with the first one again, 360° on. Before that lies the gap of a regional grid.
"""

import math
from typing import Any

import numpy as np

from tomo_kernels.compile import Array, helper, kernel

#: Degrees that differ by less do so by rounding alone.
BLUR = 1e-12
_SLIVER = 1e-14  # radians: all that rounding leaves in a cell whose corner an arc touches

ARC = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("west", "span"),  # the longitude at the start, and what it gains: 0 to 180
            *("first", "turn", "last"),  # the latitudes at the ends of the legs
            *("turn_angle", "angle"),  # at the ends of the legs, in radians
            *("east", "north"),  # the unit vector along it at the start
        )
    ]
)


@helper
def _place(lines: Array, at: float) -> int:
    """The number of the last line that is not beyond `at`, or −1."""
    low, high = -1, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        if lines[middle] <= at:
            low = middle
        else:
            high = middle
    return low


@helper
def _own(meridians: Array, lon: float) -> float:
    return lon - 360 * math.floor((lon - meridians[0] + 2 * BLUR) / 360)


@helper
def _columns(meridians: Array, lon: float) -> tuple[int, int]:
    """Those just east and just west of an own longitude. They differ if it is on a meridian."""
    last = len(meridians) - 2
    east, west = _place(meridians, lon + BLUR), _place(meridians, lon - BLUR)
    return min(max(east, 0), last), west if west >= 0 else last


@helper
def _bands(parallels: Array, start: float, stop: float) -> tuple[int, int, int]:
    """Of a leg: its first and last band, and the one beside the first if it is on a parallel."""
    if abs(stop - start) <= BLUR:
        band = _place(parallels, start + BLUR)
        return band, band, _place(parallels, start - BLUR)
    nudge = math.copysign(min(BLUR, abs(stop - start) / 2), stop - start)
    band = _place(parallels, start + nudge)
    return band, _place(parallels, stop - nudge), band


@kernel
def bound_entries(arcs: Array, meridians: Array, parallels: Array, counts: Array) -> None:
    """At least the number of each arc's entries."""
    lons, lats = meridians[0], parallels[0]
    for ray in range(len(arcs)):
        arc, count = arcs[ray], 0
        start = _own(lons, arc.west)
        if 0 < arc.span < 180:
            stop = start + arc.span
            count = _place(lons, stop) - _place(lons, start) + max(_place(lons, stop - 360), 0)
        sharers = 1 if 0 < arc.span < 180 else 2
        for leg in range(2 if arc.turn_angle < arc.angle else 1):
            ends = (arc.turn, arc.last) if leg else (arc.first, arc.turn)
            band, last, beside = _bands(lats, *ends)
            count += abs(last - band) + 1
            sharers *= 1 if beside == band else 2
        counts[ray] = sharers * (count + 1)


@helper
def _to_meridian(arc: Any, frame: Any, meridians: Array, line: int) -> float:
    sin_lat, cos_lat, sin_lon, cos_lon, _ = frame
    sin = meridians[1, line] * cos_lon - meridians[2, line] * sin_lon
    cos = meridians[2, line] * cos_lon + meridians[1, line] * sin_lon
    return math.atan2(cos_lat * sin, arc.east * cos + arc.north * sin_lat * sin)


@helper
def _to_parallel(arc: Any, frame: Any, parallels: Array, line: int, step: int) -> float:
    """The height above the equator is a cosine of the angle from the northern apex."""
    sin_lat, cos_lat, _, _, apex = frame
    sin, cos = parallels[1, line], parallels[2, line]
    ours, theirs = sin_lat * cos, cos_lat * sin
    square = (arc.north * cos_lat) ** 2 + (ours - theirs) * (ours + theirs)
    angle = apex - step * math.atan2(math.sqrt(max(square, 0.0)), sin)
    if angle < -math.pi / 2:
        return angle + 2 * math.pi
    return angle - 2 * math.pi if angle > 1.5 * math.pi else angle


@helper
def _add(cell: int, length: float, cells: Array, lengths: Array, since: int, at: int) -> int:
    """To the cell's entry if it has one from `since` on, or else as a new one."""
    for entry in range(since, at):
        if cells[entry] == cell:
            lengths[entry] += length
            return at
    cells[at], lengths[at] = cell, length
    return at + 1


@helper
def _row(
    arc: Any, grid: Any, numbering: Array, cells: Array, lengths: Array, row_start: int
) -> int:
    meridians, parallels, columns, radius = grid
    lons, lats = meridians[0], parallels[0]
    bands, lon, lat = len(lats) - 1, _own(lons, arc.west), math.radians(arc.first)
    sin_lat, cos_lat = math.sin(lat), math.cos(lat)
    apex = math.atan2(arc.north * cos_lat, sin_lat)
    frame = sin_lat, cos_lat, math.sin(math.radians(lon)), math.cos(math.radians(lon)), apex
    is_meridional, end = not 0 < arc.span < 180, lon + arc.span - BLUR
    column, twin = _columns(lons, lon)
    first_column, at, column_start, now = column, row_start, row_start, 0.0
    next_meridian = math.inf
    if not is_meridional:
        twin = column
        if lons[column + 1] < end:
            next_meridian = _to_meridian(arc, frame, meridians, column + 1)

    for leg in range(2 if arc.turn_angle < arc.angle else 1):
        stop = arc.angle if leg else arc.turn_angle
        band, last, beside = _bands(
            lats, arc.turn if leg else arc.first, arc.last if leg else arc.turn
        )
        step = 1 if last > band else -1
        if leg and is_meridional:  # beyond the pole
            column, twin = _columns(lons, _own(lons, lon + 180))
        # Only after a turn, or once around the globe, can an arc come back to a cell.
        may_return, next_parallel = leg > 0, -1.0
        while True:
            if next_parallel == -1:
                next_parallel = math.inf
                if band != last:
                    next_parallel = _to_parallel(arc, frame, parallels, band + (step > 0), step)
            until = min(next_meridian, next_parallel, stop)
            if until - now > _SLIVER:
                length, now = radius * (until - now), until
                since = column_start if may_return else len(cells)
                if twin == column and beside == band:
                    if column < columns and 0 <= band < bands:
                        cell = numbering[1, column] + numbering[2, band]
                        at = _add(cell, length, cells, lengths, since, at)
                else:  # on a line, shared by those of the cells beside it that there are
                    across = (column < columns) + (twin < columns)
                    along = (0 <= band < bands) + (0 <= beside < bands)
                    before = min(since, at)
                    for i in column, twin:
                        for j in band, beside:
                            if i < columns and 0 <= j < bands:
                                cell, share = numbering[1, i] + numbering[2, j], across * along
                                at = _add(cell, length / share, cells, lengths, before, at)
            if until == stop:
                break
            if until == next_parallel:
                band, beside, next_parallel = band + step, band + step, -1.0
                continue
            column += 1
            if column == len(lons) - 1:
                column, end = 0, end - 360
            twin, next_meridian, may_return = column, math.inf, column == first_column
            column_start = row_start if may_return else at
            if lons[column + 1] < end:
                next_meridian = _to_meridian(arc, frame, meridians, column + 1)
    return at


@kernel
def trace(
    arcs: Array,
    grid: tuple[Array, Array, int, float],
    numbering: Array,
    offsets: Array,
    cells: Array,
    lengths: Array,
) -> None:
    """Write CSR rows, in which no cell comes twice. There must be room for `bound_entries`.

    `grid` holds the two rulers, the number of columns of cells, and the radius.
    """
    offsets[0] = 0
    for ray in range(len(arcs)):
        offsets[ray + 1] = _row(arcs[ray], grid, numbering, cells, lengths, offsets[ray])


@kernel
def sweep(
    offsets: Array,
    cells: Array,
    lengths: Array,
    image: Array,
    data: Array,
    roots: Array,
    sums: Array,
) -> None:
    """For traced rows A: sums += Aᵀ(data + roots²·(A image)), and data = A image.

    An empty `image` or `sums` leaves out that product.
    """
    for row in range(len(offsets) - 1):
        for lane in range(data.shape[1]):
            datum = np.float64(data[row, lane])
            if len(image):
                total = 0.0
                for entry in range(offsets[row], offsets[row + 1]):
                    total += lengths[entry] * image[cells[entry], lane]
                data[row, lane] = total
                if len(sums):
                    datum += roots[row, lane] * (roots[row, lane] * total)
            if len(sums):
                for entry in range(offsets[row], offsets[row + 1]):
                    sums[cells[entry], lane] += lengths[entry] * datum
