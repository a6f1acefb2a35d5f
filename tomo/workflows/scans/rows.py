"""Which of a detector's rows hold the sample. Every automatic choice rests on those."""

from collections.abc import Iterator

import numpy as np

from tomo._checks import Array
from tomo._errors import quietly
from tomo.direct.gaps import filled
from tomo.records.detector import Detector
from tomo.records.scan import Scan

SAMPLED_VIEWS = 8
_ROWS_AT_ONCE = 128
_STRETCHES = 32  # of a view, over which noise and stripes are averaged out
#: Shares of the contrast in the strongest row: enough to show the axis, and to stand for the rest.
SOME, MUCH = 0.25, 0.5


def rows_with_sample(detector: Detector, share: float) -> Array:
    """Among its rows after binning, judged by a few views."""
    rows = np.arange(detector.shape[1])
    if len(rows) == 1:
        return rows
    few = detector.in_views(slice(None, None, -(-detector.shape[0] // SAMPLED_VIEWS)))
    with quietly():  # the whole scan will speak for itself
        batches = few.batches(np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)))
        return strongest(np.concatenate([*map(contrast, batches)]), share)


def contrast(views: Array) -> Array:
    """How far each row of masked (view, row, bin) integrals departs from a sloping beam."""
    values, usable = filled(views, across_rows=False)
    parts = np.array_split(values, min(_STRETCHES, values.shape[2]), axis=2)
    coarse = np.stack([part.mean(axis=2, dtype=float) for part in parts], axis=2)
    line = np.vander(np.arange(len(parts)), 2)
    departure = (coarse - coarse @ (line @ np.linalg.pinv(line))).std(axis=(0, 2))
    return np.where(usable.any(axis=0), departure, -np.inf)


def strongest(contrasts: Array, share: float) -> Array:
    return np.flatnonzero(contrasts >= share * contrasts.max())


def spread_over(rows: Array, most: int) -> Array:
    count = min(len(rows), most)
    return rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]


def nearest_the_middle(rows: Array, scan: Scan) -> int:
    return int(rows[np.argmin(abs(rows - (scan.shape[1] - 1) / 2))])


def sinograms(scan: Scan, rows: Array) -> Iterator[tuple[int, Array]]:
    """Those that have any usable data: in order of angle, without gaps or blank views."""
    order = np.argsort(scan.radians, kind="stable")
    for row, integrals in zip(rows, scan.detector.batches(list(rows[:, None])), strict=True):
        values, usable = filled(integrals[order], across_rows=False)
        if usable.any():
            yield int(row), values[usable[:, 0], 0]
