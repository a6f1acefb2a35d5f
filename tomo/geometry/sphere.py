"""Cells between meridians and parallels."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.great_circles import EARTH_RADIUS, GreatCircles, heading, require_degrees
from tomo.geometry.grid import Grid, as_points, checked_edges
from tomo.geometry.rays import Rays
from tomo_kernels.arcs import BLUR

_ROUNDING = 1e-9  # degrees, as `numpy.arange` leaves at the end of a range


class SphereGrid(Grid):
    """Cells between meridians and parallels, on a region or the whole globe. It is immutable.

    It serves wherever a `Grid` does. Models are ``model[lon, lat]``, points and the ends of rays
    are (longitude, latitude) in degrees, and rays follow the shorter arc of a great circle.
    Longitudes count modulo 360. Penalties use distances and areas on the sphere, and join the last
    meridian to the first if they are 360° apart.

    Parameters
    ----------
    lon_edges : array_like
        The meridians, increasing over 360° at most. Across the date line, go on beyond 180.
    lat_edges : array_like
        The parallels, increasing between −90 and 90.
    radius : float, default 6371.0
        Lengths are in its unit. By default it is the Earth's, in km.

    Examples
    --------
    Along the equator and across the date line, where a degree is 111 km:

    >>> import tomo
    >>> grid = tomo.SphereGrid([170, 180, 190], [-5, 5])
    >>> grid
    <SphereGrid of 2 × 1 cells on [170, 190] × [-5, 5], radius 6371>
    >>> tomo.jacobian(grid, tomo.Rays([(179, 0)], [(-178, 0)])).toarray().round()
    array([[111., 222.]])
    """

    __slots__ = ("_radius",)

    def __init__(
        self, lon_edges: ArrayLike, lat_edges: ArrayLike, radius: float = EARTH_RADIUS
    ) -> None:
        names = "lon_edges", "lat_edges"
        lon, lat = map(np.array, checked_edges([lon_edges, lat_edges], names))
        _checks.require("lat_edges", lat, abs(lat) <= 90 + _ROUNDING, "from -90 to 90")
        _checks.require("lon_edges", lon, abs(lon) <= 720, "in degrees")
        if (span := lon[-1] - lon[0]) > 360 + _ROUNDING:
            raise InputError(f"lon_edges must span 360° at most, but span {span:.10g}°")
        if span > 360 - _ROUNDING:
            lon[-1] = lon[0] + 360
        lat = np.where(abs(lat) > 90 - _ROUNDING, np.copysign(90, lat), lat)
        self._edges = checked_edges([lon, lat], names)
        self._radius = _checks.number("radius", radius, "positive")

    @classmethod
    def from_edges(cls, *edges: ArrayLike) -> Self:
        """Make a grid on the Earth, as ``SphereGrid(lon_edges, lat_edges)`` does.

        :meta private:
        """
        if len(edges) != 2:
            raise InputError(f"a SphereGrid must have 2 axes, but got {len(edges)}")
        return cls(edges[0], edges[1])

    @property
    def radius(self) -> float:
        """The sphere's radius."""
        return self._radius

    def contains(self, points: ArrayLike) -> Array:
        """Tell which points lie in the grid or, to rounding, on its boundary.

        Parameters
        ----------
        points : array_like, shape (n, 2)
            Longitudes, in any range, and latitudes.

        Returns
        -------
        ndarray of bool, shape (n,)
            True for each point inside.
        """
        array = as_points("points", points)
        if array.shape[1] != 2:
            raise InputError(f"points must have shape (n, 2), but have {array.shape}")
        require_degrees("points", array)
        lon, lat = array.T
        return self._holds(np.where(abs(lat) == 90, self._edges[0][0], lon), 0, lat, lat)

    def holds(self, rays: GreatCircles) -> Array:
        """Which of them stay inside all the way.

        :meta private:
        """
        return self._holds(rays.arcs["west"], rays.arcs["span"], *rays.latitudes)

    def _holds(self, west: Array, span: Array | float, south: Array, north: Array) -> Array:
        lon, lat = self._edges
        is_between = self.wraps(0) | (self.own_longitudes(west) + span <= lon[-1] + BLUR)
        return np.asarray(is_between & (south >= lat[0] - BLUR) & (north <= lat[-1] + BLUR))

    def own_longitudes(self, lon: Array) -> Array:
        """The same meridians, in the 360° that begin at the grid's first.

        :meta private:
        """
        return np.asarray(lon - 360 * np.floor((lon - self._edges[0][0] + BLUR) / 360))

    def with_edges(self, *edges: ArrayLike) -> Self:
        return type(self)(edges[0], edges[1], self._radius)

    def sides(self) -> list[Array]:
        """Along the mean parallel, so that each axis's mean is a true width.

        :meta private:
        """
        lon, lat = map(np.radians, self._edges)
        bands = 2 * np.cos((lat[1:] + lat[:-1]) / 2) * np.sin(np.diff(lat) / 2)
        mean = self._mean_cosine()
        return [self._radius * mean * np.diff(lon), self._radius / mean * bands]

    def parallels(self, latitudes: Array) -> Array:
        """Their lengths, over that of the grid's mean one.

        :meta private:
        """
        return np.asarray(np.cos(np.radians(latitudes)) / self._mean_cosine())

    def _mean_cosine(self) -> float:
        south, north = np.radians(self._edges[1][[0, -1]])
        return float(np.cos((south + north) / 2) * np.sinc((north - south) / (2 * np.pi)))

    def wraps(self, axis: int) -> bool:
        return axis == 0 and bool(self._edges[0][-1] == self._edges[0][0] + 360)

    def squared_distances(self, points: Array) -> Array:
        lon, lat = (x[..., None] for x in np.ix_(*self.centers))
        angles = heading(lat, points[:, 1], points[:, 0] - lon)[0]
        return (self._radius * angles.reshape(self.size, -1)) ** 2

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        return radius_of(other) == self._radius and super().__eq__(other)

    __hash__ = Grid.__hash__

    def __repr__(self) -> str:
        return f"<Sphere{super().__repr__()[1:-1]}, radius {self._radius:.10g}>"


def radius_of(grid: Grid | None) -> float | None:
    return grid.radius if isinstance(grid, SphereGrid) else None


def grid_of(edges: list[Array], radius: float | None) -> Grid:
    """As a file describes it."""
    return Grid.from_edges(*edges) if radius is None else SphereGrid(edges[0], edges[1], radius)


def great_circles(rays: object, radius: float) -> GreatCircles:
    if not isinstance(rays, Rays):
        raise InputError(
            f"rays on a sphere must be tomo.Rays in (longitude, latitude), but got "
            f"{type(rays).__name__}"
        )
    if isinstance(rays, GreatCircles) and rays.radius == radius:
        return rays
    return GreatCircles(rays.sources, rays.receivers, radius)


def require_straight(rays: object, grid: object) -> None:
    """Degrees must not pass for lengths."""
    if isinstance(rays, GreatCircles):
        raise InputError(
            "these rays end in longitudes and latitudes, so grid must be a tomo.SphereGrid, "
            f"but is {grid!r}"
        )
