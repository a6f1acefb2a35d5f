"""Rectilinear grids of cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array, Shape
from tomo._errors import InputError


class Grid:
    """A rectilinear grid of cells in one to three dimensions. It is immutable.

    Coordinate k of a point belongs to axis k of the model, so picks in (x, z) give
    ``model[ix, iz]``. Models flatten in C order. Lengths are in any unit, the same as the rays'.
    For uneven cells use ``Grid.from_edges``. Grids with the same faces compare equal.

    Parameters
    ----------
    shape : int or sequence of int
        The number of cells on each axis.
    spacing : float or array_like, default 1.0
        The size of a cell: one positive number, or one for each axis.
    origin : float or array_like, optional
        The low corner: one number, or one for each axis. By default the grid is centred on 0.

    Examples
    --------
    >>> import tomo
    >>> grid = tomo.Grid((4, 10), spacing=(0.5, 0.1), origin=0)
    >>> grid
    <Grid of 4 × 10 cells on [0, 2] × [0, 1]>
    >>> grid.spacing, grid.centers[0]
    ((0.5, 0.1), array([0.25, 0.75, 1.25, 1.75]))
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
        self._edges = checked_edges(edges)

    @classmethod
    def from_edges(cls, *edges: ArrayLike) -> Self:
        """Make a grid from the positions of its faces, which may be uneven.

        Parameters
        ----------
        *edges : array_like
            For each of one to three axes, at least two strictly increasing positions.

        Returns
        -------
        Grid
            With one cell fewer than faces on each axis.

        Examples
        --------
        >>> import tomo
        >>> grid = tomo.Grid.from_edges([0, 2, 4], [0, 1, 3, 7])
        >>> grid.shape, grid.spacing
        ((2, 3), (2.0, nan))
        """
        self = cls.__new__(cls)
        self._edges = checked_edges(edges)
        return self

    @property
    def edges(self) -> tuple[Array, ...]:
        """The positions of the faces, one array for each axis."""
        return self._edges

    @property
    def centers(self) -> tuple[Array, ...]:
        """The positions of the cell centres, one array for each axis."""
        return tuple((faces[:-1] + faces[1:]) / 2 for faces in self._edges)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The size of a cell on each axis, or NaN for an axis whose cells differ in size.

        ``np.diff(grid.edges[axis])`` gives the size of every cell on any axis.
        """
        return tuple(map(_cell_width, self._edges))

    @property
    def shape(self) -> Shape:
        """The number of cells on each axis, which is the shape of a model."""
        return tuple(len(faces) - 1 for faces in self._edges)

    @property
    def ndim(self) -> int:
        """The number of axes, from 1 to 3."""
        return len(self._edges)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def contains(self, points: ArrayLike) -> Array:
        """Tell which points lie in the grid or, to rounding, on its boundary.

        Parameters
        ----------
        points : array_like, shape (n, ndim)
            Coordinates. On a 1-D grid they may be flat.

        Returns
        -------
        ndarray of bool, shape (n,)
            True for each point inside.
        """
        array = as_points("points", points)
        if array.shape[1] != self.ndim:
            raise InputError(f"points must have shape (n, {self.ndim}), but have {array.shape}")
        low, high = np.array([faces[[0, -1]] for faces in self._edges]).T
        blur = 4 * np.finfo(np.float64).eps * np.maximum(abs(low), abs(high))
        inside = np.ones(len(array), bool)
        for column, first, last in zip(array.T, low - blur, high + blur, strict=True):
            inside &= (column >= first) & (column <= last)
        return inside

    def with_edges(self, *edges: ArrayLike) -> Self:
        """Other cells in the same space.

        :meta private:
        """
        return self.from_edges(*edges)

    def sides(self) -> list[Array]:
        """For each axis, lengths whose outer product is the cells' volumes.

        :meta private:
        """
        return [np.diff(faces) for faces in self._edges]

    def wraps(self, axis: int) -> bool:
        """Whether the last cell along that axis touches the first.

        :meta private:
        """
        return False

    def squared_distances(self, points: Array) -> Array:
        """From the cells' centres, as (cell, point).

        :meta private:
        """
        by_axis = zip(np.ix_(*self.centers), points.T, strict=True)
        return np.reshape(sum((x[..., None] - y) ** 2 for x, y in by_axis), (self.size, -1))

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


def _cell_width(faces: Array) -> float:
    """NaN unless the faces are even to their own rounding."""
    even, width = np.linspace(faces[0], faces[-1], len(faces), retstep=True)
    rounding = np.finfo(np.float64).eps * abs(faces).max()
    if abs(faces - even).max() > 64 * rounding:
        return math.nan
    # Give back the 0.1 that the faces were made from, not 0.10000000000000002.
    decimals = (float(f"{width:.{digits}g}") for digits in range(1, 13))
    close = 4 * rounding / (len(faces) - 1)
    return next((short for short in decimals if abs(short - width) <= close), float(width))


def _coordinates(name: str, values: ArrayLike) -> Array:
    array = _checks.finite_array(name, values)
    _checks.require(name, array, abs(array) < 1e150, "below 1e150, so that distances stay finite")
    return array


def checked_edges(edges: Sequence[ArrayLike], names: Sequence[str] = ()) -> tuple[Array, ...]:
    if not 1 <= len(edges) <= 3:
        raise InputError(f"a grid must have 1 to 3 axes, but got {len(edges)}")
    checked = []
    for axis, given in enumerate(edges):
        name = names[axis] if names else f"edges[{axis}]"
        faces = _coordinates(name, given)
        if faces.ndim != 1 or len(faces) < 2:
            raise InputError(f"{name} must list at least 2 positions, but has shape {faces.shape}")
        _checks.require(name, faces, np.diff(faces, prepend=-np.inf) > 0, "strictly increasing")
        checked.append(_checks.frozen(faces))
    if (cells := math.prod(len(faces) - 1 for faces in checked)) >= 2**63:
        raise InputError(f"a grid must have fewer than 2⁶³ cells, but this has {cells:,}")
    return tuple(checked)
