"""A first look at a scan: whether the detector sees all of the sample."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from tomo._checks import Array
from tomo.inversion.robust import deviation
from tomo.records.scan import Scan
from tomo.workflows.scans.field_of_view import field_in_bins, nothing_usable
from tomo.workflows.scans.rows import sinograms

_SAMPLED_ROWS = 12
_PATCH, _CLEAR = 5, 6  # views and bins that are averaged; and deviations of that average
_DARK, _AT_AN_END = 0.5, 0.05  # of the largest shadow
_RIM = 1 / 16  # of the bins
_SLOPE = 1.1  # a rim that rises so much inwards, or is dark, is not a dimmed beam
_SOME_VIEWS = 0.03
#: Of the mean view's shadow. Ends that are always darker lie in matter, and not in a dimmed beam.
BATH = 0.25


class Shadow(NamedTuple):
    """Of one row."""

    row: int
    depth: float  # the largest integral, or 0 if the row shows only noise
    is_cut_off: bool  # by the detector's ends
    reach: float  # in bins from the axis


class Shadows:
    """In the `rows` that hold the sample, and in others from first to last, as a mount is faint."""

    def __init__(self, scan: Scan, center: float, rows: Array) -> None:
        last = scan.shape[1] - 1
        others = np.linspace(0, last, _SAMPLED_ROWS).round().astype(int)
        if not (found := list(_shadows(scan, center, np.union1d(rows, others)))):
            raise nothing_usable()
        deepest = max(one.depth for one in found)
        seen = [one for one in found if one.depth >= _AT_AN_END * deepest]
        self.is_cut_off = any(one.is_cut_off for one in seen)
        self.reach = max(one.reach for one in seen)
        #: Whether the sample goes on below the first row, and above the last.
        self.open_ends = [any(one.row == end and one.depth for one in seen) for end in (0, last)]


def _shadows(scan: Scan, center: float, rows: Array) -> Iterator[Shadow]:
    bins = scan.shape[2]
    # The short side of a half acquisition is meant to end within the sample.
    ends = [1 if center < bins / 2 else -1] if field_in_bins(scan, center) > bins else [1, -1]
    for row, sinogram in sinograms(scan, rows):
        mean = uniform_filter(sinogram, _PATCH, mode="mirror")
        noise = _CLEAR * deviation(sinogram - mean) / _PATCH
        depth = float(mean.max()) if mean.max() > 2 * noise else 0.0
        is_cut_off = bool(depth) and any(_ends_inside(mean[:, ::to], noise) for to in ends)
        dark = np.flatnonzero(mean.max(axis=0) > _DARK * depth) if depth else np.zeros(0)
        reach = float(abs(dark - center).max(initial=0))
        yield Shadow(row, depth, is_cut_off, reach)


def _ends_inside(views: Array, noise: float) -> bool:
    """Whether the last bin lies in the sample's shadow, in some of the views."""
    depth, last = views.max(), views[:, -1]
    inner = views[:, -min(max(round(_RIM * views.shape[1]), _PATCH), views.shape[1])]
    is_shaded = last > _AT_AN_END * depth + noise
    is_sample = (inner > _SLOPE * last + noise) | (last > _DARK * depth)
    # Beside a dense part, the matter around it looks faint and level.
    is_immersed = last.min() > BATH * np.ptp(views.mean(axis=0)) + noise
    return bool(is_immersed or np.mean(is_shaded & is_sample) > _SOME_VIEWS)
