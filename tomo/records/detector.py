"""From a detector's counts to line integrals, some rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tomo import _memory
from tomo._checks import Array
from tomo.operators.xray import xray_data
from tomo.records.blank import BlankViews
from tomo.records.frames import Frames

_SLAB_BYTES, _SLAB_SHARE = 2**29, 0.1  # the most that is read at once, and of the free memory
_BYTES_A_COUNT = 50  # while counts become integrals
_NEIGHBOURS, _DEAD = 5, 0.05  # a pixel with that share of its neighbours' response is dead


@dataclass(frozen=True, eq=False, repr=False)
class Detector:
    """What was recorded. Without a flat, the frames are line integrals already."""

    frames: Frames
    flat: Array | None
    dark: Array | None
    #: For each row after binning, the detector's rows that it averages.
    members: Array
    binning: int
    #: Makes the scan again, with some other keywords.
    reopen: Callable[..., Any]

    @property
    def shape(self) -> tuple[int, int, int]:
        """After binning."""
        angles, _, bins = self.frames.shape
        return angles, len(self.members), bins // self.binning

    def in_views(self, views: Array | slice) -> Self:
        """As if only those had been recorded."""
        return replace(self, frames=self.frames.only(self.frames.views[views]))

    @cached_property
    def _blank(self) -> BlankViews:
        return BlankViews(self.frames)

    def batches(self, batches: Sequence[Array]) -> Iterator[Array]:
        """The integrals of each. Many are read together, as a file may be packed by the frame."""
        angles, _, bins = self.frames.shape
        a_row, first = angles * bins * self.members.shape[1], 0
        budget = min(_SLAB_BYTES, _SLAB_SHARE * _memory.available()) if len(batches) > 1 else 0
        while first < len(batches):
            count = len(batches[first])
            _memory.require(
                _BYTES_A_COUNT * a_row * count, f"reading {count:,} rows", "select fewer rows"
            )
            slab = batches[first : first + max(int(budget // (4 * a_row * count)), 1)]
            rows = np.unique(self.members[np.concatenate(slab)])
            frames = self.frames.read(rows)
            blank = self._blank.among(frames)
            for batch in slab:
                members = self.members[batch].reshape(-1)
                is_all = np.array_equal(rows, members)
                own = frames if is_all else frames.take(np.searchsorted(rows, members), axis=1)
                yield _masked(self._convert(own, members), blank)
            del frames, own
            first += len(slab)

    def _convert(self, frames: Array, rows: Array) -> Array:
        flat, dark = self.flat, self.dark
        if flat is None:
            values = np.ma.MaskedArray(frames.astype(float), ~np.isfinite(frames))
            return self._binned(values)
        if (holes := self.frames.holes) and holes.are_known and holes.fills:
            frames = np.where(np.isin(frames, holes.fills), np.nan, frames)
        zero = 0.0 if dark is None else dark[rows]
        with np.errstate(all="ignore"):
            full = np.where(_dead(flat[rows] - zero), np.nan, flat[rows])
        if self.binning == 1:
            return xray_data(frames, full, zero)
        # Intensities are averaged, as a larger pixel would, and only then is the logarithm taken.
        return xray_data(self._binned(1 - xray_data(frames, full, zero, observable="drop")), 1.0)

    def _binned(self, values: Any) -> Array:
        if self.binning == 1:
            return values
        (angles, _, bins), depth = self.shape, self.members.shape[1]
        blocks = values[..., : bins * self.binning].reshape(angles, -1, depth, bins, self.binning)
        return blocks.mean(axis=(2, 4))


def _masked(integrals: Array, views: Array) -> Array:
    if len(views):
        integrals[views] = np.ma.masked
    return integrals


def _dead(response: Array) -> Array:
    padded = np.pad(np.nan_to_num(response), ((0, 0), (_NEIGHBOURS // 2,) * 2), "reflect")
    return response < _DEAD * np.median(sliding_window_view(padded, _NEIGHBOURS, axis=1), axis=2)
