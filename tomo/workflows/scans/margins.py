"""A sample that is wider than the detector, or longer than a cone's field.

Rays then cross matter outside the cells that are asked for, and a fit would pile it up at their
rim. So it is solved on more cells, which are cut off afterwards. What lies beyond even those is
estimated by a coarse back-projection, and taken off the data. That fails if the scan lacks many
directions, so it then gets a wider margin in its place.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from tomo._checks import Array
from tomo._errors import warn
from tomo.direct.fbp import FilteredBackProjection
from tomo.geometry.grid import Grid
from tomo.geometry.scans import ConeBeam, FanBeam, ParallelBeam
from tomo.inversion.formulation import Formulation
from tomo.operators.projector import projector
from tomo.records.scan import Scan
from tomo.workflows.scans.angles import with_repeated_views
from tomo.workflows.scans.field_of_view import is_cone, pixel_at_axis
from tomo.workflows.scans.shadows import Shadows

_MARGIN, _WIDE_MARGIN = 1 / 8, 1 / 2  # of the cells across, on each side
_MOST_OF_IT = 0.85  # of the detector's field, which the cells must span for the wide one to serve
_COARSE, _BEYOND = 32, 48  # coarse cells across those that are solved, and on each side of them
_WIDEST_STEP = math.radians(1.25)  # about a coarse cell, at the far side of them
_NEAREST = 0.6  # of the source's distance, to which a square of cells may extend


class Margins(NamedTuple):
    """Counts of extra cells."""

    below: int = 0
    above: int = 0
    beside: int = 0
    is_wide: int = False  # so that nothing is taken to lie beyond it

    @classmethod
    def needed(cls, scan: Scan, cells: Grid, shadows: Shadows, *, is_complete: bool) -> "Margins":
        cell, half = cells.spacing[-1], cells.edges[-1][-1]
        is_wider = shadows.is_cut_off or shadows.reach * pixel_at_axis(scan) > half
        beside = math.ceil(_MARGIN * cells.shape[-1]) * is_wider
        spans_the_field = 2 * half > _MOST_OF_IT * scan.shape[2] * pixel_at_axis(scan)
        if is_wide := is_wider and spans_the_field and not is_complete:
            room = (_NEAREST * (scan.source_origin or math.inf) - half) / cell
            share = _WIDE_MARGIN / (2 if is_cone(scan) else 1)  # a cone must fit in memory
            beside = max(int(min(share * cells.shape[-1], room)), beside)
        if not is_cone(scan):
            return cls(0, 0, beside, is_wide)
        top = _top(scan.beam(), half + beside * cell)
        more = max(math.ceil((top - cells.edges[0][-1]) / cell), 0)
        below, above = (more * is_open for is_open in shadows.open_ends)
        return cls(below, above, beside, is_wide)

    def allowed_by(self, given: Formulation) -> "Margins":
        """There can be none if values are given for each cell."""
        if not any(self) or not (given.has_prior or any(map(np.ndim, given.bounds or ()))):
            return self
        warn(
            f"the sample is {self.cause}, which brightens the image's rim; without a prior or "
            "bounds for each cell, that is corrected"
        )
        return Margins()

    def _widths(self, ndim: int) -> list[tuple[int, int]]:
        return [(self.below, self.above), *[(self.beside, self.beside)] * 2][-ndim:]

    def around(self, cells: Grid) -> Grid:
        if not any(self):
            return cells
        sides = zip(cells.edges, cells.spacing, self._widths(cells.ndim), strict=True)
        return Grid.from_edges(
            *(at[0] + cell * np.arange(-low, len(at) + high) for at, cell, (low, high) in sides)
        )

    def cut_off(self, model: Array) -> Array:
        """From a volume, a stack of slices or one slice."""
        sides = zip(model.shape, self._widths(model.ndim), strict=True)
        return model[tuple(slice(low, count - high) for count, (low, high) in sides)]

    @property
    def cause(self) -> str:
        causes = ["wider than the field"] * bool(self.beside)
        causes += ["longer than the cone"] * bool(self.below or self.above)
        return " and ".join(causes)


def _top(beam: ParallelBeam | FanBeam | ConeBeam, half: float) -> float:
    """The height at which a cone's last row leaves a square of that half-width, at most."""
    assert isinstance(beam, ConeBeam)
    slope = beam.data_shape[1] / 2 * beam.pitch / beam.source_detector
    return slope * (beam.source_origin + math.sqrt(2) * half)


class Surroundings:
    """The part of the integrals that comes from beside the cells."""

    def __init__(self, cells: Grid, beam: ParallelBeam | FanBeam | ConeBeam) -> None:
        half, pixel = cells.edges[-1][-1], beam.pitch
        cell, beyond = 2 * half / _COARSE, _BEYOND
        if not isinstance(beam, ParallelBeam):
            beyond = int(np.clip((_NEAREST * beam.source_origin - half) // cell, 0, beyond))
            pixel *= beam.source_origin / beam.source_detector
        shape: tuple[int, ...] = (_COARSE + 2 * beyond,) * 2
        if cells.ndim == 3:
            shape = (2 * math.ceil(_top(beam, half + beyond * cell) / cell), *shape)
        grid = Grid(shape, cell)
        self._inside, self._blur = slice(beyond, beyond + _COARSE), cell / pixel / 2
        # Few views would leave streaks out there, and their shadows would be taken off the data.
        closer, self._repeats = with_repeated_views(beam, _WIDEST_STEP)
        self._back_project = FilteredBackProjection(grid, closer)
        self._A = projector(grid, beam, np.float32)

    def __call__(self, integrals: Array) -> Array:
        """Both are (view, row, bin)."""
        repeated = integrals.repeat(self._repeats, axis=0) if self._repeats > 1 else integrals
        images = self._back_project(repeated)
        images[:, self._inside, self._inside] = 0
        views = self._A.matmat(images.reshape(-1, self._A.shape[1]).T)
        views = views.reshape(len(integrals), -1, integrals.shape[2], views.shape[1])
        # The shadows of coarse cells have steps, which the sample's has not.
        views = gaussian_filter1d(np.moveaxis(views, 3, 1), self._blur, mode="nearest")
        return views.reshape(integrals.shape)
