"""The surface and the cells for bent rays. The last coordinate of all points is a depth."""

import numpy as np

from tomo._checks import Array
from tomo.geometry.covering import covering_grid, round_size
from tomo.geometry.grid import Grid
from tomo.geometry.ground import depth_of_ground
from tomo.geometry.rays import Rays
from tomo.geometry.sensors import distinct, sensors_of

_LEAST_DEPTH, _MARGIN = 0.3, 0.05  # of the longest ray
_FEWEST_ACROSS = 80, 32  # cells along a line, and across an area
_THIN = 0.01  # of the longest side
_MOST_CELLS = 250_000


def surface_of(rays: Rays, topography: Array | None) -> Array:
    """The topography, or else the receivers; and any sensor that lies above those or beyond them.

    So a shot in a hole makes no dent.
    """
    sensors = sensors_of(rays)[0]
    ground = _highest(rays.receivers if topography is None else topography)
    places = sensors[:, :-1]
    is_outside = (places < ground[:, :-1].min(axis=0)) | (places > ground[:, :-1].max(axis=0))
    is_added = is_outside.any(axis=1) | (sensors[:, -1] < depth_of_ground(ground, places))
    return _highest(np.concatenate([ground, sensors[is_added]]))


def _highest(points: Array) -> Array:
    places, numbers = distinct(points[:, :-1])
    depths = np.full(len(places), np.inf)
    np.minimum.at(depths, numbers, points[:, -1])
    return np.column_stack([places, depths])


def grid_under(rays: Rays, surface: Array | None, deepest: float, cell: float | None) -> Grid:
    """From the top of the ground to below the `deepest` ray."""
    sensors, longest = sensors_of(rays)[0], rays.lengths.max()
    low, high = sensors.min(axis=0), sensors.max(axis=0)
    bottom = deepest + _MARGIN * longest
    if surface is not None:
        is_over = ((surface[:, :-1] >= low[:-1]) & (surface[:, :-1] <= high[:-1])).all(axis=1)
        depths = np.append(surface[is_over, -1], depth_of_ground(surface, sensors[:, :-1]))
        low[-1] = min(low[-1], depths.min())
        bottom = max(bottom, depths.max() + _LEAST_DEPTH * longest)
    high[-1] = bottom
    if cell is None and surface is not None:
        cell = _cell_size(sensors[:, :-1], high - low)
    elif cell is None:
        cell = float(np.diff(covering_grid(rays).edges[0])[0])
    # The slowness is that of a cell's centre, so a level surface is best at those of the first row.
    low[-1] -= cell / 2 * (surface is not None)
    is_thin = high - low < cell
    low, high = np.where(is_thin, (low + high + np.array([[-cell], [cell]])) / 2, [low, high])
    return covering_grid(rays, cell, np.column_stack([low, high]).ravel())


def _cell_size(places: Array, sides: Array) -> float:
    """Half the sensors' spacing, since the ground changes fastest just beneath them."""
    from scipy.spatial import KDTree

    places, sides = distinct(places)[0], sides[sides > _THIN * sides.max()]
    size = sides.max() / _FEWEST_ACROSS[len(sides) == 3]
    if len(places) > 2:
        # Of the two nearest, as a shot often stands between two geophones.
        size = min(size, np.median(KDTree(places).query(places, 3)[0][:, 2]) / 2)
    return round_size(max(size, (np.prod(sides) / _MOST_CELLS) ** (1 / len(sides))))
