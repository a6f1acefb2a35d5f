"""Bases of a grid's models that are products of one basis for each axis."""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from tomo._blas import serial_blas
from tomo._checks import Array, Shape
from tomo.geometry.grid import Grid
from tomo.geometry.sphere import SphereGrid
from tomo.operators.differences import relative_widths, roughness, sphere_line
from tomo.operators.preconditioners.cosines import cosine_transform, cosines
from tomo.operators.sphere_differences import unrolled

# The longest axis that gets modes of its own, where cosines would not diagonalize the smoothing.
_LONGEST_UNEVEN = 1024
_LONGEST_ON_A_SPHERE = 2048  # where cosines are a poorer stand-in


class AxisModes(NamedTuple):
    """The modes along one axis, the smoothest first."""

    gains: Array  # squared, of the differences at a weight of 1
    vectors: Array | None = None  # in columns; None for cosines
    widths: Array | None = None  # under which the vectors are orthonormal, unless they are all 1
    is_exact: bool = True  # whether they are the differences' own singular vectors

    def first(self, count: int) -> Array:
        return cosines(len(self.gains), count) if self.vectors is None else self.vectors[:, :count]


def cosine_axis(cells: int, width: float = 1.0, order: int = 1) -> AxisModes:
    return AxisModes((2 * np.sin(np.arange(cells) * np.pi / (2 * cells)) / width) ** (2 * order))


def _smoothing_axis(line: Grid, order: int, *, by_volume: bool) -> AxisModes:
    (cells,) = line.shape
    is_exact = order == 1 and not np.isnan(line.spacing[0])
    if is_exact or cells > _LONGEST_UNEVEN:
        return cosine_axis(cells, np.ptp(line.edges[0]) / cells, order)._replace(is_exact=is_exact)
    parts = roughness(line, np.ones(1), order, np.dtype(float), by_volume=by_volume)
    rows = parts[0].entries().toarray() if parts else np.empty((0, cells))
    widths = relative_widths(line)[0] if by_volume else None
    return _singular_modes(rows, widths, line, min(order, cells))


def _sphere_axis(grid: SphereGrid, axis: int, order: int) -> AxisModes:
    cells, line = grid.shape[axis], Grid.from_edges(unrolled(grid, axis, 0).edges[axis])
    if axis == 0 and not grid.wraps(0):
        return _smoothing_axis(line, order, by_volume=True)
    if cells > _LONGEST_ON_A_SPHERE:
        return cosine_axis(cells, grid.sides()[axis].mean(), order)._replace(is_exact=False)
    free = 1 if grid.wraps(axis) else order
    return _singular_modes(*sphere_line(grid, axis, order), line, free if cells > order else cells)


def _singular_modes(rows: Array, widths: Array | None, line: Grid, free: int) -> AxisModes:
    """Of differences that do not see the first `free` powers of the position."""
    (cells,), (centers,) = line.shape, line.centers
    roots = np.ones(cells) if widths is None else np.sqrt(widths)
    lines = np.vander((centers - centers.mean()) / np.ptp(line.edges[0]), free, increasing=True)
    gains, vectors = np.zeros(cells), np.empty((cells, cells))
    vectors[:, :free] = np.linalg.qr(roots[:, None] * lines)[0]
    if seen := cells - free:
        _, values, right = np.linalg.svd(rows / roots, full_matrices=False)
        gains[free:], vectors[:, free:] = values[:seen][::-1] ** 2, right[:seen][::-1].T
    # Every rank, and a resumed run, must have the same signs.
    vectors *= np.copysign(1, np.random.default_rng(0).standard_normal(cells) @ vectors)
    return AxisModes(gains, vectors / roots[:, None], widths)


class GridBasis:
    """W, with a mode in each column. Its methods take blocks, and keep their precision."""

    def __init__(self, axes: Sequence[AxisModes]) -> None:
        self.axes, self.shape = axes, tuple(len(axis.gains) for axis in axes)
        self.size = math.prod(self.shape)

    @classmethod
    def of_cosines(cls, shape: Shape) -> "GridBasis":
        return cls([cosine_axis(cells) for cells in shape])

    @classmethod
    def of_smoothing(cls, grid: Grid, order: int, *, by_volume: bool) -> "GridBasis":
        """Its eigenvectors, which for first differences on even cells are cosines."""
        if isinstance(grid, SphereGrid):
            return cls([_sphere_axis(grid, axis, order) for axis in range(2)])

        @cache
        def along(faces: tuple[float, ...]) -> AxisModes:
            return _smoothing_axis(Grid.from_edges(faces), order, by_volume=by_volume)

        return cls([along(tuple(faces)) for faces in grid.edges])

    def gains(self, weights: Array) -> Array:
        """For each mode, the squared size of its differences, with a weight for each axis."""
        by_axis = (w**2 * axis.gains for w, axis in zip(weights, self.axes, strict=True))
        return reduce(np.add.outer, by_axis).reshape(-1)

    def synthesize(self, amounts: Array, *, overwrite: bool = False) -> Array:
        """W · amounts"""
        return self._transform(amounts, back=True, overwrite=overwrite)

    def analyse(self, block: Array, *, overwrite: bool = False) -> Array:
        """Wᵀ · block"""
        return self._transform(block, back=False, overwrite=overwrite)

    def amounts_of(self, block: Array) -> Array:
        """W⁻¹ · block"""
        return self.analyse(block * self.volumes()[:, None].astype(block.dtype))

    def volumes(self) -> Array:
        """The weights on the cells under which the modes are orthonormal."""
        widths = (np.ones(len(a.gains)) if a.widths is None else a.widths for a in self.axes)
        return reduce(np.multiply.outer, widths).reshape(-1)

    def _transform(self, block: Array, *, back: bool, overwrite: bool) -> Array:
        values = block.reshape(*self.shape, -1)
        even = [k for k, axis in enumerate(self.axes) if axis.vectors is None]
        values = cosine_transform(values, even, back=back, overwrite=overwrite)
        for k, (_, vectors, *_) in enumerate(self.axes):
            if vectors is not None:
                with serial_blas():
                    matrix = vectors.astype(block.dtype, copy=False)
                    values = along_axis(matrix if back else matrix.T, values, k)
        return values.reshape(block.shape)


def along_axis(matrix: Array, values: Array, axis: int) -> Array:
    """The matrix times each line of values along that axis."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    lines = values.reshape(math.prod(before), -1, math.prod(after))
    product = lines[..., 0] @ matrix.T if lines.shape[2] == 1 else matrix @ lines
    return product.reshape(*before, -1, *after)
