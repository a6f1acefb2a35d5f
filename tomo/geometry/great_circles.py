"""Paths on a sphere: the shorter arc of the great circle through each pair of sensors."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.rays import Arguments, Rays
from tomo_kernels.arcs import ARC, BLUR

EARTH_RADIUS = 6371.0  # km
LON_LAT = "lon", "lat"
_ANTIPODAL = 1e-8  # radians short of half a turn


class GreatCircles(Rays):
    """Rays between points in (longitude, latitude), whose lengths are in the radius's unit."""

    def __init__(self, sources: ArrayLike, receivers: ArrayLike, radius: float) -> None:
        super().__init__(sources, receivers)
        if self.ndim != 2:
            raise InputError(
                f"rays on a sphere must end in (longitude, latitude), but are {self.ndim}-D"
            )
        require_degrees("sources", self.sources)
        require_degrees("receivers", self.receivers)
        self.radius = radius
        if len(opposite := np.flatnonzero(are_antipodes(self.arcs["angle"]))):
            source, receiver = map(tuple, self._ends[opposite[0]].tolist())
            raise InputError(
                f"ray {opposite[0]} joins the antipodes {source} and {receiver}, which no one "
                "great circle does; leave it out"
            )

    @cached_property
    def arcs(self) -> Array:
        """Each one from west to east, as `tomo_kernels.arcs` describes it."""
        return arcs_between(self.sources, self.receivers)

    @property
    def lengths(self) -> Array:
        return self.radius * self.arcs["angle"]

    @property
    def latitudes(self) -> tuple[Array, Array]:
        """The lowest and the highest that each one reaches."""
        reached = [self.arcs[name] for name in ("first", "turn", "last")]
        return np.min(reached, axis=0), np.max(reached, axis=0)

    @property
    def bearings(self) -> Array:
        """In the middle of each, in degrees north of east."""
        arcs = self.arcs
        first, half = np.radians(arcs["first"]), arcs["angle"] / 2
        rise = arcs["north"] * np.cos(first) * np.cos(half) - np.sin(first) * np.sin(half)
        return np.degrees(np.arctan2(rise, arcs["east"] * np.cos(first)))

    def points(self, count: int) -> Array:
        """So many along each, evenly and eastwards, as (ray, point, 2). Longitudes never jump."""
        arcs = self.arcs[:, None]
        angles, first = arcs["angle"] * np.linspace(0, 1, count), np.radians(arcs["first"])
        up, north = np.cos(angles), arcs["north"] * np.sin(angles)
        x, z = (
            up * np.cos(first) - north * np.sin(first),
            up * np.sin(first) + north * np.cos(first),
        )
        y = abs(arcs["east"] * np.sin(angles))
        lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return np.stack([arcs["west"] + lon, lat], axis=-1)

    def arguments(self) -> Arguments:
        return super().arguments() | {"radius": self.radius}

    def _between(self, sources: Array, receivers: Array) -> Rays:
        return GreatCircles(sources, receivers, self.radius)

    def __repr__(self) -> str:
        return f"<Rays: {len(self):,} on a sphere of radius {self.radius:.10g}>"


def require_degrees(name: str, points: Array) -> None:
    lon, lat = points.T
    expected = "from -90 to 90 (the longitude comes first)"
    _checks.require(f"the latitude of {name}", lat, abs(lat) <= 90, expected)
    _checks.require(f"the longitude of {name}", lon, abs(lon) <= 720, "in degrees")


def are_antipodes(angles: Array) -> Array:
    return angles > np.pi - _ANTIPODAL


def heading(first: Array, last: Array, span: Array) -> tuple[Array, Array, Array]:
    """From a latitude to one `span` degrees further east: the angle, and the way east and north.

    The last two are the direction at the start, times the angle's sine.
    """
    rise, (first, last, span) = np.radians(last - first), map(np.radians, (first, last, span))
    bend = 2 * np.cos(last) * np.sin(span / 2) ** 2  # in this form, short arcs keep their digits
    east, north = np.cos(last) * np.sin(span), np.sin(rise) + np.sin(first) * bend
    return np.arctan2(np.hypot(east, north), np.cos(rise) - np.cos(first) * bend), east, north


def arcs_between(sources: Array, receivers: Array) -> Array:
    span = receivers[:, 0] - sources[:, 0]
    span -= 360 * np.round(span / 360)
    (west, first), (other, last) = np.where(
        span < 0, (receivers.T, sources.T), (sources.T, receivers.T)
    )
    # A pole lies on the meridian of the arc's other end.
    west = np.where(abs(first) == 90, other, west)
    span = abs(span) * ((abs(span) > BLUR) & (abs(first) < 90) & (abs(last) < 90))
    span[span > 180 - BLUR] = 180
    angle, east, north = heading(first, last, span)
    east[span == 180] = 0
    size = np.hypot(east, north)
    east, north = np.array([east, north]) / np.where(size, size, 1)

    # The circle is furthest from the equator at the angles `apex` and half a turn on.
    sin, cos = np.sin(np.radians(first)), np.cos(np.radians(first))
    apex = np.arctan2(north * cos, sin) % np.pi
    top = np.copysign(np.degrees(np.arctan2(np.hypot(north * cos, sin), east * cos)), north)
    turns = (span > 0) & (apex < angle) & (abs(top - first) > BLUR) & (abs(top - last) > BLUR)

    arcs = np.empty(len(span), ARC)
    arcs["west"], arcs["span"], arcs["first"], arcs["last"] = west, span, first, last
    arcs["angle"], arcs["east"], arcs["north"] = angle, east, north
    arcs["turn"], arcs["turn_angle"] = np.where(turns, top, last), np.where(turns, apex, angle)
    return arcs
