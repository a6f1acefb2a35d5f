"""Paths as *chains* (points, cells), in which each point has the cell that leads to the next."""

from typing import Any

from tomo_kernels.compile import Array, helper
from tomo_kernels.points import Cell, Point, box, distance, moved, row_of, set_row, step

_ON_A_FACE = 1e-7  # cells


@helper
def cut(slowness: Array, faces: Any, line: Array, cell: Cell, chain: Any, room: int) -> int:
    """Make a chain of a polyline that starts in `cell`. Return its length.

    It is straight within each cell, and along a face it takes the faster side. The length is 0
    if it needs more room.
    """
    (points, cells), point, count = chain, row_of(line, 0), 1
    set_row(points, 0, point)
    for n in range(1, len(line)):
        target = _snapped(row_of(line, n), box(faces, cell))
        while distance(point, target) > 0:
            way = step(point, target)
            entered = _entered(slowness, faces, point, way, cell)
            low, high = corners = box(faces, entered)
            reach = min(
                _reach(point[0], way[0], low[0], high[0]),
                _reach(point[1], way[1], low[1], high[1]),
                _reach(point[2], way[2], low[2], high[2]),
            )
            point = _snapped(moved(point, reach, way) if reach < 1 else target, corners)
            target = _snapped(target, corners)
            if count == 1 or entered != cell:
                if count == room:
                    return 0
                set_row(cells, count - 1, entered)
                count, cell = count + 1, entered
            set_row(points, count - 1, point)
    set_row(cells, count - 1, cell)
    return count


@helper
def _entered(slowness: Array, faces: Any, point: Point, way: Point, cell: Cell) -> Cell:
    x = _ahead(faces[0], point[0], way[0], cell[0])
    y = _ahead(faces[1], point[1], way[1], cell[1])
    z = _ahead(faces[2], point[2], way[2], cell[2])
    best = x[0], y[0], z[0]
    if best != (x[1], y[1], z[1]):
        for n in range(1, 8):
            other = x[n >> 2], y[n >> 1 & 1], z[n & 1]
            if (
                0 < slowness[other] < (slowness[best] or 2)
            ):  # the air has none, the ground at most 1
                best = other
    return best


@helper
def _ahead(faces: Array, at: float, way: float, cell: int) -> tuple[int, int]:
    """The cell along one axis, twice. Along a face the second is the one across it."""
    side = int(at == faces[cell + 1] and cell + 2 < len(faces)) - (at == faces[cell] and cell > 0)
    return cell + side * (side * way > 0), cell + side * (side * way >= 0)


@helper
def _reach(at: float, way: float, low: float, high: float) -> float:
    return ((high if way > 0 else low) - at) / way if way else 1.0


@helper
def _snapped(point: Point, corners: tuple[Point, Point]) -> Point:
    low, high = corners
    return (
        _snap(point[0], low[0], high[0]),
        _snap(point[1], low[1], high[1]),
        _snap(point[2], low[2], high[2]),
    )


@helper
def _snap(at: float, low: float, high: float) -> float:
    return low if abs(at - low) < _ON_A_FACE else high if abs(at - high) < _ON_A_FACE else at
