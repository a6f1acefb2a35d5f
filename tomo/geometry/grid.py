"""Rectilinear grids of cells."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array, Shape
from tomo._errors import InputError


class Grid:
    """Cells in one to three dimensions. Coordinate k of a point belongs to axis k of the model.

    `spacing` and `origin` are one number or one for each axis. `origin` is the low corner;
    None centres the grid on 0.
    """

    __slots__ = ("_edges",)
    _edges: tuple[Array, ...]

    def __init__(
        self, shape: int | Sequence[int], spacing: ArrayLike = 1.0, origin: ArrayLike | None = None
    ) -> None:
        given = np.atleast_1d(np.asarray(shape, dtype=object))
        counts = [_checks.integer(f"shape[{axis}]", count) for axis, count in enumerate(given)]
        widths = _checks.per_axis("spacing", spacing, len(counts), "positive")
        if origin is None:
            edges = [(np.arange(n + 1) - n / 2) * h for n, h in zip(counts, widths, strict=True)]
        else:
            corner = _checks.per_axis("origin", origin, len(counts))
            edges = [
                low + np.arange(n + 1) * h for low, n, h in zip(corner, counts, widths, strict=True)
            ]
        self._edges = _checked_edges(edges)

    @classmethod
    def from_edges(cls, *edges: ArrayLike) -> Self:
        """A grid of uneven cells, from the increasing positions of the faces on each axis."""
        grid = cls.__new__(cls)
        grid._edges = _checked_edges(edges)
        return grid

    @property
    def edges(self) -> tuple[Array, ...]:
        """The positions of the faces, one array for each axis."""
        return self._edges

    @property
    def centers(self) -> tuple[Array, ...]:
        """The positions of the cell centres, one array for each axis."""
        return tuple((faces[:-1] + faces[1:]) / 2 for faces in self._edges)

    @property
    def shape(self) -> Shape:
        return tuple(len(faces) - 1 for faces in self._edges)

    @property
    def ndim(self) -> int:
        return len(self._edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def contains(self, points: ArrayLike) -> Array:
        """For points of shape (n, ndim), whether each is in the grid or, to rounding, on it."""
        array = as_points("points", points)
        if array.shape[1] != self.ndim:
            raise InputError(f"points must have shape (n, {self.ndim}), but have {array.shape}")
        low, high = np.array([faces[[0, -1]] for faces in self._edges]).T
        blur = 4 * np.finfo(np.float64).eps * np.maximum(abs(low), abs(high))
        inside = np.ones(len(array), bool)
        for column, first, last in zip(array.T, low - blur, high + blur, strict=True):
            inside &= (column >= first) & (column <= last)
        return inside

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        return self.shape == other.shape and all(map(np.array_equal, self._edges, other._edges))

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        extent = " × ".join(f"[{faces[0]:.10g}, {faces[-1]:.10g}]" for faces in self._edges)
        return f"<Grid of {' × '.join(map(str, self.shape))} cells on {extent}>"


def as_grid(grid: object) -> Grid:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a tomo.Grid, but got {type(grid).__name__}")
    return grid


def as_points(name: str, points: ArrayLike) -> Array:
    """Points as an (n, ndim) array. A flat array is n points on a line."""
    array = _coordinates(name, points)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise InputError(
            f"{name} must have shape (n, ndim) with ndim from 1 to 3, but has shape {array.shape}"
        )
    return array


def _coordinates(name: str, values: ArrayLike) -> Array:
    array = _checks.finite_array(name, values)
    _checks.require(name, array, abs(array) < 1e150, "below 1e150, so that distances stay finite")
    return array


def _checked_edges(edges: Sequence[ArrayLike]) -> tuple[Array, ...]:
    if not 1 <= len(edges) <= 3:
        raise InputError(f"a grid must have 1 to 3 axes, but got {len(edges)}")
    checked = []
    for axis, given in enumerate(edges):
        name = f"edges[{axis}]"
        faces = _coordinates(name, given)
        if faces.ndim != 1 or len(faces) < 2:
            raise InputError(f"{name} must list at least 2 positions, but has shape {faces.shape}")
        _checks.require(name, faces, np.diff(faces, prepend=-np.inf) > 0, "strictly increasing")
        checked.append(_checks.frozen(faces))
    if (cells := math.prod(len(faces) - 1 for faces in checked)) >= 2**63:
        raise InputError(f"a grid must have fewer than 2⁶³ cells, but this has {cells:,}")
    return tuple(checked)
