"""The slowness between cell centres, and each cell's share of a ray.

Slowness is linear from a centre to its neighbour's, since rays through a staircase would jump from
one step to the next as the model changes. An interface stays sharp: that is a step much larger than
those on either side of it. blend[axis, i, j, k] is how fast the next cell along that axis gains
weight with distance: 1 / (the way to its centre) in smooth ground, and 0 at an interface.
"""

import math
from typing import Any

from tomo_kernels.compile import Array, helper, kernel
from tomo_kernels.points import Cell, along, distance, row_of

# The part of a step in log slowness that those beside it leave unexplained.
_SMOOTH, _SHARP = 0.2, 0.4


@kernel
def find_blend(logarithms: Array, faces: Array, blend: Array) -> None:
    """Along the middle axis of both arrays. The air's logarithm is NaN."""
    before, count, after = logarithms.shape
    for i in range(before):
        for j in range(count - 1):
            rate, low, high = 2 / (faces[j + 2] - faces[j]), max(j - 1, 0), min(j + 2, count - 1)
            for k in range(after):
                own, next_ = logarithms[i, j, k], logarithms[i, j + 1, k]
                sign, beside = math.copysign(1, next_ - own), 0.0
                for other in (own - logarithms[i, low, k], logarithms[i, high, k] - next_):
                    beside = sign * other if sign * other > beside else beside
                share = (_SHARP - abs(next_ - own) + 2 * beside) / (_SHARP - _SMOOTH)
                blend[i, j, k] = rate * min(share, 1.0) if share > 0 else 0.0


@helper
def is_interface(blend: Array, faces: Array, cell: Cell, axis: int, side: int) -> bool:
    """Whether the slowness jumps at the low (−1) or high (1) face, which is not the grid's edge."""
    low = along(cell, axis, min(side, 0))
    return blend[(axis, *low)] * (faces[low[axis] + 2] - faces[low[axis]]) < 2 - 1e-5


@helper
def rates(blend: Array, cell: Cell, axis: int) -> tuple[float, float]:
    """Towards the cell before and the cell after."""
    return blend[(axis, *along(cell, axis, -1))] if cell[axis] else 0.0, blend[(axis, *cell)] + 0.0


@helper
def offsets(faces: Array, cell: int, start: float, end: float) -> tuple[float, float, float]:
    """A segment's mean reach before the centre and after it, and the share of it that is after."""
    center = (faces[cell] + faces[cell + 1]) / 2
    low, high = min(start, end) - center, max(start, end) - center
    after = 1.0 if low > 0 else 0.0 if high < 0 else high / (high - low) if high > low else 0.5
    return -(low + min(high, 0)) * (1 - after) / 2, (high + max(low, 0)) * after / 2, after


@kernel
def fill_rows(blend: Array, faces: Any, chains: Any, rows: Any, places: Array) -> None:
    """Rows (cells, lengths, ends) with room for 7 entries a point. `places` is for each cell."""
    (points, cells, ends), (_, ny, nz) = chains, blend.shape[1:]
    start = first = at = 0
    for ray in range(len(ends)):
        for n in range(start, ends[ray] - 1):
            cell, length = row_of(cells, n), distance(row_of(points, n), row_of(points, n + 1))
            own = (cell[0] * ny + cell[1]) * nz + cell[2]
            x = _shares(blend, faces, points, n, cell, 0)
            y = _shares(blend, faces, points, n, cell, 1)
            z = _shares(blend, faces, points, n, cell, 2)
            given = x[0] + x[1] + y[0] + y[1] + z[0] + z[1]  # above 1 only near a corner in 3-D
            shares = (max(1 - given, 0.0), *x, *y, *z)
            steps = 0, -ny * nz, ny * nz, -nz, nz, -1, 1
            for m in range(7):
                if shares[m] * length > 0:
                    column = own + steps[m]
                    if not (first <= places[column] < at and rows[0][places[column]] == column):
                        places[column], rows[0][at], rows[1][at], at = at, column, 0.0, at + 1
                    rows[1][places[column]] += shares[m] * length / max(given, 1.0)
        start, first, rows[2][ray] = ends[ray], at, at


@helper
def _shares(blend: Array, faces: Any, points: Array, n: int, cell: Cell, axis: int) -> Any:
    before, after, _ = offsets(faces[axis], cell[axis], points[n, axis], points[n + 1, axis])
    rate = rates(blend, cell, axis)
    return before * rate[0], after * rate[1]
