"""The beam's level in each view, from the air beside the sample."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from tomo._checks import Array
from tomo.workflows.scans.noise import roughness

_MARGIN, _NARROWEST = 32, 2  # a margin is one bin in so many, and at least so many bins
_OPEN = 0.03  # of the sample's shadow: a margin that absorbs less is air
_SLOW = 11  # views, over which the sample's own shadow changes smoothly


def air_by_side(sinograms: Sequence[Array]) -> list[Array]:
    """For each end of the detector that has any, the air of all those rows, as (view, pixel)."""
    sides = [[_margin(one[:, ::way]) for one in sinograms] for way in (1, -1)]
    return [air for side in sides if (air := np.hstack(side)).size]


def level_of(air: Array) -> Array:
    """The line integral that each view has in place of 0. Zingers and bad bins have no say."""
    own = np.median(air, axis=0)
    return np.asarray(np.median(air - own, axis=1) + np.median(own))


def flicker(sinograms: Sequence[Array]) -> Array:
    """The quick changes of level, which show even without air. The views must be in order."""
    means = np.mean([one.mean(axis=1) for one in sinograms], axis=0)
    return np.asarray(means - median_filter(means, _SLOW, mode="nearest"))


def _margin(sinogram: Array) -> Array:
    """The first few bins if the sample never reaches them, or else none."""
    bins, profile = sinogram.shape[1], sinogram.mean(axis=0)
    shadow, wide = float(np.ptp(profile)), max(bins // _MARGIN, _NARROWEST)
    noise, stripes = roughness(sinogram[:, : 4 * wide]), roughness(profile)
    for width in wide, _NARROWEST:
        outer, inner = (sinogram[:, k : k + width].mean(axis=1) for k in (0, width))
        # A sample that is wider than the detector thickens inwards, four times as fast as this.
        slope, rise = shadow * width / bins, inner - outer
        is_level = abs(rise.mean()) <= slope + 3 * stripes / width**0.5
        is_still = np.ptp(np.quantile(rise, [0.02, 0.98])) <= slope + 9 * noise / width**0.5
        is_open = abs(outer).min() <= _OPEN * shadow + 3 * stripes
        if is_level and is_still and (is_open or slope > 6 * stripes / width**0.5):
            return sinogram[:, :width]
    return sinogram[:, :0]
