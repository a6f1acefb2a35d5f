"""The waves of a few sources at once, and the rays back to them."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from tomo._checks import Array
from tomo.nonlinear.bent.medium import Medium, Model
from tomo_kernels.backtracking import NO_ROOM, NO_WAY, trace_back
from tomo_kernels.bending import WORK, bend
from tomo_kernels.eikonal import SOURCES, UNREACHED, sweep

_CORNERS_A_CALL = 2_000_000  # so that Ctrl-C is heard
_POINTS_A_CALL = 100_000
_SPARE = 16  # points of a ray


class Chains(NamedTuple):
    """Rays from their receivers to their source. Each point has the cell that leads to the next."""

    points: Array
    cells: Array
    ends: Array

    @classmethod
    def empty(cls, rays: int, points: int) -> "Chains":
        return cls(np.empty((points, 3)), np.empty((points, 3), np.int64), np.empty(rays, np.int64))


class Shots:
    """Up to `SOURCES` sensors, each with the sensors that listen to it."""

    def __init__(self, medium: Medium, sources: Array, receivers: list[Array]) -> None:
        self.medium, self.receivers = medium, receivers
        self.sources = medium.sensors[np.resize(sources, SOURCES)]
        # The corners of the cells that touch a source get their times along straight lines.
        sides = np.stack([medium.cells_of(self.sources, side) for side in ("left", "right")])
        bits = np.zeros((2 ** len(medium.axes), 3), int)
        bits[:, medium.axes] = list(product((0, 1), repeat=len(medium.axes)))
        cells = np.where(bits[:, None], sides[1], sides[0])
        corners = np.moveaxis(cells + bits[:, None, None], -1, 0)
        squares = (
            (medium.faces[axis][corners[axis]] - self.sources[:, axis]) ** 2 for axis in medium.axes
        )
        self._near_cells = tuple(np.moveaxis(cells, -1, 0))
        self._near_corners = *corners, np.arange(SOURCES)
        self._near_distances = np.sqrt(sum(squares))

    def chains(self, model: Model) -> Iterator[Chains]:
        """For the receivers in order."""
        times = self._times(model.slowness)
        step = max(_POINTS_A_CALL // sum(self.medium.shape), 1)
        for lane, receivers in enumerate(self.receivers):
            for first in range(0, len(receivers), step):
                yield self._traced(times, model, lane, receivers[first : first + step])

    def _times(self, slowness: Array) -> Array:
        medium = self.medium
        times = np.full((*medium.corners, SOURCES), UNREACHED, np.float32)
        near = slowness[self._near_cells]
        direct = np.where(near > 0, near * self._near_distances, UNREACHED).astype(np.float32)
        np.minimum.at(times, self._near_corners, direct)
        faces = [own.astype(np.float32) for own in medium.faces]
        sources = np.ascontiguousarray(self.sources.T, np.float32)
        turn, calm, turns = 0, 0, _CORNERS_A_CALL // slowness.size + 1
        while calm >= 0:
            turn, calm = sweep(times, slowness, *faces, sources, turn, calm, turns)
        return times

    def _traced(self, times: Array, model: Model, lane: int, receivers: Array) -> Chains:
        medium, room, status = self.medium, len(receivers) * sum(self.medium.shape), NO_ROOM
        source = tuple(self.sources[lane].tolist()), lane
        ends = medium.sensors[receivers], medium.sensor_cells[receivers]
        while status == NO_ROOM:
            rough = Chains.empty(len(receivers), room := 2 * room)
            status = trace_back(times, model.slowness, medium.faces, source, ends, tuple(rough))
        assert status != NO_WAY, "the medium is in one piece"
        rooms, is_done = np.diff(rough.ends, prepend=0) + _SPARE, False
        while not is_done:
            rooms = 2 * rooms
            chains, longest = Chains.empty(len(receivers), rooms.sum()), rooms.max()
            spare = Chains.empty(0, longest)[:2], Chains.empty(0, longest)[:2]
            work = np.zeros((longest, WORK))
            is_done = bend(tuple(model), tuple(rough), rooms, tuple(chains), spare, work)
        return Chains(
            chains.points[: chains.ends[-1]], chains.cells[: chains.ends[-1]], chains.ends
        )
