"""A part of a survey that is small enough for dense algebra, and still shows its faults."""

from typing import NamedTuple

import numpy as np

from tomo._checks import Array
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.rays import Rays
from tomo.geometry.sensors import distinct
from tomo.operators.data import Data
from tomo.workflows.surveys.ellipse import level_shares

ENDS = "sources", "receivers"
_FEWEST_PICKS = 3  # of a station, on average, for its static to differ from noise
_SUSPECTS = 4
_MORE_STATIONS = 1.6  # than a complete survey of the sample's size would have at each end
_ON_A_MAP = 0.2  # its anomalies are a few percent, where those between wells are tens


class Stations(NamedTuple):
    positions: Array
    numbers: Array  # for each pick, or −1 if its station is not among them


class Sample(NamedTuple):
    rays: Rays
    times: Array
    weights: Array
    has_sigma: bool
    stations: dict[str, Stations]  # for each end that can have statics
    level_shares: Array | None  # None where anisotropy has no meaning

    @property
    def scale(self) -> float:
        """The time beside which a delay or a static is large or slight."""
        share = _ON_A_MAP if isinstance(self.rays, GreatCircles) else 1.0
        return share * float(np.mean(abs(self.times)))

    def only(self, kept: Array) -> "Sample":
        stations = {end: Stations(at, own[kept]) for end, (at, own) in self.stations.items()}
        shares = None if self.level_shares is None else self.level_shares[kept]
        own = self.rays[kept], self.times[kept], self.weights[kept]
        return Sample(*own, self.has_sigma, stations, shares)


def sample_of(
    rays: Rays, data: Data, vertical: int | None, count: int, residuals: Array | None = None
) -> Sample:
    """At most `count` picks, first those of some stations, with the worst fitted among them."""
    random, weights = np.random.default_rng(0), data.weigh(1.0 * data.used)
    most, stations = int(_MORE_STATIONS * count**0.5), {}
    priority = random.random(len(rays)) - np.where(data.used, 0, np.inf)
    for end in ENDS:
        positions, numbers = distinct(getattr(rays, end))
        if not 1 < len(positions) <= data.count / _FEWEST_PICKS:
            continue
        order = random.permutation(len(positions))
        if residuals is not None:
            pulls = np.bincount(numbers, weights**2 * residuals) ** 2
            sizes = np.bincount(numbers, weights**2)
            worst = np.argsort(-pulls / np.where(sizes, sizes, 1), kind="stable")[:_SUSPECTS]
            order = np.concatenate([worst, order[~np.isin(order, worst)]])
        chosen, places = np.sort(order[:most]), np.full(len(positions), -1)
        places[chosen] = np.arange(len(chosen))
        stations[end] = Stations(positions[chosen], places[numbers])
        priority += stations[end].numbers >= 0
    count = min(count, data.count)
    kept = np.sort(np.argpartition(-priority, count - 1)[:count])
    sample = Sample(rays, data.values, weights, data.has_sigma, stations, None).only(kept)
    if vertical is None or rays.ndim == 1:
        return sample
    return sample._replace(level_shares=level_shares(sample.rays, vertical))
