"""Points and cells as triples, which stay in registers."""

import math
from typing import Any

from tomo_kernels.compile import Array, helper

Point = tuple[float, float, float]
Cell = tuple[int, int, int]


@helper
def row_of(array: Array, row: int) -> Any:
    return array[row, 0], array[row, 1], array[row, 2]


@helper
def set_row(array: Array, row: int, values: Any) -> None:
    array[row, 0], array[row, 1], array[row, 2] = values


@helper
def step(start: Any, end: Any) -> Any:
    return end[0] - start[0], end[1] - start[1], end[2] - start[2]


@helper
def moved(point: Any, factor: Any, direction: Any) -> Any:
    x, y, z = direction
    return point[0] + factor * x, point[1] + factor * y, point[2] + factor * z


@helper
def scaled(factor: float, direction: Point) -> Point:
    return factor * direction[0], factor * direction[1], factor * direction[2]


@helper
def dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def distance(a: Point, b: Point) -> float:
    between = step(a, b)
    return math.sqrt(dot(between, between))


@helper
def mix(a: float, b: float, share: float) -> float:
    """Exact at both ends."""
    return a * (1 - share) + b * share


@helper
def box(faces: Any, cell: Cell) -> tuple[Point, Point]:
    """Its low and its high corner."""
    (xs, ys, zs), (i, j, k) = faces, cell
    return (xs[i], ys[j], zs[k]), (xs[i + 1], ys[j + 1], zs[k + 1])


@helper
def clipped(point: Point, corners: tuple[Point, Point]) -> Point:
    low, high = corners
    return (
        min(max(point[0], low[0]), high[0]),
        min(max(point[1], low[1]), high[1]),
        min(max(point[2], low[2]), high[2]),
    )


@helper
def along(cell: Cell, axis: int, count: int) -> Cell:
    """The cell so many further along an axis."""
    i, j, k = cell
    return i + count * (axis == 0), j + count * (axis == 1), k + count * (axis == 2)
