"""A parallel beam with rows, as one 2-D scan through each of several slices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tomo._checks import Array
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays, RaySet
from tomo.geometry.scans import ParallelBeam
from tomo.operators.algebra import Product
from tomo.operators.base import LinearMap
from tomo.operators.jacobian import jacobian


@dataclass(frozen=True)
class Layers:
    """One layer's grid and rays. `heights` takes slices to layers, unless they are the same."""

    grid: Grid
    rays: RaySet
    count: int = 1
    stride: int = 0  # how many data of one layer come in a row
    heights: Any = None

    def through(self, by_layer: LinearMap) -> LinearMap:
        """The map from slices, given that from layers."""
        if self.heights is None:
            return by_layer
        return _Mixed(by_layer, _Mixer(self.heights, self.grid.size, by_layer.dtype))


def as_layers(grid: Grid, rays: RaySet) -> Layers:
    if not isinstance(rays, ParallelBeam) or rays.rows is None:
        return Layers(grid, rays)
    # A row may lie in a slice, on the face of two or in none. The tracer says which.
    side = Grid.from_edges(grid.edges[0], [0, grid.edges[0][1] - grid.edges[0][0]])
    levels = (np.arange(rays.rows) - (rays.rows - 1) / 2) * rays.pitch
    ends = np.stack(np.broadcast_arrays(levels, side.edges[1][:, None]), axis=-1)
    inside = side.contains(ends[0])
    if not inside.any():
        return Layers(grid, rays)
    heights = jacobian(side, Rays(*ends[:, inside])).tocoo()
    heights.data /= side.edges[1][1]
    heights.resize(rays.rows, grid.shape[0])
    heights.row = np.flatnonzero(inside)[heights.row]
    same = rays.rows == grid.shape[0] == heights.nnz and (heights.row == heights.col).all()
    flat = ParallelBeam(radians=rays.radians, bins=rays.bins, pitch=rays.pitch, center=rays.center)
    plane = Grid.from_edges(*grid.edges[1:])
    return Layers(plane, flat, rays.rows, rays.bins, None if same else heights.tocsr())


class _Mixed(Product):
    def squares_adjoint(self, y: Array) -> Array:
        # Each entry is one product and no sum, since a ray is in one layer.
        return self._right.squares_adjoint(self._left.squares_adjoint(y))


class _Mixer(LinearMap):
    def __init__(self, heights: Any, cells: int, dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = (heights.shape[0] * cells, heights.shape[1] * cells), dtype
        self._heights = heights.astype(dtype)

    def forward(self, x: Array, out: Array) -> None:
        out[:] = _mix(self._heights, x)

    def adjoint(self, y: Array, out: Array) -> None:
        out[:] = _mix(self._heights.T, y)

    def squares_adjoint(self, y: Array) -> Array:
        return _mix(self._heights.T.power(2), y)


def _mix(heights: Any, block: Array) -> Array:
    return (heights @ block.reshape(heights.shape[1], -1)).reshape(-1, block.shape[1])
