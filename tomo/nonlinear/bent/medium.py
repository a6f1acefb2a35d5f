"""A grid and its ground as the kernels see them: three axes, in units of the smallest cell."""

import math
from typing import Any, NamedTuple

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.grid import Grid
from tomo.geometry.ground import depth_of_ground
from tomo_kernels.blending import find_blend

_ON_A_FACE = 1e-7  # cells
_FASTEST = 1e-9  # of the largest slowness; waves are routed in float32


class Model(NamedTuple):
    """The slowness is at most 1, and 0 in the air. `blending` says what the blend is."""

    slowness: Array
    blend: Array
    faces: tuple[Array, ...]
    ground: tuple[Array, Array, Array]


class Medium:
    """A cell is ground if any of it lies below the surface, or if it holds a sensor."""

    def __init__(self, grid: Grid, sensors: Array, surface: Array | None) -> None:
        self.axes = [0, 2] if grid.ndim == 2 else [0, 1, 2]
        self._corner = np.array([faces[0] for faces in grid.edges])
        self.unit = min(np.diff(faces).min() for faces in grid.edges)
        faces = [(own - own[0]) / self.unit for own in grid.edges]
        if grid.ndim == 2:
            faces.insert(1, np.array([-1.0, 1.0]))
        self.faces = tuple(faces)
        self.shape = tuple(len(own) - 1 for own in faces)
        self.corners = tuple(n + (axis in self.axes) for axis, n in enumerate(self.shape))
        self.sensors = self.inward(sensors)
        self.sensor_cells = self.cells_of(self.sensors, "right")
        #: As `draping` describes it.
        self.ground = np.empty(0), np.empty(0, np.int64), np.empty((0, 0))
        self.is_air = np.zeros(self.shape, bool)
        if surface is not None:
            self._lay(surface, sensors)

    def model(self, slowness: Array) -> Model:
        """From a slowness that is 0 in the air."""
        scaled = np.maximum(slowness / slowness.max(), _FASTEST).astype(np.float32)
        scaled = np.where(self.is_air, np.nan, scaled.reshape(self.shape))
        logarithms, blend = np.log(scaled), np.zeros((3, *self.shape), np.float32)
        for axis in self.axes:
            shape = math.prod(self.shape[:axis]), self.shape[axis], -1
            find_blend(logarithms.reshape(shape), self.faces[axis], blend[axis].reshape(shape))
        scaled[self.is_air] = 0
        return Model(scaled, blend, self.faces, self.ground)

    def inward(self, points: Array) -> Array:
        inner = np.zeros((len(points), 3))
        inner[:, self.axes] = (points - self._corner) / self.unit
        for axis in self.axes:
            inner[:, axis] = _snapped(inner[:, axis], self.faces[axis])
            inner[:, axis].clip(0, self.faces[axis][-1], out=inner[:, axis])
        return inner

    def outward(self, points: Array) -> Array:
        return np.asarray(points[..., self.axes] * self.unit + self._corner)

    def cells_of(self, points: Array, side: Any) -> Array:
        """On a face, the cell on that side."""
        found = (
            np.searchsorted(f[1:-1], x, side) for f, x in zip(self.faces, points.T, strict=True)
        )
        return np.column_stack(list(found))

    def _lay(self, surface: Array, sensors: Array) -> None:
        xs, ys, zs = self.faces
        # In a section the ground keeps its own corners. In 3-D it is linear within each cell.
        knots = np.union1d(xs, self.inward(surface)[:, 0]) if len(self.axes) == 2 else xs
        lattice = np.stack(np.broadcast_arrays(knots[:, None], ys, 0.0), axis=-1)
        depths = depth_of_ground(surface, self.outward(lattice)[..., :-1])
        depths = _snapped((depths - self._corner[-1]) / self.unit, zs)
        self.ground = knots, (first := np.searchsorted(knots, xs)), depths
        tops = np.minimum(np.minimum.reduceat(depths, first[:-1]), depths[first[1:]])
        tops = np.minimum(tops[:, :-1], tops[:, 1:])

        i, j, k = self.sensor_cells.T
        heights = depth_of_ground(surface, sensors[:, :-1]) - sensors[:, -1]
        if len(aloft := np.flatnonzero(heights > np.diff(zs)[k] * self.unit)):
            raise InputError(
                f"the sensor at {_place(sensors[aloft[0]])} is {heights[aloft[0]]:.3g} above the "
                "surface; the last coordinate of both must be a depth"
            )
        np.minimum.at(tops, (i, j), zs[k])
        self.is_air = zs[1:] <= tops[..., None]
        self._require_one_piece(sensors)

    def _require_one_piece(self, sensors: Array) -> None:
        if not (is_gap := self.is_air[..., -1]).any():
            return
        from scipy.ndimage import label

        pieces = label(~is_gap, np.ones((3, 3)))[0][tuple(self.sensor_cells.T[:2])]
        if len(apart := np.flatnonzero(pieces != pieces[0])):
            raise InputError(
                f"the surface dips below the grid between the sensors at {_place(sensors[0])} and "
                f"{_place(sensors[apart[0]])}, so no wave joins them; make the grid deeper, "
                "or check its sign if the last coordinate is a height"
            )


def _snapped(values: Array, faces: Array) -> Array:
    nearest = faces[np.searchsorted((faces[:-1] + faces[1:]) / 2, values)]
    return np.where(abs(values - nearest) < _ON_A_FACE, nearest, values)


def _place(point: Array) -> str:
    return f"({', '.join(f'{x:.10g}' for x in point)})"
