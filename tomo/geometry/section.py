"""A survey that lies in a plane or along a line, and where that is in the survey's coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.rays import Rays

ALONG = "distance"
_SAME = 1e-9  # of the survey's size


@dataclass(frozen=True, eq=False, repr=False)
class Section:
    """Where a model that was made with ``section=True`` lies in the survey's own coordinates.

    Parameters
    ----------
    axes : tuple of str
        The names of the survey's coordinates.
    origin : ndarray
        The point at which the model's coordinates are 0.
    directions : ndarray
        A row for each axis of the model: its unit vector.
    rays : Rays
        As they were surveyed. A result's own ``rays`` are their projections.

    Examples
    --------
    >>> import tomo
    >>> rays = tomo.Rays.all_pairs([(100, 200, 1), (100, 200, 4)], [(103, 204, 1), (103, 204, 4)])
    >>> result = tomo.invert(tomo.Picks(rays, rays.lengths / 2), section=True, cell=1, smooth=1)
    >>> result.axes, result.section.place([2.5, 3]).round(6).tolist()
    (('distance', 'z'), [101.5, 202.0, 3.0])
    """

    axes: tuple[str, ...]
    origin: Array
    directions: Array
    rays: Rays

    def place(self, points: ArrayLike) -> Array:
        """Turn the model's coordinates into the survey's.

        Parameters
        ----------
        points : array_like
            With the model's coordinates along the last axis.

        Returns
        -------
        ndarray
            With the survey's coordinates along the last axis.
        """
        given, count = _checks.finite_array("points", points), len(self.directions)
        if given.shape[-1:] != (count,):
            raise InputError(f"points must have {count} coordinates, but have shape {given.shape}")
        return self.origin + given @ self.directions

    @cached_property
    def off_plane(self) -> float:
        """The largest distance of a sensor from the section."""
        ends = np.concatenate([self.rays.sources, self.rays.receivers]) - self.origin
        return float(
            np.linalg.norm(ends - ends @ self.directions.T @ self.directions, axis=1).max()
        )

    def __repr__(self) -> str:
        return f"<Section along {', '.join(own_axes(self))}, in {', '.join(self.axes)}>"


def own_axes(section: Section) -> tuple[str, ...]:
    """An axis keeps its name if it is one of the survey's."""
    rows = section.directions
    return tuple(section.axes[r.argmax()] if np.count_nonzero(r) == 1 else ALONG for r in rows)


def is_oblique(section: Section | None) -> bool:
    return section is not None and ALONG in own_axes(section)


def projected(section: Section) -> Rays:
    def inside(points: Array) -> Array:
        # Term by term, so that one sensor gets the same bits in each of its rays.
        terms = zip((points - section.origin).T, section.directions.T, strict=True)
        own = np.sum([np.outer(x, direction) for x, direction in terms], axis=0)
        if is_oblique(section):
            own[:, 0] = np.maximum(own[:, 0], 0)  # it starts at 0, but for rounding
        return own

    return Rays(inside(section.rays.sources), inside(section.rays.receivers))


def nearest_section(
    rays: Rays, sensors: Array, axes: Sequence[str], vertical: str
) -> Section | None:
    """Without the level coordinates that never change, or else a volume's best vertical plane.

    A level slice loses its vertical instead, unless its sensors stand on one line.
    """
    spans = np.ptp(sensors, axis=0)
    is_level = np.array([axis != vertical for axis in axes])
    is_constant = spans <= _SAME * spans.max()
    dropped = is_constant & is_level
    if not dropped.any() and is_level.sum() == 2 < rays.ndim:
        plane = _vertical_plane(rays, sensors, axes, is_level)
        if not is_constant.any() or plane.off_plane <= 1e-2 * spans.max():
            return plane
        dropped = is_constant
    if not dropped.any():
        return None
    return Section(tuple(axes), sensors[0] * dropped, np.eye(rays.ndim)[~dropped], rays)


def _vertical_plane(rays: Rays, sensors: Array, axes: Sequence[str], is_level: Array) -> Section:
    """Its distance runs from 0 at the outermost sensor, in the way that most rays do."""
    middle = sensors.mean(axis=0) * is_level
    places = (sensors - middle)[:, is_level]
    along = np.zeros(3)
    along[is_level] = np.linalg.eigh(places.T @ places)[1][:, -1]
    if np.count_nonzero(along := along.round(15)) == 1:
        along = abs(along)
        return Section(tuple(axes), middle * (1 - along), np.array([along, ~is_level]), rays)
    steps = (rays.receivers - rays.sources) @ along
    net = steps.sum()
    if abs(net) <= 1e-6 * abs(steps).sum():  # shot both ways
        net = steps[np.argmax(abs(steps) > abs(steps).max() / 2)]
    along *= np.sign(net) or 1
    origin = middle + along * np.min((sensors - middle) @ along)
    return Section(tuple(axes), origin, np.array([along, ~is_level]), rays)
