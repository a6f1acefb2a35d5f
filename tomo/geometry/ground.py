"""The ground's surface, from points on it. The last coordinate is depth."""

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError

_THIN = 1e-6  # of their spread: points no farther off a line lie on it


def as_surface(given: ArrayLike, ndim: int) -> Array:
    points = _checks.finite_array("surface", given).astype(float)
    if points.ndim != 2 or points.shape[1] != ndim or not len(points):
        raise InputError(f"surface must have shape (n, {ndim}), but has {points.shape}")
    return _checks.frozen(points)


def depth_of_ground(surface: Array, places: Array) -> Array:
    """At level coordinates (..., ndim − 1): linear between the points, and level beyond them."""
    level, depths = surface[:, :-1], surface[:, -1]
    center = level.mean(axis=0)
    level, places = level - center, places - center
    spread, axes = np.linalg.eigh(level.T @ level)
    if len(spread) == 1 or spread[0] <= _THIN**2 * spread[1]:
        order = np.lexsort([depths, along := level @ axes[:, -1]])
        return np.asarray(np.interp(places @ axes[:, -1], along[order], depths[order]))
    return _over_an_area(level, depths, places.reshape(-1, 2)).reshape(places.shape[:-1])


def _over_an_area(level: Array, depths: Array, places: Array) -> Array:
    from scipy.interpolate import LinearNDInterpolator

    triangles = LinearNDInterpolator(level, depths)
    found = np.asarray(triangles(places))
    outside = np.flatnonzero(np.isnan(found))
    nearest = np.full(len(outside), np.inf)
    for one, other in triangles.tri.convex_hull:
        edge, offsets = level[other] - level[one], places[outside] - level[one]
        share = np.clip(offsets @ edge / (edge @ edge), 0, 1)
        distance = np.linalg.norm(offsets - share[:, None] * edge, axis=1)
        is_nearer, nearest = distance < nearest, np.minimum(nearest, distance)
        found[outside[is_nearer]] = depths[one] + share[is_nearer] * (depths[other] - depths[one])
    return found
