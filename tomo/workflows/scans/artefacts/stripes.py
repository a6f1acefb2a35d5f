"""Tell a detector's stripes from the sample, in one sinogram.

A stripe is the same in every view, and so is the shadow of anything round that is centred on the
axis. Only their priors tell them apart. Stripes are independent from bin to bin, with a heavy tail
for the few bad ones. The sample's profile is smooth, except where a centred disc has its edge or
where the views differ, and what is sharp in it has a mirror image across the axis.

All is judged on second differences along the detector, in which a passing edge is an outlier.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack
from scipy.ndimage import maximum_filter, median_filter

from tomo._blas import serial_blas
from tomo._checks import Array
from tomo.inversion.robust import deviation
from tomo.workflows.scans.noise import RESOLUTION

FEWEST_VIEWS, FEWEST_BINS = 8, 16
_ROUNDS, _FREEDOM = 5, 4  # of reweighting, and of the stripes' Student distribution
_SMOOTH = 0.03  # the sample's usual second difference, over the stripes' size
_MOVING, _MIRRORED = 0.4, 0.8  # how much of either kind of roughness the sample may keep
_MOST_DISCS, _SURE_DISC = 12, 4.5  # and the standard errors by which each must stand out
_LEAST_RADIUS = 3  # bins; a thinner rod on the axis looks just like a bad bin
_LONE = 5  # times that a spike exceeds its mirror image, and an ordinary stripe


class Curvature(NamedTuple):
    """The second differences along the detector, summed up over the views."""

    steady: Array
    scatter: Array  # from view to view
    noise: Array  # the part of that which neighbouring views do not share
    views: int

    @classmethod
    def of(cls, sinogram: Array) -> "Curvature":
        """The views must be in the order of their angles."""
        bends = np.diff(np.ascontiguousarray(sinogram.T), 2, axis=0)
        middle = np.median(bends, axis=1)
        bends -= middle[:, None]
        scatter = deviation(bends, axis=1)
        noise = deviation(np.diff(bends, axis=1), axis=1) / 2**0.5
        limit = 2 * scatter[:, None]
        return cls(middle + bends.clip(-limit, limit).mean(axis=1), scatter, noise, len(sinogram))

    @property
    def stripe_size(self) -> float:
        """The standard deviation of ordinary stripes, if those are what bends the profile."""
        return deviation(self.steady) / 6**0.5


def find_stripes(sinogram: Array, center: float) -> Array:
    """The most probable offset of each bin."""
    bends, bins = Curvature.of(sinogram), sinogram.shape[1]
    if not (size := max(bends.stripe_size, RESOLUTION * float(abs(sinogram).max()))):
        return np.zeros(bins)
    moving = np.maximum(bends.scatter**2 - (1.3 * bends.noise) ** 2, 0)
    # Most of the mean's own noise is like a stripe, and goes with them.
    least = (_SMOOTH * size) ** 2 + _MOVING**2 * moving + 0.2 * bends.scatter**2 / bends.views
    of_stripes = size**2 + _lone_spikes(sinogram.mean(axis=0, dtype=float), center, size) ** 2
    of_sample, places = least, np.arange(1, bins - 1)
    for turn in range(_ROUNDS):
        factor = _covariance_factor(of_stripes, of_sample)
        with serial_blas():
            left = _without_discs(factor, bends.steady, center)
        pull = cho_solve_banded((factor, True), left)
        stripes = of_stripes * np.convolve(pull, [1, -2, 1])
        of_stripes = (_FREEDOM * size**2 + stripes**2) / (_FREEDOM + 1)
        rough = np.convolve((of_sample * pull if turn else bends.steady) ** 2, [1 / 3] * 3, "same")
        mirrored = np.interp(2 * center - places, places, rough, np.inf, np.inf)
        of_sample = least + _MIRRORED**2 * np.minimum(rough, mirrored)
    return np.asarray(stripes)


def _lone_spikes(profile: Array, center: float, size: float) -> Array:
    """The heights of those without a mirror image, which centred discs must not explain."""
    heights = abs(profile - median_filter(profile, 5, mode="nearest"))
    bins = np.arange(len(profile))
    mirrored = np.interp(2 * center - bins, bins, maximum_filter(heights, 3), np.inf, np.inf)
    return heights * (heights > _LONE * np.maximum(mirrored, size))


def _covariance_factor(of_stripes: Array, of_sample: Array) -> Array:
    """The banded Cholesky factor of the second differences' covariance, from two variances."""
    before, own, after = of_stripes[:-2], of_stripes[1:-1], of_stripes[2:]
    bands = [before + 4 * own + after + of_sample, -2 * (own + after), after]
    return np.asarray(cholesky_banded(np.array(bands), lower=True))


def _without_discs(factor: Array, steady: Array, center: float) -> Array:
    """Take out the shadows of centred discs, the likeliest first (orthogonal matching pursuit)."""
    shadows = _disc_shadows(len(steady) + 2, center)
    discs, whole = (lapack.dtbtrs(factor, b, uplo="L")[0] for b in (shadows, steady[:, None]))
    squares, left = np.einsum("ij,ij->j", discs, discs), whole[:, 0]
    least, chosen = 1e-6 * squares + np.finfo(float).tiny, list[int]()
    unexplained = squares
    while len(chosen) < _MOST_DISCS:
        scores = abs(left @ discs) / np.sqrt(np.maximum(unexplained, least))
        if scores.max() < _SURE_DISC:
            break
        chosen.append(int(scores.argmax()))
        newest = np.linalg.qr(discs[:, chosen])[0][:, -1]
        left, unexplained = left - newest * (newest @ left), unexplained - (newest @ discs) ** 2
    return np.asarray(
        steady - shadows[:, chosen] @ np.linalg.lstsq(discs[:, chosen], whole[:, 0])[0]
    )


@lru_cache(1)
def _disc_shadows(bins: int, center: float) -> Array:
    """Their second differences, a column for every half bin of radius."""
    radii = np.arange(_LEAST_RADIUS, max(center, bins - 1 - center) + 1, 0.5)
    edges = np.clip((np.arange(bins + 1) - 0.5 - center)[:, None] / radii, -1, 1)
    areas = radii**2 * (edges * np.sqrt(1 - edges**2) + np.arcsin(edges))
    return np.asfortranarray(np.diff(areas, 3, axis=0))
