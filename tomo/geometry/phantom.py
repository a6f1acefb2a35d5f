"""Synthetic objects with exact line integrals, so that test data owe nothing to a grid."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.grid import Grid, as_grid
from tomo.geometry.rays import RaySet, as_ray_set, cos_sin

_RAYS_AT_ONCE = 65536

# Shepp and Logan's head (1974) with Toft's contrasts: value, X, Y, half-axes, degrees.
_HEAD = (
    (1.0, 0.0, 0.0, 0.69, 0.92, 0),
    (-0.8, 0.0, -0.0184, 0.6624, 0.874, 0),
    (-0.2, 0.22, 0.0, 0.11, 0.31, -18),
    (-0.2, -0.22, 0.0, 0.16, 0.41, 18),
    (0.1, 0.0, 0.35, 0.21, 0.25, 0),
    (0.1, 0.0, 0.1, 0.046, 0.046, 0),
    (0.1, 0.0, -0.1, 0.046, 0.046, 0),
    (0.1, -0.08, -0.605, 0.046, 0.023, 0),
    (0.1, 0.0, -0.606, 0.023, 0.023, 0),
    (0.1, 0.06, -0.605, 0.023, 0.046, 0),
)


@dataclass(frozen=True)
class _Ellipsoid:
    value: float
    center: Array
    radii: Array
    rotation: Array  # its columns are the ellipsoid's own axes

    @property
    def reach(self) -> float:
        return float(np.linalg.norm(self.center) + self.radii.max())

    def _on_unit_ball(self, points: Array) -> Array:
        return (points - self.center) @ self.rotation / self.radii

    def density(self, points: Array) -> Array:
        return self.value * (np.sum(self._on_unit_ball(points) ** 2, axis=-1) <= 1)

    def mean_along(self, starts: Array, stops: Array) -> Array:
        start = self._on_unit_ball(starts)
        change = (stops - starts) @ self.rotation / self.radii
        squared = np.sum(change**2, axis=1)
        squared[squared == 0] = 1
        closest = -np.sum(start * change, axis=1) / squared
        miss = np.sum((start + closest[:, None] * change) ** 2, axis=1)
        half = np.sqrt(np.maximum(1 - miss, 0) / squared)
        return self.value * (np.clip(closest + half, 0, 1) - np.clip(closest - half, 0, 1))


@dataclass(frozen=True)
class _Cuboid:
    value: float
    low: Array
    high: Array

    @property
    def reach(self) -> float:
        return float(np.linalg.norm(np.maximum(abs(self.low), abs(self.high))))

    def _inside(self, points: Array) -> Array:
        """By axis: 1 inside, 0 outside and ½ on a face, so that boxes that touch add up."""
        return (np.sign(points - self.low) + np.sign(self.high - points)) / 2

    def density(self, points: Array) -> Array:
        return self.value * self._inside(points).prod(axis=-1)

    def mean_along(self, starts: Array, stops: Array) -> Array:
        moves = stops != starts
        change = np.where(moves, stops - starts, 1)
        with np.errstate(over="ignore"):
            at_low, at_high = (self.low - starts) / change, (self.high - starts) / change
        enter = np.where(moves, np.minimum(at_low, at_high), 0).max(axis=1).clip(0, 1)
        leave = np.where(moves, np.maximum(at_low, at_high), 1).min(axis=1).clip(0, 1)
        share = np.where(moves, 1, self._inside(starts)).prod(axis=1)
        return self.value * share * np.maximum(leave - enter, 0)


class Phantom:
    """A synthetic object with exact line integrals: a sum of uniform shapes.

    Its data owe nothing to the grid that inverts them. Make one with ``Phantom.ellipsoid``,
    ``Phantom.box`` or ``Phantom.shepp_logan``, and join those of one dimension with ``+``.
    Where shapes overlap, their values add.

    Examples
    --------
    A slow layer in a uniform earth:

    >>> import tomo
    >>> earth = tomo.Phantom.box((0, 0), (10, 4), 1.0) + tomo.Phantom.box((0, 2), (10, 3), 0.5)
    >>> earth.integrals(tomo.Rays([(0, 1), (0, 2.5)], [(10, 1), (10, 2.5)]))
    array([10., 15.])
    >>> earth.sample(tomo.Grid((1, 4), spacing=(10, 1), origin=0))
    array([[1. , 1. , 1.5, 1. ]])
    """

    __slots__ = ("_ndim", "_shapes")
    _ndim: int
    _shapes: tuple[_Ellipsoid | _Cuboid, ...]

    def __init__(self) -> None:
        raise TypeError("make a phantom with Phantom.ellipsoid, .box or .shepp_logan")

    @classmethod
    def _of(cls, ndim: int, *shapes: _Ellipsoid | _Cuboid) -> Self:
        self = cls.__new__(cls)
        self._ndim, self._shapes = ndim, shapes
        return self

    @classmethod
    def ellipsoid(
        cls,
        center: ArrayLike,
        radii: ArrayLike,
        value: float = 1.0,
        *,
        degrees: float | None = None,
        radians: float | None = None,
    ) -> Self:
        """Make a disc, ellipse, ball or ellipsoid.

        Parameters
        ----------
        center : array_like
            Its centre. The number of coordinates, 1 to 3, sets the dimension.
        radii : float or array_like
            One radius, or the half-length along each axis before it is turned.
        value : float, default 1.0
            The slowness or attenuation inside.
        degrees, radians : float, optional
            An angle that turns it from the last axis but one towards the last. Give at most one.

        Returns
        -------
        Phantom
            Of this one shape.
        """
        middle = _point("center", center)
        ndim = len(middle)
        rotation = np.eye(ndim)
        if degrees is not None or radians is not None:
            angle = _checks.angles(degrees, radians)
            if angle.ndim or ndim < 2:
                raise InputError("an ellipsoid turns by one angle, and only in 2-D or 3-D")
            cos, sin = cos_sin(angle)
            rotation[-2:, -2:] = [[cos, -sin], [sin, cos]]
        half_axes = _checks.per_axis("radii", radii, ndim, "positive")
        return cls._of(
            ndim, _Ellipsoid(_checks.number("value", value), middle, half_axes, rotation)
        )

    @classmethod
    def box(cls, low: ArrayLike, high: ArrayLike, value: float = 1.0) -> Self:
        """Make a layer, rectangle or block.

        Parameters
        ----------
        low, high : array_like
            Opposite corners, in 1-D to 3-D, with ``high`` above ``low`` on each axis.
        value : float, default 1.0
            The slowness or attenuation inside. A face has half of it, so boxes that touch add up.

        Returns
        -------
        Phantom
            Of this one shape.
        """
        lower = _point("low", low)
        upper = _checks.per_axis("high", high, len(lower))
        _checks.require("high", upper, upper > lower, "above low")
        return cls._of(len(lower), _Cuboid(_checks.number("value", value), lower, upper))

    @classmethod
    def shepp_logan(cls, radius: float = 1.0) -> Self:
        """Make Shepp and Logan's 2-D head, with Toft's contrasts, upright as an image.

        Parameters
        ----------
        radius : float, default 1.0
            The head lies within this distance of coordinate 0.

        Returns
        -------
        Phantom
            Of ten ellipses, with values from 0 to 1.
        """
        scale = _checks.number("radius", radius, "positive")
        first, *others = (
            cls.ellipsoid((-y * scale, x * scale), (b * scale, a * scale), value, degrees=turn)
            for value, x, y, a, b, turn in _HEAD
        )
        return sum(others, first)

    def __add__(self, other: Phantom) -> Self:
        if not isinstance(other, Phantom):
            return NotImplemented
        if other._ndim != self._ndim:
            raise InputError(f"cannot add a {other._ndim}-D phantom to a {self._ndim}-D one")
        return self._of(self._ndim, *self._shapes, *other._shapes)

    def integrals(self, rays: RaySet) -> Array:
        """Integrate the phantom exactly along each ray.

        Parameters
        ----------
        rays : Rays, ParallelBeam, FanBeam, ConeBeam or VectorBeam
            A survey or a scan, in the phantom's dimension.

        Returns
        -------
        ndarray
            The data, of shape ``rays.data_shape``.
        """
        if isinstance(rays, GreatCircles):
            raise InputError(
                "a phantom's integrals are along straight rays, but these are great circles; "
                "sample it on a SphereGrid, and use tomo.travel_times"
            )
        count = len(as_ray_set(rays, self._ndim, "phantom"))
        ends = rays.lister(max(shape.reach for shape in self._shapes))
        data = np.empty(count)
        for first in range(0, count, _RAYS_AT_ONCE):
            last = min(first + _RAYS_AT_ONCE, count)
            starts, stops = ends(np.arange(first, last))[..., -self._ndim :].transpose(1, 0, 2)
            mean = sum(shape.mean_along(starts, stops) for shape in self._shapes)
            data[first:last] = mean * np.linalg.norm(stops - starts, axis=1)
        return data.reshape(rays.data_shape)

    def sample(self, grid: Grid, *, oversample: int = 1) -> Array:
        """Turn the phantom into a model on a grid.

        Parameters
        ----------
        grid : Grid
            The cells, in the phantom's dimension.
        oversample : int, default 1
            Each cell gets the mean over this many evenly spread points on each axis.

        Returns
        -------
        ndarray
            The model, of shape ``grid.shape``.
        """
        if as_grid(grid).ndim != self._ndim:
            raise InputError(f"the phantom is {self._ndim}-D, but the grid is {grid.ndim}-D")
        count = _checks.integer("oversample", oversample)
        model = np.zeros(grid.shape)
        for shares in itertools.product((np.arange(count) + 0.5) / count, repeat=grid.ndim):
            axes = [e[:-1] + s * np.diff(e) for e, s in zip(grid.edges, shares, strict=True)]
            points = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
            for shape in self._shapes:
                model += shape.density(points)
        return model / count**grid.ndim

    def __repr__(self) -> str:
        count = len(self._shapes)
        return f"<Phantom of {count} shape{'s' * (count > 1)} in {self._ndim}-D>"


def _point(name: str, value: ArrayLike) -> Array:
    point = np.atleast_1d(_checks.finite_array(name, value))
    if point.shape not in ((1,), (2,), (3,)):
        raise InputError(f"{name} must have 1 to 3 coordinates, but has shape {point.shape}")
    return _checks.frozen(point)
