"""Filtered back-projection for parallel and fan beams, and FDK for cones.

The formulas are those of Kak and Slaney, Principles of Computerized Tomographic Imaging, chapter 3.
"""

import math

import numpy as np
from scipy.ndimage import convolve1d

from tomo import _checks, _threads
from tomo._checks import Array
from tomo._errors import InputError
from tomo.direct.back_projection import BackProjector, whole_blocks
from tomo.direct.filters import FILTERS, RampFilter
from tomo.direct.gaps import filled
from tomo.direct.redundancy import missing_angle, ray_weights
from tomo.geometry.grid import Grid
from tomo.geometry.scans import ConeBeam, FanBeam, ParallelBeam

DEFAULT_FILTER = "hann"
SLICES_AT_ONCE = 16
_VALUES_A_TASK = 2**17  # few enough to be filtered within the cache


def missing_degrees(beam: ParallelBeam | FanBeam | ConeBeam) -> float:
    """The range of directions that the scan lacks for a complete image."""
    return math.degrees(missing_angle(beam.radians, _fan(beam)))


def _fan(beam: ParallelBeam | FanBeam | ConeBeam) -> Array:
    """The angle of each bin's ray to the central one."""
    distance = math.inf if isinstance(beam, ParallelBeam) else beam.source_detector / beam.pitch
    return np.arctan((np.arange(beam.bins) - beam.center) / distance)


class FilteredBackProjection:
    """Set up once for a grid and a beam. A cone needs a 3-D grid with even slices.

    Other beams need a 2-D grid, and serve any number of rows. Data may be masked or NaN.
    """

    def __init__(
        self, grid: Grid, beam: ParallelBeam | FanBeam | ConeBeam, filter: str = DEFAULT_FILTER
    ) -> None:
        _checks.one_of("filter", filter, FILTERS)
        is_cone = isinstance(beam, ConeBeam)
        if grid.ndim != 2 + is_cone or (is_cone and math.isnan(grid.spacing[0])):
            needed = "a 3-D grid with even slices" if is_cone else "the 2-D grid of one slice"
            raise InputError(f"filtered back-projection of {beam} needs {needed}, but got {grid}")
        self._grid, self._beam = grid, beam
        #: A bin's width at the axis. It is the unit of all other lengths here.
        self._pixel, self._distance = beam.pitch, math.inf
        if not isinstance(beam, ParallelBeam):
            self._pixel *= beam.source_origin / beam.source_detector
            self._distance = beam.source_origin / self._pixel
        self._offsets = np.arange(beam.bins) - beam.center
        self._fan = _fan(beam)
        ys, xs = (centers / self._pixel for centers in grid.centers[-2:])
        self._spread = BackProjector(beam.radians, beam.center, beam.bins, ys, xs, self._distance)
        cell = min(np.diff(edges).min() for edges in grid.edges[-2:])
        self._filter = RampFilter(filter, beam.bins, self._spread.wanted, self._blur(cell))
        self._last_weights: tuple[bytes, Array] = b"", np.zeros(0)

    def _blur(self, cell: float) -> float:
        """A cell that is wider than a bin gets the mean over its width."""
        return math.sqrt(max((cell / self._pixel) ** 2 - 1, 0))

    def __call__(self, integrals: Array) -> Array:
        """A float32 image from (view, bin), or (slice, row, column) from (view, row, bin)."""
        shape, rows = np.shape(integrals), self._beam.rows
        expected = (len(self._beam.radians), *(shape[1:-1][:1] if rows is None else [rows]))
        if shape != (*expected, self._beam.bins):
            raise InputError(f"data of shape {shape} do not fit {self._beam}")
        if len(shape) == 2:
            return self(integrals[:, None])[0]
        if isinstance(self._beam, ConeBeam):
            volume = np.zeros(self._grid.shape, np.float32)
            self.add_rows(integrals, 0, volume)
            return volume
        stack = np.zeros((shape[1], *self._grid.shape), np.float32)
        for first in range(0, len(stack), SLICES_AT_ONCE):
            some = slice(first, first + SLICES_AT_ONCE)
            values, usable = filled(integrals[:, some], across_rows=False)
            lanes = 1 if values.shape[1] == 1 else whole_blocks(values.shape[1])
            table, inner = self._spread.empty_table(lanes)
            self._filter_into(inner[..., : values.shape[1]], values, usable, np.zeros(1))
            self._spread.add_slices(table, stack[some])
        return stack

    def add_rows(self, integrals: Array, first: int, volume: Array) -> None:
        """Add what a cone's rows from `first` on contribute, so that not all need be in memory."""
        values, usable = filled(integrals, across_rows=True)
        count, rows = values.shape[1], self._beam.rows or 1
        heights = first + np.arange(count) - (rows - 1) / 2
        blur = self._blur(self._grid.spacing[0])
        margin = math.ceil(max(blur - 1, 0) / 2) + 1
        table, inner = self._spread.empty_table(whole_blocks(count + 2 * margin + 1))
        self._filter_into(inner[..., margin : margin + count], values, usable, heights)
        bottom, top = heights[0] - margin, heights[-1] + margin
        level = -bottom
        # The outer rows stand for all beyond them, which is right for a long sample and for none.
        if first == 0:
            table[..., :margin], bottom = table[..., margin, None], -math.inf
        if first + count == rows:
            table[..., margin + count :], top = table[..., margin + count - 1, None], math.inf
        if margin > 1:
            box = ((blur + 1) / 2 - abs(np.arange(1 - margin, margin))).clip(0, 1)
            convolve1d(table, box / box.sum(), output=table, mode="nearest")
        slices = np.array([self._grid.centers[0][0], self._grid.spacing[0]]) / self._pixel
        self._spread.add_cone(table, np.array([*slices, level, bottom, top], np.float32), volume)

    def _weights(self, usable: Array) -> Array:
        """Of shape (view, bin). Views that are not `usable` leave their share to the others."""
        key, weights = self._last_weights
        if key != usable.tobytes():
            weights = np.zeros((len(usable), self._beam.bins), np.float32)
            if usable.any():
                radians = self._beam.radians[usable]
                weights[usable] = ray_weights(radians, self._offsets, self._fan) / self._pixel
            self._last_weights = usable.tobytes(), weights
        return weights

    def _filter_into(self, table: Array, values: Array, usable: Array, heights: Array) -> None:
        """From (view, row, bin) to (view, wanted bin, row). `heights` are those of the rows."""
        are_alike = (usable == usable[:, :1]).all()
        weights = np.stack([self._weights(row) for row in usable.T[: 1 if are_alike else None]], 1)
        slant = np.hypot(self._offsets, heights[:, None]) / self._distance
        cosines = (1 / np.hypot(1, slant)).astype(np.float32)
        beyond = self._filter.beyond_ends(values, self._offsets, self._distance)

        def filter_views(span: tuple[int, int]) -> None:
            views = slice(*span)
            weighted = values[views] * (weights[views] * cosines)
            ends = np.ascontiguousarray(weighted[..., [0, -1]].swapaxes(0, 1))
            result = (ends @ beyond).swapaxes(0, 1)
            result += self._filter(weighted)
            table[views] = result.swapaxes(1, 2)

        spans = _threads.split_evenly(len(values), -(-values.size // _VALUES_A_TASK))
        _threads.run(filter_views, spans, _threads.threads_for(values.size))
