"""Trace rays through a grid into CSR rows, in chunks that fit the cache."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from tomo import _memory, _threads
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo._threads import Span
from tomo.geometry.grid import Grid, as_grid
from tomo.geometry.rays import Rays, RaySet, as_ray_set
from tomo_kernels import clipping, trace

#: Points closer than this share of the grid's half-width differ by rounding alone.
SAME_PLACE = 64 * np.finfo(np.float64).eps

_BYTES_A_RAY = 48  # at the most, while looking for symmetry
_RAYS_AT_ONCE = 8192
_ENTRIES_AT_ONCE = 2**17
# Long enough to make a task's overhead vanish, short enough to answer Ctrl-C.
_ENTRIES_A_TASK = 2**22


class Rows(NamedTuple):
    """Consecutive CSR rows. The arrays are reused for the next ones."""

    first: int
    offsets: Array
    cells: Array
    values: Array

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.offsets) - 1)


class Tracer:
    is_straight = True

    def __init__(self, grid: Grid, rays: RaySet) -> None:
        self.grid = as_grid(grid)
        self.rays = as_ray_set(rays, grid.ndim, "grid")
        _memory.require(_BYTES_A_RAY * len(rays), f"a list of {len(rays):,} rays", "use fewer rays")
        faces = [np.array([-0.5, 0.5])] * (3 - grid.ndim) + list(grid.edges)
        self._shape = np.array([len(axis) - 1 for axis in faces])
        self._narrowest = np.array([np.diff(axis).min() for axis in faces])
        self._narrowest[: 3 - grid.ndim] = self._narrowest[3 - grid.ndim :].min()
        #: The grid as the kernels take it.
        self.tables = self._table(faces), self._shape, self._narrowest
        self._reach = math.hypot(*(abs(axis).max() for axis in grid.edges))
        self._list_ends = rays.lister(self._reach)
        #: The number of each row's ray, or None if the rows are all rays.
        self.selected: Array | None = None

    def __len__(self) -> int:
        return len(self.rays if self.selected is None else self.selected)

    def select(self, numbers: Array, offsets: Array | None = None) -> Self:
        """A tracer for these ray numbers alone, with their CSR `offsets` if those are known."""
        if offsets is None:
            offsets = np.zeros(len(numbers) + 1, np.int64)
            np.cumsum(self.offsets[1:][numbers] - self.offsets[numbers], out=offsets[1:])
        other = copy.copy(self)
        other.selected, other.offsets = numbers, offsets
        return other

    def part(self, start: int, stop: int) -> Self:
        """A tracer for these rows alone."""
        offsets = self.offsets[start : stop + 1] - self.offsets[start]
        return self.select(self.numbers(slice(start, stop)), offsets)

    def numbers(self, rows: slice) -> Array:
        """Those of these rows' rays, among all rays."""
        return np.arange(rows.start, rows.stop) if self.selected is None else self.selected[rows]

    def even_widths(self) -> Array:
        """The cells' width on each axis, or nothing unless all are even to rounding."""
        widths = np.ones(3)
        for axis, faces in enumerate(self.grid.edges, 3 - self.grid.ndim):
            even, widths[axis] = np.linspace(faces[0], faces[-1], len(faces), retstep=True)
            if abs(faces - even).max() > SAME_PLACE * (faces[-1] - faces[0]) / 2:
                return np.empty(0)
        return widths

    def require_precision(self, dtype: np.dtype[Any]) -> None:
        limits = np.finfo(dtype)
        narrowest = float(self._narrowest.min())
        if narrowest < float(limits.tiny / limits.eps) or 2 * self._reach > float(limits.max):
            raise InputError(f"{dtype} cannot hold the lengths in {self.grid!r}; change the unit")

    def _table(self, by_axis: Sequence[Array]) -> Array:
        """One row for each of the kernels' three axes."""
        table = np.zeros((3, self._shape.max() + 1), by_axis[0].dtype)
        for row, values in zip(table[3 - len(by_axis) :], by_axis, strict=True):
            row[: len(values)] = values
        return table

    def numbering(self, by_axis: Sequence[Array] | None = None) -> Array:
        """A table for the kernels: cell (i, j, k) is table[0, i] + table[1, j] + table[2, k].

        By default that numbers the cells in C order.
        """
        if by_axis is None:
            shape = self.grid.shape
            by_axis = [np.arange(n) * math.prod(shape[a + 1 :]) for a, n in enumerate(shape)]
        return self._table(by_axis)

    @cached_property
    def offsets(self) -> Array:
        """CSR offsets with room for every row; a ray through corners leaves some unused."""
        report_outside(self.grid, self.rays)
        offsets = np.zeros(len(self) + 1, np.int64)

        def bound(part: slice) -> None:
            clipping.bound_entries(self.ends(part), *self.tables, self.courses(), offsets[1:][part])

        _threads.run(bound, self.chunks((0, len(self))))
        np.cumsum(offsets, out=offsets)
        if not offsets[-1]:
            report_no_crossing(self.grid)
        return offsets

    @property
    def entries(self) -> int:
        return int(self.offsets[-1])

    def tasks(self) -> list[Span]:
        """Spans of rays with equal work, enough for every thread."""
        return _threads.split_for_threads(self.offsets, _ENTRIES_A_TASK)

    @staticmethod
    def chunks(span: Span) -> list[slice]:
        """Few enough rays at a time for their ends to stay in the cache."""
        return [slice(at, min(at + _RAYS_AT_ONCE, span[1])) for at in range(*span, _RAYS_AT_ONCE)]

    @staticmethod
    def courses() -> Array:
        """Scratch in which the kernels note how a ray moves along each axis."""
        return np.zeros(3, clipping.COURSE)

    def ends(self, rows: slice) -> Array:
        return self.ends_of(self.numbers(rows))

    def ends_of(self, numbers: Array) -> Array:
        """The end points, (n, 2, 3), of the rays with these numbers among all rays."""
        return self._list_ends(numbers.astype(np.int64, copy=False))

    def rows(self, span: Span, numbering: Array) -> Iterator[Rows]:
        """The rows of a span of rays, each in its order of travel."""
        room = int(np.diff(self.offsets[span[0] : span[1] + 1]).max())
        room = min(max(room, _ENTRIES_AT_ONCE), self.entries)
        cells, lengths = np.empty(room, np.int64), np.empty(room)
        offsets = np.empty(_RAYS_AT_ONCE + 1, np.int64)
        courses, times, grid = self.courses(), np.empty_like(self.tables[0]), self.tables
        for part in self.chunks(span):
            first, ends = part.start, self.ends(part)
            while len(ends):
                done = trace.trace(ends, *grid, courses, times, numbering, offsets, cells, lengths)
                used = offsets[done]
                yield Rows(first, offsets[: done + 1], cells[:used], lengths[:used])
                first, ends = first + done, ends[done:]


def report_no_crossing(grid: Grid) -> None:
    warn(f"no ray crosses {grid!r}; check the units and the grid's origin")


def report_outside(grid: Grid, rays: RaySet) -> None:
    if not isinstance(rays, Rays):
        return
    count = ray = 0
    for part in Tracer.chunks((0, len(rays))):
        inside = grid.contains(rays.sources[part]) & grid.contains(rays.receivers[part])
        ray = ray if count else part.start + int(inside.argmin())
        count += int(np.sum(~inside))
    if count:
        sensors = rays.receivers if grid.contains(rays.sources[[ray]])[0] else rays.sources
        point = sensors[ray]
        warn(
            f"{count:,} of {len(rays):,} rays have a sensor outside the grid, and only "
            f"their part inside it counts: ray {ray} ends at {tuple(point.tolist())}, "
            f"outside {grid!r}"
        )
