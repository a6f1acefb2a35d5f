"""Views from opposite sides, which would be mirror images but for their errors.

A full turn has many such pairs. Half a turn has one at most, at the seam where its end meets its
beginning, and that is made of the views on both sides of the seam.
"""

from dataclasses import dataclass

import numpy as np

from tomo._checks import Array
from tomo.workflows.scans.axis.sinogram import Sinogram
from tomo.workflows.scans.noise import roughness, white_noise

NEARLY_OPPOSITE = np.deg2rad(10)
_LEAST_SURPLUS = np.deg2rad(30)  # over half a turn, for pairs to serve better than the seam
_FEWEST_PAIRS, _VALUES_AT_ONCE = 96, 2**16
_SINGLE_VIEWS = 4  # next to the seam; further ones are averaged in ever larger groups
_ROUGH_CONTRAST, _MOST_CONTRAST = 10.0, 1e4  # signal over noise, in power, for the seam's weights
_STEADY_PHASES, _STEADY_POWER = (1.5, 6, 25), 40  # how long motion may be steady, and how strong


@dataclass(frozen=True)
class Pairs:
    """front[k] and back[k], both of shape (pair, bin), are half a turn apart."""

    front: Array
    back: Array

    def rough(self, width: int) -> tuple[Array, Array]:
        """For comparing features of that many bins. Of many pairs, neighbours are averaged."""
        return self.averaged(_some(*self.front.shape).step)

    def averaged(self, count: int) -> tuple[Array, Array]:
        """Means of so many neighbours, scaled to have one view's noise."""
        starts = np.arange(0, self.size, count)
        scale = np.diff(starts, append=self.size)[:, None] ** -0.5
        front, back = (np.add.reduceat(side, starts) * scale for side in (self.front, self.back))
        return front, back

    @property
    def size(self) -> int:
        """The number of pairs."""
        return len(self.front)

    def close(self, bins: int) -> tuple[Array, Array]:
        """The views to compare closely over so many bins."""
        some = _some(len(self.front), bins)
        return self.front[some], self.back[some]

    def matched(self, front: Array, back: Array, bands: Array) -> tuple[Array, Array, Array]:
        """From the close views' spectra (..., view, frequency) to those of pairs.

        Also gives the least variance that their difference can have in each band.
        """
        # One pair may have too few bins in its overlap to show how strong the stripes are.
        least = 4 * roughness(self.front[0]) ** 2 if len(self.front) == 1 else 0.0
        return front, back, np.full(len(bands) - 1, least)


@dataclass(frozen=True)
class Seam(Pairs):
    """Means of views, which are `times` radians from the seam once the back is mirrored."""

    times: Array
    counts: Array  # of views in each mean; like `times`, first the front's and then the back's
    noise: float  # of one view

    def rough(self, width: int) -> tuple[Array, Array]:
        weights = self._weights(np.array([2 / width]), np.array([_ROUGH_CONTRAST]))[0]
        ahead, behind = self._by_side(weights)
        return ahead.T @ self.front, -behind.T @ self.back

    @property
    def size(self) -> int:
        return 1

    def close(self, bins: int) -> tuple[Array, Array]:
        return self.front, self.back

    def matched(self, front: Array, back: Array, bands: Array) -> tuple[Array, Array, Array]:
        both = np.concatenate([front[0], back[0]])
        power = np.add.reduceat(both.var(axis=0), bands[:-1]) / np.diff(bands)
        noise = np.maximum(self.noise**2, power / _MOST_CONTRAST) + np.finfo(np.float32).tiny
        contrast = np.maximum(power / noise - np.mean(1 / self.counts), 0.1)
        frequency = np.pi * (bands[:-1] + bands[1:]) / 2 / bands[-1]
        weights, variance = self._weights(frequency, contrast)
        ahead, behind = self._by_side(np.repeat(weights, np.diff(bands), axis=1))
        return (
            (ahead * front).sum(axis=-2, keepdims=True),
            -(behind * back).sum(axis=-2, keepdims=True),
            variance * noise,
        )

    def _weights(self, frequency: Array, contrast: Array) -> tuple[Array, Array]:
        """Kriging's (view, frequency) weights for the jump at the seam, and the jump's variance.

        Coarse features change slowly with the angle, so many views are averaged; fine ones show
        only in the nearest. `contrast` and the variance are in units of one view's noise power.
        """
        # A usual feature moves by a quarter of the detector's width for each radian.
        phase = frequency[:, None] * self.front.shape[1] / 4 * self.times
        x = abs(phase[:, :, None] - phase[:, None])
        covariance = contrast[:, None, None] * (1 + x + x**2 / 3) * np.exp(-x)  # Matérn's, of 5/2
        # Steady motion across the seam would pass for a shift of the axis, so it must cancel.
        for reach in _STEADY_PHASES:
            drift = phase * np.exp(-((phase / reach) ** 2) / 2) * np.sqrt(contrast + 1)[:, None]
            covariance += _STEADY_POWER * drift[:, :, None] * drift[:, None]
        sides = np.repeat(np.eye(2), [len(self.front), len(self.back)], axis=0)
        solved = np.linalg.solve(covariance + np.diag(1 / self.counts), sides[None])
        jump = np.linalg.inv(sides.T @ solved) @ [1, -1]
        return np.einsum("bvs,bs->vb", solved, jump), jump @ [1, -1]

    def _by_side(self, values: Array) -> list[Array]:
        return np.split(values, [len(self.front)])


def opposites(sinogram: Sinogram) -> list[Pairs]:
    """Sets whose errors are independent; none if no views are nearly opposite."""
    views, turn = sinogram.views, sinogram.radians - sinogram.radians[0]
    surplus = turn[-1] - np.pi
    if surplus >= _LEAST_SURPLUS:
        front, back = _pairs(views, turn)
        if len(front) < 2:
            return [Pairs(front, back)] * len(front)
        # Stripes are the same in all views, so the pairs less their mean are free of them.
        means = front.mean(axis=0, keepdims=True), back.mean(axis=0, keepdims=True)
        return [Pairs(front - means[0], back - means[1]), Pairs(*means)]
    return [_seam(views, turn - surplus / 2)] if surplus >= -NEARLY_OPPOSITE * 1.001 else []


def between(views: Array, turn: Array, wanted: Array) -> Array:
    """Views at the `wanted` angles, of shape (angle, 1) or (angle, bin), by interpolation."""
    place = np.interp(wanted, turn, np.arange(len(turn)))
    before = np.minimum(place.astype(int), len(turn) - 2)
    low, high = (np.take_along_axis(views, index, axis=0) for index in (before, before + 1))
    return low + (place - before) * (high - low)


def _pairs(views: Array, turn: Array) -> tuple[Array, Array]:
    first = np.flatnonzero(turn + np.pi <= turn[-1] + 1e-4)
    wanted = turn[first] + np.pi
    after = np.searchsorted(turn, wanted).clip(1, len(turn) - 1)
    miss = np.minimum(abs(turn[after] - wanted), abs(turn[after - 1] - wanted))
    # Among uneven angles the nearer pairs agree far better.
    near = miss <= min(NEARLY_OPPOSITE, 1.5 * np.median(miss) + 1e-3)
    return views[first[near]], between(views, turn, wanted[near, None])


def _seam(views: Array, turn: Array) -> Seam:
    split = np.searchsorted(turn, np.pi / 2)
    sides = []
    for own, times in (views[:split], turn[:split]), (views[split:], turn[split:] - np.pi):
        rank = np.arange(len(times)) - np.argmin(abs(times))
        groups = np.sign(rank) * np.round(_SINGLE_VIEWS * np.arcsinh(abs(rank) / _SINGLE_VIEWS))
        _, starts, counts = np.unique(groups, return_index=True, return_counts=True)
        means = np.add.reduceat(own, starts) / counts[:, None]
        sides.append((means, np.add.reduceat(times, starts) / counts, counts))
    (front, back), *others = zip(*sides, strict=True)
    times, counts = map(np.concatenate, others)
    return Seam(front, back, times, counts, white_noise(views))


def _some(pairs: int, bins: int) -> slice:
    return slice(None, None, -(-pairs // max(_VALUES_AT_ONCE // bins, _FEWEST_PAIRS)))
