"""One row's views, cleared of what would mislead the search for the axis."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from tomo._checks import Array
from tomo.direct.gaps import fill_along_last_axis
from tomo.workflows.scans.artefacts.bad_bins import broken_ends
from tomo.workflows.scans.noise import roughness, white_noise

FEWEST_BINS = 8
_OUTLYING = 6  # deviations


class Sinogram(NamedTuple):
    views: Array  # (angle, bin), in order of angle
    radians: Array  # rising, within one turn that begins after the widest gap
    first: int  # the bin that the views begin with

    @property
    def widest_gap(self) -> float:
        return float(2 * np.pi - np.ptp(self.radians))


def cleaned(rows: Array, radians: Array) -> Sinogram | None:
    """The mean of masked (angle, row, bin) integrals. None if too little of them is known."""
    values, missing = np.array(np.ma.getdata(rows), float, order="C"), np.ma.getmaskarray(rows)
    fill_along_last_axis(values, missing)
    present = np.asarray(~missing.all(axis=2))
    known = np.flatnonzero(~missing[:, present.any(axis=0)].all(axis=0).any(axis=0))
    turn, index = np.unique(radians % (2 * np.pi), return_index=True)
    seen = np.any(present[index], axis=1)
    turn, index = turn[seen], index[seen]
    if len(turn) < 2 or len(known) < FEWEST_BINS:
        return None
    start = (np.argmax(np.diff(turn, append=turn[0] + 2 * np.pi)) + 1) % len(turn)
    turn, index = np.append(turn[start:], turn[:start] + 2 * np.pi), np.roll(index, -start)
    views = values[..., known[0] : known[-1] + 1].sum(axis=1)[index]
    views /= present.sum(axis=1)[index, None]
    first, last = broken_ends(views)
    views = views[:, first : views.shape[1] - last]
    _level_bad_bins(views)
    _remove_zingers(views)
    return Sinogram(views, turn, int(known[0]) + first)


def _level_bad_bins(views: Array) -> None:
    """Only a stripe that stands out. The many faint ones are noise, and are weighed as such."""
    mean = views.mean(axis=0)
    excess = mean - median_filter(mean, 5, mode="nearest")
    bad = abs(excess) > _OUTLYING / 2 * roughness(mean)
    # A peak of the object, such as the wall of a tube, is wider, and clipping it would move it.
    beside = np.convolve(np.diff(mean, 2, prepend=mean[0], append=mean[-1]), [1, 0, 1], "same")
    bad &= beside * excess > excess**2
    views[:, bad] -= excess[bad]


def _remove_zingers(views: Array) -> None:
    """A stray photon makes one count far too high. A thin wire, which lowers it, stays."""
    lower = np.minimum(views[:, :-2], views[:, 2:])
    least = max(_OUTLYING * white_noise(views), 0.1 * np.ptp(views.mean(axis=0)))
    np.copyto(views[:, 1:-1], lower, where=views[:, 1:-1] < lower - least)
