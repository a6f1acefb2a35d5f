"""Derivatives to the east and to the north on a `SphereGrid`, weighted by area.

Each is a difference along one axis, times a factor that depends only on the place along the other.
So products of one mode for each axis diagonalize the smoothing, as they do on a flat grid.
"""

from typing import Any

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo.geometry.grid import Grid
from tomo.geometry.sphere import SphereGrid
from tomo.projection.linear_map import LinearMap


def unrolled(grid: SphereGrid, axis: int, order: int) -> Grid:
    """A flat grid with the same distances along that axis, on the sphere's mean parallel.

    Around a whole globe its first columns come again after the last, as `Wrapped` supplies them.
    """
    lon, lat = grid.sides()[0], grid.radius * np.radians(grid.edges[1])
    if grid.wraps(axis):
        lon = np.append(lon, lon[:order])
    return Grid.from_edges(np.append(0, np.cumsum(lon)), lat)


def shares(grid: SphereGrid, axis: int, order: int) -> tuple[Array, Array]:
    """Along one axis, the factors on squared differences: on its own, and on the other axis's.

    They make up the area that a difference stands for, relative to the mean cell's, and they
    turn distances on the mean parallel into those on each one.
    """
    sides, flat = grid.sides()[axis], unrolled(grid, axis, order)
    centers = flat.centers[axis]
    own, other = (centers[order:] - centers[:-order]) / order / sides.mean(), sides / sides.mean()
    if axis == 0:
        return own, other
    parallels = grid.parallels(grid.centers[1])
    between = grid.parallels(grid.edges[1][1:-1]) if order == 1 else parallels[1:-1]
    return own * between, other / parallels ** (2 * order)


class Wrapped(LinearMap):
    """A map that takes the model followed by its own first cells again."""

    def __init__(self, inner: LinearMap, cells: int) -> None:
        self._inner, self._again = inner, inner.shape[1] - cells
        self.shape, self.dtype = (inner.shape[0], cells), inner.dtype

    def forward(self, x: Array, out: Array) -> None:
        self._inner.forward(np.concatenate([x, x[: self._again]]), out)

    def adjoint(self, y: Array, out: Array) -> None:
        out[:] = self._folded(self._inner.transpose_times(y))

    def squares_adjoint(self, y: Array) -> Array:
        return self._folded(self._inner.squares_adjoint(y))

    def entries(self) -> Any:
        rows = self._inner.entries()
        wrapped = sparse.csr_array(
            (rows.data, rows.indices % self.shape[1], rows.indptr), self.shape
        )
        return wrapped.sorted_indices()

    def _folded(self, longer: Array) -> Array:
        longer[: self._again] += longer[self.shape[1] :]
        return longer[: self.shape[1]]
