"""Rays pressed down onto the ground, where they would cut through the air.

The ground is (knots, first, depths). It is linear between the depths at each knot in x and each
face in y, and knots[first[i]] is face i in x.
"""

from typing import Any

from tomo_kernels.compile import Array, helper
from tomo_kernels.points import Cell, Point, mix, row_of, set_row


@helper
def drape(slowness: Array, faces: Any, ground: Any, given: Any, count: int, draped: Any) -> int:
    """From one chain to another. Return its length, or 0 if it needs more room."""
    (points, cells), (knots, first_knots, _) = given, ground
    at, point = 0, row_of(points, 0)
    for n in range(count - 1):
        cell, end = row_of(cells, n), row_of(points, n + 1)
        low, high = first_knots[cell[0]], first_knots[cell[0] + 1]
        if n + 2 < count:  # a sensor stays where it is
            end = lowered(faces, ground, end, cell)
        for passed in range(1, high - low + 1):
            bend = end
            if passed < high - low:
                x = knots[low + passed if end[0] > point[0] else high - passed]
                if not min(point[0], end[0]) < x < max(point[0], end[0]):
                    continue
                share = (x - point[0]) / (end[0] - point[0])
                above = x, mix(point[1], end[1], share), mix(point[2], end[2], share)
                bend = lowered(faces, ground, above, cell)
                if bend[2] == above[2]:
                    continue
            at, point = _add(slowness, faces[2], draped, at, point, bend, cell), bend
    at = _put(draped, at, point, row_of(cells, count - 1))
    return at if at <= len(draped[0]) else 0


@helper
def lowered(faces: Any, ground: Any, point: Point, near: Cell) -> Point:
    """The point itself, if it is in the ground."""
    (knots, first_knots, depths), ys = ground, faces[1]
    i, x = _interval(knots, point[0], first_knots[near[0]])
    j, y = _interval(ys, point[1], near[1])
    front = mix(depths[i, j], depths[i + 1, j], x)
    depth = min(mix(front, mix(depths[i, j + 1], depths[i + 1, j + 1], x), y), faces[2][-1])
    return point[0], point[1], depth if depth > point[2] + 1e-9 else point[2]


@helper
def _interval(knots: Array, at: float, i: int) -> tuple[int, float]:
    while at > knots[i + 1] and i + 2 < len(knots):
        i += 1
    while at < knots[i] and i:
        i -= 1
    return i, min(max((at - knots[i]) / (knots[i + 1] - knots[i]), 0.0), 1.0)


@helper
def _add(
    slowness: Array, zs: Array, draped: Any, at: int, start: Point, end: Point, cell: Cell
) -> int:
    """A segment in the column of this cell, but perhaps in the cells below it."""
    (i, j, k), point = cell, start
    while start[2] > zs[k + 1] or (k + 2 < len(zs) and not slowness[i, j, k]):
        k += 1
    while end[2] > zs[k + 1] or (end[2] < zs[k] and slowness[i, j, k - 1]):
        is_sinking = end[2] > zs[k + 1]
        at, z = _put(draped, at, point, (i, j, k)), zs[k + is_sinking]
        share = (z - start[2]) / (end[2] - start[2]) if end[2] != start[2] else 0.0
        point = mix(start[0], end[0], share), mix(start[1], end[1], share), z
        k += 2 * is_sinking - 1
    return _put(draped, at, point, (i, j, k))


@helper
def _put(draped: Any, at: int, point: Point, cell: Cell) -> int:
    if at < len(draped[0]):
        set_row(draped[0], at, point)
        set_row(draped[1], at, cell)
    return at + 1
