"""The axis from each view's centre of mass, which swings about it as c + a cos θ + b sin θ.

It needs no opposite views, but the whole object in view, and air on both sides to tell the beam's
own level and slope in each view.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from tomo._checks import Array
from tomo.workflows.scans.axis.estimate import SAMPLING, Estimate
from tomo.workflows.scans.axis.sinogram import Sinogram
from tomo.workflows.scans.noise import roughness, white_noise

_EDGE_SHARE = 0.02  # of the bins, on each side, that must be air
_MOST_EDGE = 0.05  # of the peak: an edge that changes by more is not air
_MOST_MASS_CHANGE = 0.05
_LEAST_SPAN = np.deg2rad(30)
_CLEAR = 6  # times the mass that stripes alone would give
_MOST_VIEWS = 400
_STRETCHES = 8  # of the scan, whose errors are taken as independent


def from_mass(sinogram: Sinogram) -> Estimate | None:
    """None if the object leaves the view, or is seen over too small an angle."""
    step = len(sinogram.views) // _MOST_VIEWS + 1
    views, angles = sinogram.views[::step], sinogram.radians[::step]
    if (shadow := _shadow(views)) is None:
        return None
    bins = np.arange(views.shape[1], dtype=float)
    level = _line_through(~shadow)
    # The zeroth and first moments of a view less its air, as weights on its bins.
    moments = np.stack([shadow, shadow * bins])
    moments = moments - moments @ np.vander(bins, 2) @ level
    mass, moment = moments @ views.T
    seen = mass > np.median(mass) / 2  # a blank frame says nothing
    if np.median(mass) <= _CLEAR * roughness(views.mean(axis=0)) * np.linalg.norm(moments[0]):
        return None
    mass, moment, angles = mass[seen], moment[seen], angles[seen]
    noise = white_noise(views)
    if mass.std() > _MOST_MASS_CHANGE * mass.mean() + 2 * noise * np.linalg.norm(moments[0]):
        return None
    swing = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    if np.ptp(angles) < _LEAST_SPAN or np.linalg.matrix_rank(swing, 1e-6) < 3:
        return None
    middles, inverse = moment / mass, np.linalg.pinv(swing)
    center = inverse[0] @ middles
    # An error common to all views leaves no residual, so its effect is worked out.
    pull = (moments[1] - center * moments[0]) / mass.mean()
    fixed = _fixed_pattern(views, ~shadow, level) * np.linalg.norm(pull)
    left = middles - swing @ (inverse @ middles)
    chance = max(_scatter(left), noise * np.linalg.norm(pull)) * np.linalg.norm(inverse[0])
    # The part of the mass that comes and goes has some lever too.
    unsteady = _scatter(mass / mass.mean() - 1) / np.sqrt(len(mass)) * shadow.sum() / 4
    return Estimate(float(center), float(np.linalg.norm([fixed, chance, unsteady, SAMPLING])))


def _line_through(air: Array) -> Array:
    """The matrix that takes a view to the slope and level of a line through its air."""
    return np.linalg.pinv(np.vander(np.arange(len(air), dtype=float), 2) * air[:, None])


def _shadow(views: Array) -> Array | None:
    """Which bins the object ever covers, with a margin; None if it reaches an edge."""
    count = views.shape[1]
    edge, bins = max(int(_EDGE_SHARE * count), 1), np.arange(count)
    rim = (bins < edge) | (bins >= count - edge)
    above = views - views @ _line_through(rim).T @ np.vander(bins, 2).T
    width = 2 * (edge // 2) + 1
    reach = uniform_filter1d(uniform_filter1d(above, width), len(views) // 32 + 1, axis=0)
    peak, noise = np.median(reach.max(axis=1)), white_noise(views)
    slope = views[:, :edge].mean(axis=1) - views[:, -edge:].mean(axis=1)
    if peak <= 0 or slope.std() > _MOST_EDGE * peak / 2 + 2 * noise / np.sqrt(edge):
        return None
    stripes = roughness(views.mean(axis=0))
    faint = 4 * np.hypot(noise / np.sqrt(len(views) // 32 + 1), stripes) / np.sqrt(width)
    covered = np.flatnonzero(reach.max(axis=0) > 0.01 * peak + faint)
    if not len(covered) or covered[0] < edge + 1 or covered[-1] >= count - edge - 1:
        return None
    return (bins >= covered[0] - edge) & (bins <= covered[-1] + edge) & ~rim


def _fixed_pattern(views: Array, air: Array, level: Array) -> float:
    """The deviation of white stripes that would do as much harm as the pattern in the air."""
    mean = views.mean(axis=0)
    left = (mean - np.polyval(level @ mean, np.arange(len(mean))))[air]
    return max(_scatter(left), roughness(mean))


def _scatter(residuals: Array) -> float:
    """Their deviation; or more, if they wander, so that a sum of them grows faster than √n."""
    sums = [part.sum() for part in np.array_split(residuals, _STRETCHES)]
    squares = max(residuals @ residuals, 2 * np.dot(sums, sums))
    return float(np.sqrt(squares / max(len(residuals) - 3, 1)))
