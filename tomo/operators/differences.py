"""Differences between neighbouring cells along one axis of a grid."""

import math
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from tomo import _checks, _threads
from tomo._checks import Array
from tomo.geometry.grid import Grid
from tomo.geometry.sphere import SphereGrid
from tomo.operators.algebra import ScaledRows
from tomo.operators.sphere_differences import Wrapped, shares, unrolled
from tomo.projection.linear_map import LinearMap
from tomo_kernels import stencil


class Differences(LinearMap):
    """weight × the first or second derivative, from the positions of the cell centres."""

    def __init__(
        self, grid: Grid, axis: int, order: int, weight: float, dtype: np.dtype[Any]
    ) -> None:
        centers, cells = grid.centers[axis], grid.shape[axis]
        with np.errstate(over="ignore"):
            slope = weight / np.diff(centers)
            if order == 1:
                bands = np.array([-slope, slope])
            else:
                before, after = slope[:-1], slope[1:]
                bands = (
                    np.array([before, -before - after, after]) * 2 / (centers[2:] - centers[:-2])
                )
        self._bands = _checks.finite_array("smooth over the cell size", bands, dtype)
        self._transposed = np.zeros((order + 1, cells), dtype)
        for j, band in enumerate(self._bands):
            self._transposed[order - j, j : j + len(band)] = band
        self._order, self._inner = order, math.prod(grid.shape[axis + 1 :])
        self.shape, self.dtype = (grid.size // cells * (cells - order), grid.size), dtype

    def forward(self, x: Array, out: Array) -> None:
        self._apply(self._bands, 0, x, out, clear=True)

    def adjoint(self, y: Array, out: Array) -> None:
        self._apply(self._transposed, -self._order, y, out, clear=True)

    def add_adjoint(self, y: Array, out: Array) -> None:
        self._apply(self._transposed, -self._order, y, out, clear=False)

    def squares_adjoint(self, y: Array) -> Array:
        out = np.empty((self.shape[1], y.shape[1]), self.dtype)
        self._apply(self._transposed**2, -self._order, y, out, clear=True)
        return out

    def entries(self) -> Any:
        rows, cells = self._bands.shape[1], self._transposed.shape[1]
        line = sparse.diags_array(self._bands, offsets=range(self._order + 1), shape=(rows, cells))
        outer, inner = (
            sparse.eye_array(n, dtype=self.dtype)
            for n in (self.shape[1] // (cells * self._inner), self._inner)
        )
        return sparse.kron(outer, sparse.kron(line, inner, format="csr"), format="csr")

    def _apply(self, bands: Array, shift: int, block: Array, out: Array, *, clear: bool) -> None:
        source, target = block.reshape(-1), out.reshape(-1)
        inner = self._inner * block.shape[1]

        def apply(span: _threads.Span) -> None:
            if clear:
                target[span[0] * inner : span[1] * inner] = 0
            stencil.add_banded(bands, shift, inner, *span, source, target)

        _threads.run(
            apply, _threads.split_evenly(out.size // inner, _threads.threads_for(out.size))
        )


def roughness(
    grid: Grid, weights: Array, order: int, dtype: np.dtype[Any], *, by_volume: bool = False
) -> list[LinearMap]:
    """The differences along each axis that has a weight and enough cells.

    With `by_volume`, each one's square counts as much as the space that it stands for, relative to
    the mean cell. On a sphere it always does.
    """
    return [
        _along(grid, axis, order, weight, dtype, by_volume=by_volume)
        for axis, weight in enumerate(weights)
        if weight and grid.shape[axis] > order
    ]


def _along(
    grid: Grid, axis: int, order: int, weight: float, dtype: np.dtype[Any], *, by_volume: bool
) -> LinearMap:
    part: LinearMap
    if isinstance(grid, SphereGrid):
        part = Differences(unrolled(grid, axis, order), axis, order, weight, dtype)
        part = Wrapped(part, grid.size) if grid.wraps(axis) else part
        sides = [shares(grid, k, order)[k != axis] for k in range(2)]
    else:
        part = Differences(grid, axis, order, weight, dtype)
        if not by_volume:
            return part
        sides, centers = relative_widths(grid), grid.centers[axis]
        mean = np.ptp(grid.edges[axis]) / grid.shape[axis]
        sides[axis] = (centers[order:] - centers[:-order]) / order / mean
    return ScaledRows(np.sqrt(volumes_of(sides)).astype(dtype), part)


def sphere_line(grid: SphereGrid, axis: int, order: int) -> tuple[Array, Array]:
    """One axis's part in `roughness`: its rows, and its factors on the other axis's squares."""
    own, other = shares(grid, axis, order)
    if grid.shape[axis] <= order:
        return np.empty((0, len(other))), other
    line = Grid.from_edges(unrolled(grid, axis, order).edges[axis])
    part = Wrapped(Differences(line, 0, order, 1, np.dtype(float)), len(other))
    return np.sqrt(own)[:, None] * part.entries().toarray(), other


def relative_widths(grid: Grid) -> list[Array]:
    """Along each axis, the cells' widths over their mean."""
    return [widths / widths.mean() for widths in grid.sides()]


def volumes_of(sides: list[Array]) -> Array:
    return reduce(np.multiply.outer, sides).reshape(-1)
