"""The sensors of a survey: which rays share one, and whether they all stand on the ground."""

import numpy as np

from tomo._checks import Array
from tomo.geometry.rays import Rays

_MIXING = 1.0, np.e, np.pi  # no lattice of sensors gives two of them one key
_COLUMNS, _FEWEST_COLUMNS = 50, 5  # into which the ground is cut across the survey
_MOST_BURIED, _MOST_RELIEF = 0.1, 0.5  # of the rays, and of the survey's width
_DEEPEST_HOLE = 0.06  # of that width


def distinct(points: Array) -> tuple[Array, Array]:
    """The different points, in order of their coordinates, and each point's number among them."""
    # Sorting one key a point is twenty times as fast as sorting rows.
    keys = sum((x - x.min()) * f for x, f in zip(points.T, _MIXING, strict=False))
    unique, numbers = np.unique(keys, return_inverse=True)
    found = np.empty((len(unique), points.shape[1]))
    found[numbers] = points
    if not np.array_equal(found[numbers], points):
        found, numbers = np.unique(points, axis=0, return_inverse=True)
        return found, numbers.reshape(-1)
    order = np.lexsort(found.T[::-1])
    return found[order], np.argsort(order)[numbers]


def sensors_of(rays: Rays) -> tuple[Array, Array]:
    """Their positions, and for each ray the numbers of its source and its receiver, as (2, n)."""
    positions, numbers = distinct(np.concatenate([rays.sources, rays.receivers]))
    return positions, numbers.reshape(2, -1)


def on_the_surface(places: Array, heights: Array, ends: Array) -> bool:
    """Whether nearly every ray joins two sensors on a ground that slopes by 45° at most.

    `places` are the sensors' level coordinates, and `ends` is as from `sensors_of`. A shot in a
    shallow hole counts as on the ground. A sensor in a well, or under another one, does not.
    """
    width = np.ptp(places, axis=0).max(initial=0)
    if not width or np.ptp(heights) > _MOST_RELIEF * width:
        return False
    size = width / _COLUMNS
    columns, numbers = distinct(np.round((places - places.min(axis=0)) / size))
    if len(columns) < _FEWEST_COLUMNS:
        return False
    tops = np.full(len(columns), -np.inf)
    np.maximum.at(tops, numbers, heights)
    ground = [np.max(tops - size * np.linalg.norm(columns - one, axis=1)) for one in columns]
    depths = (np.array(ground)[numbers] - heights)[ends]
    has_holes = len(np.unique(numbers[ends[0]])) > 1
    is_buried = depths > [[_DEEPEST_HOLE * width if has_holes else size], [size]]
    return bool(is_buried.any(axis=0).mean() <= _MOST_BURIED)
