"""The rows of great circles on a `SphereGrid`. Once made, they are stored and used like any."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo._threads import Span
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.grid import Grid
from tomo.geometry.rays import RaySet
from tomo.geometry.sphere import SphereGrid, great_circles, require_straight
from tomo.projection.matrix_free import TracedRows
from tomo.projection.tracer import Rows, Tracer, report_no_crossing
from tomo_kernels import arcs

_ENTRIES_AT_ONCE = 2**17


def tracer_for(grid: Grid, rays: RaySet) -> Tracer:
    """Of the paths that these cells call for."""
    if isinstance(grid, SphereGrid):
        return ArcTracer(grid, rays)
    require_straight(rays, grid)
    return Tracer(grid, rays)


class ArcTracer(Tracer):
    grid: SphereGrid
    rays: GreatCircles
    is_straight = False

    def __init__(self, grid: SphereGrid, rays: RaySet) -> None:
        super().__init__(grid, great_circles(rays, grid.radius))
        lon, lat = grid.edges
        meridians = lon if grid.wraps(0) else np.append(lon, lon[0] + 360)
        self._rulers = _ruler(meridians), _ruler(lat)

    def even_widths(self) -> Array:
        return np.empty(0)

    def require_precision(self, dtype: np.dtype[Any]) -> None:
        limits, radius = np.finfo(dtype), self.grid.radius
        if not float(limits.tiny / limits.eps**2) < radius < float(limits.max) / 4:
            raise InputError(f"{dtype} cannot hold the lengths in {self.grid!r}; change the unit")

    def _arcs(self, rows: slice) -> Array:
        return self.rays.arcs[self.numbers(rows)]

    @cached_property
    def offsets(self) -> Array:
        offsets = np.zeros(len(self) + 1, np.int64)
        _threads.run(
            lambda part: arcs.bound_entries(self._arcs(part), *self._rulers, offsets[1:][part]),
            self.chunks((0, len(self))),
        )
        np.cumsum(offsets, out=offsets)
        self._report_outside(self.select(np.arange(len(self)), offsets))
        return offsets

    def _report_outside(self, bounded: Tracer) -> None:
        """An arc may leave the grid between sensors that are both inside."""
        grid, rays = self.grid, self.rays
        if not len(outside := np.flatnonzero(~grid.holds(rays))):
            return
        ends = ("({:g}, {:g})".format(*end[outside[0]]) for end in (rays.sources, rays.receivers))
        warn(
            f"{len(outside):,} of {len(rays):,} rays leave the grid, and only their part inside it "
            f"counts: the great circle of ray {outside[0]}, from {' to '.join(ends)}, "
            f"leaves {grid!r}. Widen the grid"
        )
        if not any(len(rows.cells) for rows in bounded.rows((0, len(self)), self.numbering())):
            report_no_crossing(grid)

    def rows(self, span: Span, numbering: Array) -> Iterator[Rows]:
        bounds = self.offsets[span[0] : span[1] + 1] - self.offsets[span[0]]
        parts = _threads.split_by_work(bounds, int(bounds[-1]) // _ENTRIES_AT_ONCE + 1)
        room = max(bounds[high] - bounds[low] for low, high in parts)
        cells, lengths = np.empty(room, np.int64), np.empty(room)
        grid = *self._rulers, self.grid.shape[0], self.grid.radius
        for low, high in parts:
            offsets, first = np.empty(high - low + 1, np.int64), span[0] + low
            some = self._arcs(slice(first, span[0] + high))
            arcs.trace(some, grid, numbering, offsets, cells, lengths)
            yield Rows(first, offsets, cells[: offsets[-1]], lengths[: offsets[-1]])


def _ruler(degrees: Array) -> Array:
    return np.array([degrees, np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])


class TracedArcs(TracedRows):
    def _sweep(
        self,
        span: Span,
        image: Array,
        row_data: Array,
        roots: Array,
        sums: Array,
        *,
        squared: bool = False,
    ) -> None:
        for rows in self._tracer.rows(span, self._numbering):
            lengths, own = rows.values**2 if squared else rows.values, rows.span
            arcs.sweep(rows.offsets, rows.cells, lengths, image, row_data[own], roots[own], sums)
