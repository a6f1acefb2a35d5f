"""A fan's rays, sorted into parallel views. That works only if it turned the way its angles say."""

import numpy as np

from tomo.workflows.scans.axis.estimate import Estimate
from tomo.workflows.scans.axis.mirror import from_mirror
from tomo.workflows.scans.axis.opposites import NEARLY_OPPOSITE, Pairs, between, opposites
from tomo.workflows.scans.axis.sinogram import Sinogram

_MOST_VIEWS = 360


def from_fan(sinogram: Sinogram, distance: float) -> Estimate | None:
    """`distance` from source to detector is in bins, and negative if the scan is reversed."""
    middle = (sinogram.views.shape[1] - 1) / 2
    found = from_mirror(opposites(parallel_views(sinogram, distance, middle)))
    if found and abs(found.center - middle) > 0.01 * abs(distance):
        found = from_mirror(opposites(parallel_views(sinogram, distance, found.center)), found)
    if found or not _is_full(sinogram):
        return found
    # Each ray is seen from both ends, so the mean view is symmetric whatever the distance.
    gaps = np.diff(sinogram.radians, append=sinogram.radians[0] + 2 * np.pi)
    mean = np.average(sinogram.views, axis=0, weights=gaps + np.roll(gaps, 1))[None]
    return from_mirror([Pairs(mean, mean)])


def _is_full(sinogram: Sinogram) -> bool:
    return sinogram.widest_gap <= 2 * NEARLY_OPPOSITE


def parallel_views(sinogram: Sinogram, distance: float, center: float) -> Sinogram:
    """The bins stay where they are. A wrong `center` turns all views alike, to first order."""
    views, turn = sinogram.views, sinogram.radians
    fan = np.arctan((np.arange(views.shape[1]) - center) / distance)
    if _is_full(sinogram):
        count = min(len(turn) + len(turn) % 2, _MOST_VIEWS)
        angles = turn[0] + np.arange(count) * 2 * np.pi / count
        wanted = (angles[:, None] + fan - turn[0]) % (2 * np.pi) + turn[0]
        views, turn = np.concatenate([views, views[:1]]), np.append(turn, turn[0] + 2 * np.pi)
    else:
        span = max(np.ptp(turn) - np.ptp(fan), 0)
        angles = turn[0] - fan.min() + np.linspace(0, span, min(len(turn), _MOST_VIEWS))
        wanted = angles[:, None] + fan
    return Sinogram(between(views, turn, wanted), angles, sinogram.first)
