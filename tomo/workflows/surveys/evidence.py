"""The evidence for a delay, statics and anisotropy in a survey's times, each at its best smoothing.

Scores are −2 ln of the marginal likelihood. The noise is scaled up where it seems to exceed sigma,
and the prior on the statics is the likeliest. A delay and a ratio are free.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tomo._checks import Array
from tomo.inversion.robust import MEDIAN
from tomo.workflows.surveys.ellipse import time_factors, uniform_ratio
from tomo.workflows.surveys.sampling import ENDS, Sample
from tomo.workflows.surveys.smooth_ground import SmoothGround

# The places of the columns that come before the stations'.
_TIMES, _UNIFORM, _FREE, _FIRST = 0, 1, {"delay": 2, "anisotropy": 3}, np.arange(4)
_SPREADS = np.geomspace(0.1, 1e4, 31)  # of statics, over the noise
_QUIETEST = 1e-3  # without sigma, noise is taken to be at least this share of the times
_DEPENDENT = 1e-9  # the share of a column that must be its own for the data to tell it
_GROSS, _MUCH = 5.0, 0.25  # deviations, and the share of the misfit for which outliers are dropped
_HINT = 4.0  # the gain in score below which statics are taken to be 0
_LONE = 0.03  # of the times: a thin layer at one sensor passes for a lone static up to this size


class TermSizes(NamedTuple):
    """Of one set of terms."""

    noise: float  # over sigma
    delay: float
    ratio: float
    statics: dict[str, Array]


class Statics(NamedTuple):
    """The likeliest prior for those of one end. Deviations are over the noise's scale."""

    #: The deviation if all stations scatter alike.
    spread: float
    #: If it is likelier that only one station has a static: its number, and its deviation.
    lone: int | None = None
    size: float = 0.0


class Evidence:
    """It works on the forms Xᵀ C⁻¹ X of `SmoothGround`, with one for each weight.

    X holds the times, a uniform ground, the delay, the anisotropy, and then a column a station.
    """

    def __init__(self, sample: Sample, size: int) -> None:
        self.sample, self._size, weights = sample, size, sample.weights
        lengths, times = sample.rays.lengths * weights, sample.times * weights
        self._quietest = 1.0 if sample.has_sigma else _QUIETEST**2 * float(np.mean(times**2)) or 1.0
        self._slowness = float(lengths @ times / (lengths @ lengths))
        left = times - self._slowness * lengths
        columns = np.column_stack([left, lengths, weights, self._ellipse(lengths, times)])
        self._places: dict[str, Array] = {}  # of each end's columns
        for end, (positions, numbers) in sample.stations.items():
            own = np.arange(len(positions))
            self._places[end] = columns.shape[1] + own
            columns = np.hstack([columns, weights[:, None] * (numbers[:, None] == own)])
        self._ground = SmoothGround(sample.rays, weights, columns, size)
        #: For the ends that show any.
        self.statics: dict[str, Statics] = {}
        for end in sample.stations:
            self._weigh_statics(end)
        if len(sample.stations) > 1 and ENDS[1] in self.statics:  # they passed for noise at first
            self._weigh_statics(ENDS[0])
        self._known: dict[tuple[str, ...], tuple[Array, Array]] = {}

    def _ellipse(self, lengths: Array, times: Array) -> Array:
        """The times for each unit of extra level slowness, which are exact at the likely ratio."""
        if (shares := self.sample.level_shares) is None:
            return 0 * lengths
        ratio = uniform_ratio(lengths, shares, times, self.sample.weights)
        return lengths * shares * (1 + 1 / ratio) / (1 + time_factors(shares, ratio))

    def _ends(self, terms: Collection[str]) -> tuple[str, ...]:
        return tuple(end for end in ENDS if end in terms and end in self.statics)

    def _static_columns(self, ends: Collection[str]) -> tuple[Array, Array]:
        """The places and the deviations of those that may differ from 0."""
        deviations = np.zeros(self._ground.forms.shape[1])
        for end in ends:
            spread, lone, size = self.statics[end]
            if lone is None:
                deviations[self._places[end]] = spread
            else:
                deviations[self._places[end][lone]] = size
        return np.flatnonzero(deviations), deviations[deviations > 0]

    def _price(self, end: str) -> float:
        """What it adds to a score that a lone static might have been at any station."""
        return 2 * float(np.log(len(self._places[end])))

    def _given_statics(self, ends: Collection[str], kept: Array) -> tuple[Array, Array]:
        """The forms of the kept columns, and the determinants, with those statics in the noise."""
        forms, determinants = self._ground.forms, self._ground.log_determinants
        places, deviations = self._static_columns(ends)
        rows = forms[:, places] * deviations[:, None]
        cross, inner = rows[:, :, kept], rows[:, :, places] * deviations + np.eye(len(places))
        left = forms[:, kept[:, None], kept] - cross.swapaxes(1, 2) @ np.linalg.solve(inner, cross)
        price = sum(self._price(end) for end in ends if self.statics[end].lone is not None)
        return left, determinants + np.linalg.slogdet(inner)[1] + price

    def _given_free(
        self, forms: Array, determinants: Array, terms: Collection[str]
    ) -> tuple[Array, Array]:
        """With a uniform ground too. A column that adds nothing to those before is passed over."""
        determinants = determinants + np.log(forms[:, _UNIFORM, _UNIFORM])
        for k in _free_columns(terms):
            own = forms[:, k, k]
            own = np.where(own > _DEPENDENT * self._ground.forms[:, k, k], own, np.inf)
            forms = forms - forms[:, k, :, None] * (forms[:, k] / own[:, None])[:, None]
        return forms, determinants

    def _scores(self, objective: Array, determinants: Array) -> tuple[Array, Array]:
        """With the noise's variance."""
        freedom = len(self.sample.times) - 1
        variance = np.maximum(objective / freedom, self._quietest)
        return objective / variance + freedom * np.log(variance) + determinants, variance

    def _weigh_statics(self, end: str) -> None:
        """Beside all other terms."""
        self.statics.pop(end, None)
        given = self._given_statics(self.statics, np.append(_FIRST, self._places[end]))
        forms, determinants = self._given_free(*given, _FREE)
        best = int(np.argmin(self._scores(forms[:, _TIMES, _TIMES], determinants)[0]))
        # Statics only take roughness from the ground, so much lighter weights need not be tried.
        first = max(best - 1, 0)
        forms, determinants, best = forms[first:], determinants[first:], best - first
        objective, stations = forms[:, _TIMES, _TIMES], slice(len(_FIRST), None)
        pulls, gram = forms[:, _TIMES, stations], forms[:, stations, stations]
        tried = np.append(0, _SPREADS) / np.sqrt(np.mean(self.sample.weights**2))
        variances = tried[:, None, None] ** 2

        def scores(pulls: Array, squares: Array) -> Array:
            """For each deviation that is tried, of statics along columns at right angles."""
            gains = 1 + variances * squares.clip(0)
            left = objective - np.sum(variances * pulls**2 / gains, axis=-1)
            return _least(self._scores(left, determinants + np.log(gains).sum(axis=-1))[0])

        values, vectors = np.linalg.eigh(gram)
        alike = scores(np.einsum("wij,wi->wj", vectors, pulls), values) + _HINT * (tried > 0)
        spread = float(tried[np.argmin(alike)])

        # Statics that scatter alike miss a lone one where the ground can hide it, as in a corner.
        squares = gram.diagonal(axis1=1, axis2=2)
        sizes = pulls[best] / (squares[best].clip(0) + tried[-1] ** -2)
        lone = int(np.argmax(sizes * pulls[best]))
        is_large = abs(sizes[lone]) > _LONE * self.sample.scale
        alone = scores(pulls[:, [lone]], squares[:, [lone]]) + _HINT + self._price(end)
        if is_large and alone.min() < alike.min():
            self.statics[end] = Statics(spread, lone, float(tried[np.argmin(alone)]))
        elif spread:
            self.statics[end] = Statics(spread)

    def _curve(self, terms: Collection[str]) -> tuple[Array, Array]:
        """The score and the noise's variance at each weight."""
        if (ends := self._ends(terms)) not in self._known:
            self._known[ends] = self._given_statics(ends, _FIRST)
        forms, determinants = self._given_free(*self._known[ends], terms)
        return self._scores(forms[:, _TIMES, _TIMES], determinants)

    def score(self, terms: Collection[str]) -> float:
        return float(_least(self._curve(terms)[0][None])[0])

    def _amounts(self, terms: Collection[str]) -> tuple[Array, int, float]:
        """Of each column; the number of the best weight; and the noise's variance."""
        scores, variances = self._curve(terms)
        form, free = self._ground.forms[best := int(np.argmin(scores))], _free_columns(terms)
        statics, deviations = self._static_columns(self._ends(terms))
        places, firmness = np.append(free, statics), np.pad(deviations**-2, (len(free), 0))
        matrix = form[np.ix_(places, places)] + np.diag(firmness)
        scales = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf) ** -0.5
        even, amounts = scales[:, None] * matrix * scales, np.zeros(len(form))
        solved = np.linalg.lstsq(even, scales * form[_TIMES, places], _DEPENDENT)[0]
        amounts[places] = scales * solved
        return amounts, best, float(variances[best])

    def estimate(self, terms: Collection[str]) -> TermSizes:
        amounts, _, variance = self._amounts(terms)
        vertical, extra = self._slowness + amounts[_UNIFORM], amounts[_FREE["anisotropy"]]
        ratio = vertical / (vertical + extra) if extra else 1.0
        statics = {end: amounts[places] for end, places in self._places.items() if end in terms}
        return TermSizes(variance**0.5, float(amounts[_FREE["delay"]]), float(ratio), statics)

    def without_outliers(self) -> "Evidence":
        """Picks that no term explains would pass for noise, in which any term is lost."""
        amounts, weight, _ = self._amounts([*_FREE, *ENDS])
        amounts[_TIMES] = -1
        sizes = abs(self._ground.residuals(amounts, weight))
        kept = sizes <= _GROSS * max(np.median(sizes) / MEDIAN, self._quietest**0.5)
        if np.sum(sizes[~kept] ** 2) <= _MUCH * np.sum(sizes**2):
            return self
        return Evidence(self.sample.only(kept), self._size)


def _free_columns(terms: Collection[str]) -> list[int]:
    return [_UNIFORM, *(place for name, place in _FREE.items() if name in terms)]


def _least(scores: Array) -> Array:
    """Of each row, by a parabola between the weights that were tried."""
    best = np.argmin(scores, axis=1)[:, None]
    near = (best + np.arange(-1, 2)).clip(0, scores.shape[1] - 1)
    before, least, after = np.take_along_axis(scores, near, axis=1).T
    bend = np.where((before > least) & (after > least), before + after - 2 * least, np.inf)
    return np.asarray(least - (after - before) ** 2 / (8 * bend))
