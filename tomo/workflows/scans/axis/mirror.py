"""The axis as the line in which opposite views are mirror images.

A `Comparison` tries every half bin. `refined` then fits the place by weighted least squares, with
the errors' spectrum taken from the residuals, which also gives the deviation.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from tomo._checks import Array
from tomo.inversion.robust import deviation
from tomo.workflows.scans.axis.estimate import SAMPLING, Estimate
from tomo.workflows.scans.axis.opposites import Pairs
from tomo.workflows.scans.axis.sinogram import FEWEST_BINS

WIDTHS = 3, 5, 13, 31  # of the smoothing, in bins; more noise needs more
_CLEAR, _FAIR, _POOR = 0.15, 0.4, 0.6  # mismatches: 0 for mirror images, and 1 for unrelated views
_EXACT = 2e-3  # a smaller mismatch is no better
_AMPLE = 60  # independent values in an overlap, beyond which more do not make a match likelier
_LEAST_EVIDENCE = 16
_CHANCE = 4.3  # deviations that unrelated views' correlation does not reach
_MANY_PAIRS = 8
_APART = 2  # bins, for two matches to be different ones
_FINEST = 0.6  # of the highest frequency; finer detail is mostly aliased
_IN_A_BAND = 16  # coefficients, at the least, that a variance is estimated from
_MOST_STEPS = 8
_NARROW = 15  # over the overlap's square, is the error that its ends add; fitted to phantoms


class Match(NamedTuple):
    center: float
    mismatch: float
    #: Independent values that were compared.
    size: float

    @property
    def evidence(self) -> float:
        return float(-min(self.size, _AMPLE) * np.log(self.mismatch))

    @property
    def is_telling(self) -> bool:
        is_beyond_chance = self.mismatch < _POOR or (1 - self.mismatch) * self.size**0.5 > _CHANCE
        return is_beyond_chance and self.evidence > _LEAST_EVIDENCE


class Comparison:
    """Of smoothed views about every half bin: place s stands for an axis at (s + 1) / 2.

    Their slopes are compared, less their mean, which no level or slope of the beam changes.
    """

    def __init__(self, pairs: Pairs, width: int) -> None:
        self._views, self._width = pairs.rough(width), width
        front, back = slopes(self._views[0], width), -slopes(self._views[1], width)
        bins = front.shape[1]
        places = np.arange(2 * bins - 1)
        self.centers = (places + 1) / 2
        self._low, self._high = np.maximum(places - bins + 1, 0), np.minimum(places + 1, bins)
        overlap, ahead, behind = self._high - self._low, self._sums(front), self._sums(back)
        length = fft.next_fast_len(len(places), real=True)
        spectrum = (fft.rfft(front, length) * fft.rfft(back, length)).sum(axis=0)
        shared = fft.irfft(spectrum, length)[: len(places)] - (ahead * behind).sum(axis=0) / overlap
        variance = self._sums((front**2 + back**2).sum(axis=0))
        variance -= (ahead**2 + behind**2).sum(axis=0) / overlap
        self._is_open = (overlap >= max(FEWEST_BINS - 1, 2 * width)) & (
            variance > 1e-6 * variance.max()
        )
        self._variance = np.where(self._is_open, variance, np.inf)
        self._mismatch = 1 - 2 * shared / self._variance
        self._count = len(front) * (overlap / width - 2).clip(0.5)

    def best(self, allowed: Array | bool = True) -> Match:
        mismatch = np.where(allowed, self._mismatch, 1).clip(_EXACT, 1)
        best = np.argmin(np.minimum(self._count, _AMPLE) * np.log(mismatch))
        return Match(float(self.centers[best]), float(mismatch[best]), float(self._count[best]))

    def plausible(self) -> Array:
        """Where many pairs differ by little more than their noise, as they must at the axis."""
        noise = sum(deviation(np.diff(side, 2), axis=0) ** 2 for side in self._views)
        noise = np.pad(noise, (0, 1), "edge") / 6 * len(self._views[0])
        expected = self._sums(noise) * noise_in_slopes(self._width)
        excess = np.where(self._is_open, self._mismatch - 1.5 * expected / self._variance, 0)
        return minimum_filter1d(excess, 3) < _CLEAR

    def _sums(self, values: Array) -> Array:
        """Over each place's overlap."""
        running = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1)
        return running[..., self._high] - running[..., self._low]


def from_mirror(sets: Sequence[Pairs], near: Estimate | None = None) -> Estimate | None:
    """None if the views match nowhere, or nowhere `near` an earlier estimate."""
    if not sets:
        return None
    compare = cache(lambda index, width: Comparison(sets[index], width))
    centers = compare(0, WIDTHS[0]).centers
    allowed = np.ones(len(centers), bool)
    if near:
        allowed = abs(centers - near.center) < 5 * near.std + 0.01 * len(centers) + 1
    likely, matches = allowed, list[Match]()
    for width in WIDTHS:
        # Over a wide overlap, unrelated views can look more alike than a narrow, noisy true match.
        if sets[0].size >= _MANY_PAIRS:
            likely = likely & compare(0, width).plausible()
        matches = [match for match in matches if likely[round(2 * match.center) - 1]]
        found = [compare(index, width).best(likely) for index in range(len(sets))]
        # A later set is the mean view and itself, which match by chance far more often.
        sure = [
            m for m in found[1:] if m.mismatch < _CLEAR / 3 and m.evidence > 2 * _LEAST_EVIDENCE
        ]
        matches += [match for match in (found[0], *sure) if match.is_telling]
        if sets[0].size > 1 and any(match.mismatch < _CLEAR for match in matches):
            break
    if not matches and (m := compare(0, WIDTHS[1]).best(allowed)).is_telling and m.mismatch < _FAIR:
        matches = [m]  # the object has moved a little, or the axis leans
    if not matches:
        return refined(sets, near.center) if near else None
    best = max(matches, key=lambda match: match.evidence).center
    # At the seam of a scan with few views, an edge that moves fast can match in a wrong place.
    rivals = [m.center for m in matches if m.mismatch < _CLEAR and abs(m.center - best) > _APART]
    starts = [best, *rivals[:1]] if sets[0].size == 1 else [best]
    fits = [fit for start in starts if (fit := refined(sets, start))]
    return min(fits, key=lambda fit: fit.std, default=None)


def slopes(views: Array, width: int) -> Array:
    """Along the detector, of features of that many bins."""
    return uniform_filter1d(np.diff(uniform_filter1d(views, width)), width)


def noise_in_slopes(width: int) -> float:
    """Their variance, for white noise of variance 1."""
    return float(np.sum(slopes(np.eye(1, 4 * width, 2 * width), width) ** 2))


def refined(sets: Sequence[Pairs], center: float) -> Estimate | None:
    """By Newton's method. None if it leaves the detector, or the views hold nothing to go by."""
    bins = sets[0].front.shape[1]
    for _ in range(_MOST_STEPS):
        if min(center, bins - 1 - center) < FEWEST_BINS / 2 - 1:
            return None
        gradient, curvature, variance = np.sum([_terms(pairs, center) for pairs in sets], axis=0)
        if not curvature > 0:
            return None
        step, std = -gradient / curvature, np.sqrt(variance) / curvature
        center += np.clip(step, -2, 2)
        if abs(step) < 0.05 + std / 2:
            break
    else:
        std = np.hypot(std, step)
    if std > 2 * SAMPLING:
        # In noise the weights follow the trial, so that a step covers only part of the way.
        reach = min(2 * std + 0.1, 2) * (1 if center < bins / 2 else -1)
        gradient, curvature, _ = np.sum([_terms(pairs, center + reach) for pairs in sets], axis=0)
        std /= np.clip(gradient / curvature / reach, 0.4, 1) if curvature > 0 else 0.4
    overlap = 2 * min(center, bins - 1 - center) + 1
    return Estimate(float(center), float(np.linalg.norm([std, SAMPLING, _NARROW / overlap**2])))


def _terms(pairs: Pairs, center: float) -> tuple[float, float, float]:
    """The misfit's gradient and curvature in the axis's place, and the gradient's variance."""
    twice = round(2 * center)
    last = min(twice, pairs.front.shape[1] - 1) - 1
    first, shift = twice - last, center - twice / 2
    front, back = (_resampled(side, first, last, shift) for side in pairs.close(last - first + 1))
    count = front.shape[-1]
    front, back = (fft.dct(_less_line(side), norm="ortho") for side in (front, back[..., ::-1]))
    bands = _bands(count, pairs.size)
    front, back, least = pairs.matched(front, back, bands)
    residual, slope = front - back
    # Stripes and the beam's profile spoil only what is odd about the axis, so the cosines of odd
    # and of even order each get their own variance.
    order = np.arange(count)
    group = 2 * (np.searchsorted(bands, order, "right") - 1) + order % 2
    sizes = np.bincount(group)[group] * len(residual)

    def local(values: Array) -> Array:
        return np.bincount(group, values.sum(axis=0))[group] / sizes

    frequency = np.pi * order / count
    used = (order > 0) & (order <= _FINEST * count)
    power, step = local(slope**2), 0.0
    floor = np.maximum(least[group // 2], 1e-6 * np.mean(power)) + np.finfo(np.float32).tiny
    for _ in range(2):  # the second time, without the residual that the step will remove
        noise = np.maximum(local((residual + step * slope) ** 2), floor)
        # The slope has noise too, which adds nothing to the curvature.
        blur = frequency**2 * noise
        signal = (power - local(blur[None] * len(residual)) * (1 + np.sqrt(8 / sizes))).clip(0)
        weights = used * signal / (noise * np.maximum(power, floor))
        gradient = weights @ (residual * slope).sum(axis=0)
        curvature = weights @ (slope**2 - blur).sum(axis=0)
        step = -gradient / curvature if curvature > 0 else 0.0
    # Weights from a few residuals favour those that are small by chance.
    variance = (weights**2 * noise * (1 + 6 / sizes)) @ (slope**2).sum(axis=0)
    return gradient, curvature, variance


def _bands(count: int, pairs: int) -> Array:
    """The edges of bands of half an octave, or more if they would hold too few coefficients."""
    edges, least = [0], max(2 * _IN_A_BAND // (pairs + 1), 2)
    while (edge := max(edges[-1] + least, round(1.41 * edges[-1]))) + least <= count:
        edges.append(edge)
    return np.array([*edges, count])


def _resampled(views: Array, first: int, last: int, shift: float) -> Array:
    """Values and slopes at the bins from `first` to `last`, plus `shift`, by Lanczos's kernel."""
    taps = np.arange(-3, 4)
    x = taps - (shift + np.array([[0], [1e-3], [-1e-3]]))
    kernels = np.sinc(x) * np.sinc(x / 4)
    kernels /= kernels.sum(axis=1, keepdims=True)
    padded = views.take(np.arange(first - 3, last + 4), axis=1, mode="clip")
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=1)
    both = np.stack([kernels[0], (kernels[1] - kernels[2]) / 2e-3])
    return np.einsum("kt,vbt->kvb", both, windows, optimize=True)


def _less_line(values: Array) -> Array:
    """The beam's level and slope are unknown in each view."""
    ramp = np.linspace(-1, 1, values.shape[-1])
    level = values.mean(axis=-1, keepdims=True)
    return values - level - (values @ ramp / (ramp @ ramp))[..., None] * ramp
