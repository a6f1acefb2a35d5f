"""Measures of a sinogram's noise, which the sample's edges and a few bad values do not move."""

import numpy as np

from tomo._checks import Array
from tomo.inversion.robust import deviation

RESOLUTION = 1e-5  # of the largest integral: less is rounding
_SAMPLED_VIEWS = 32


def roughness(views: Array) -> float:
    """The deviation of what differs from bin to bin. In the mean view, that is stripes."""
    return float(deviation(np.diff(views, 2)) / 6**0.5)


def white_noise(views: Array) -> float:
    """The deviation of what differs from bin to bin, and is not common to all views."""
    some = views[:: len(views) // _SAMPLED_VIEWS + 1]
    return roughness(np.diff(some, axis=0)) / 2**0.5 if some[1:].size else 0.0


def jitter(views: Array) -> Array:
    """What changes from one view to the next. White noise keeps its variance."""
    return np.diff(views, 4, axis=0) / np.sqrt(70) if len(views) > 4 else 0 * views
