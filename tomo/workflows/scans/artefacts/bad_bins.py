"""Bins whose values are of no use, since no one offset would mend them."""

import numpy as np

from tomo._checks import Array
from tomo.inversion.robust import deviation
from tomo.workflows.scans.noise import RESOLUTION

_WIDEST_RUN, _SAMPLED_VIEWS, _FEWEST_BINS = 3, 128, 16
_UNSTEADY, _STUCK = 2.5, 10  # times that a bin strays more than its flanks, and moves less
_ABRUPT = 8  # times the steps further in; the shadow of a thin tube's wall comes to 6.5
_LEAST_STEP = 0.01  # of the sample's shadow


def unsteady_bins(sinogram: Array) -> Array:
    """True for those that are stuck, flicker or jump, in runs of up to three.

    Such a run strays from its two flanks as the views go by, while these agree with each other.
    So does an edge that sways within one bin, but that moves, and smoothly.
    """
    lines = np.ascontiguousarray(_some_views(sinogram).T, np.float32)
    bins, found = len(lines), np.zeros(len(lines), bool)
    least, motion = 100 * RESOLUTION * abs(lines).max(), _range(lines)
    quiver = deviation(np.diff(lines, 2), axis=1) / 6**0.5
    for width in range(1, _WIDEST_RUN + 1):
        firsts = np.arange(2, bins - width - 1)
        before, after = firsts - 1, firsts + width
        sides = [
            _departure(lines, before, before - 1, after),
            _departure(lines, after, before, after + 1),
        ]
        # Less is cut off here, or a passing feature could count in the run and not beside it.
        flanks, jitter = np.max([(_range(x, 32), _range(np.diff(x), 32)) for x in sides], axis=0)
        still = np.minimum(motion[before], motion[after]) / _STUCK
        noise = np.minimum(quiver[before], quiver[after]) / _STUCK - least / _STUCK
        is_bad = np.ones(len(firsts), bool)
        for own in firsts + np.arange(width)[:, None]:
            off = _departure(lines, own, before, after)
            straying, steps = _range(off), np.diff(off)
            flickers = _range(steps) > np.maximum(_UNSTEADY * jitter + least, straying)
            jumps = abs(steps).max(axis=1) > 0.7 * straying + 1.5 * flanks
            strays = straying > _UNSTEADY * flanks + least
            # Where little passes, a stuck bin does not stray, but it lacks its flanks' noise.
            is_bad &= flickers | strays & (jumps | (motion[own] < still)) | (motion[own] < noise)
        found[firsts[is_bad, None] + np.arange(width)] = True
    first, last = broken_ends(sinogram)
    found[:first] = found[bins - last :] = True
    return found


def broken_ends(sinogram: Array) -> tuple[int, int]:
    """How many of the first bins, and of the last, are cut off from the rest by a step.

    They have only one flank, and a wrong value there passes for a sample beyond the detector.
    """
    views = _some_views(sinogram)
    if views.shape[1] < _FEWEST_BINS:
        return 0, 0
    least = _LEAST_STEP * np.ptp(np.median(views, axis=0)[_WIDEST_RUN:-_WIDEST_RUN])

    def count(end: Array) -> int:
        steps = np.median(abs(np.diff(end[:, : 2 * _WIDEST_RUN + 1])), axis=0)
        runs = range(_WIDEST_RUN, 0, -1)
        return next((n for n in runs if steps[n - 1] > _ABRUPT * steps[n:].max() + least), 0)

    return count(views), count(views[:, ::-1])


def _some_views(sinogram: Array) -> Array:
    return sinogram[:: -(-len(sinogram) // _SAMPLED_VIEWS)]


def _departure(lines: Array, bins: Array, lower: Array, upper: Array) -> Array:
    """Of each bin from the straight line through two others."""
    share = float(bins[0] - lower[0]) / float(upper[0] - lower[0])
    return np.asarray(lines[bins] - (1 - share) * lines[lower] - share * lines[upper])


def _range(lines: Array, parts: int = 10) -> Array:
    """Of each, without the highest and the lowest of so many parts."""
    ordered, cut = np.sort(lines), lines.shape[1] // parts
    return np.asarray(ordered[:, -1 - cut] - ordered[:, cut])
