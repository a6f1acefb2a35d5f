"""Whether the times want a delay, statics or anisotropy that the model lacks."""

from collections.abc import Collection, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tomo._blas import serial_blas
from tomo._checks import Array
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.grid import Grid
from tomo.geometry.sensors import distinct
from tomo.operators.data import Data
from tomo.records.picks import Picks
from tomo.workflows.surveys.evidence import Evidence, TermSizes
from tomo.workflows.surveys.sampling import ENDS, sample_of

# Gains in −2 ln E: that a term must bring, that earns a closer look, and that tells terms apart.
_CLEAR, _WORTH_A_LOOK, _APART = 25.0, 12.0, 20.0
_SLIGHT = 0.01  # of the times: a term that is smaller is not worth a word
_FEWEST_PICKS = 30
# The first look has so many modes if the rays cross so many cells in all, and more with more.
_MODES, _CROSSINGS, _MOST_MODES = 100, 2e4, 400
_PICKS_A_MODE, _CLOSER = 10, 2
_FITS = 1.1  # noise over sigma, below which more modes would find nothing more
_BETTER = 0.6  # of the noise: the most that a large network's statics may leave

Terms = frozenset[str]


class Finding(NamedTuple):
    """In words."""

    sizes: str
    options: str


class Diagnosis:
    """Beside the terms that are `given`, of "delay", "sources", "receivers", "anisotropy"."""

    def __init__(
        self,
        picks: Picks,
        data: Data,
        grid: Grid,
        given: Collection[str],
        residuals: Array | None = None,
    ) -> None:
        self._picks, self._given = picks, frozenset(given)
        self.evidence: Evidence | None = None
        if data.count < _FEWEST_PICKS:
            return
        crossings = len(picks.rays) * np.mean(grid.shape)
        modes = int(min(_MODES * max(crossings / _CROSSINGS, 1) ** 0.25, _MOST_MODES))
        sample = sample_of(picks.rays, data, vertical_of(picks), _PICKS_A_MODE * modes, residuals)
        self._statics_mimic_ground = _is_a_large_network(picks, modes)
        with serial_blas():
            self._weigh(Evidence(sample, modes).without_outliers())
            if self._needs_a_closer_look():
                self._weigh(Evidence(sample, _CLOSER * modes).without_outliers())

    def _needs_a_closer_look(self) -> bool:
        """Ground that so few modes cannot follow may itself look like a term."""
        assert self.evidence
        suspects = self._best(_WORTH_A_LOOK)
        if not (self._given or self._finding(suspects)):
            return False
        noise = self.evidence.estimate(self._given | suspects).noise
        return not self.evidence.sample.has_sigma or noise >= _FITS

    def _weigh(self, evidence: Evidence) -> None:
        self.evidence, sample = evidence, evidence.sample
        names = ["delay", *evidence.statics]
        names += ["anisotropy"] * (sample.level_shares is not None)
        lacking = [name for name in names if name not in self._given]
        sets = (frozenset(some) for k in range(5) for some in combinations(lacking, k))
        self._scores = {terms: evidence.score(terms | self._given) for terms in sets}

    def _best(self, price: float) -> Terms:
        return min(self._scores, key=lambda terms: self._scores[terms] + price * len(terms))

    def wanted(self) -> Finding | None:
        """The terms that the times clearly prefer, and that are large enough to matter."""
        if not self.evidence or not (best := self._best(_CLEAR)):
            return None
        if not (finding := self._finding(best)):
            return None
        # Statics are so unlike the other two that only those are ever mistaken for each other.
        other = best ^ {"delay", "anisotropy"}
        is_close = self._scores.get(other, np.inf) < self._scores[best] + _APART
        if len(other) != len(best) or not is_close or not (rival := self._finding(other)):
            return finding
        sizes = f"{finding.sizes} or for {rival.sizes}, and the survey cannot tell which"
        either = "{} or {}" if len(best) == 1 else "either {}, or else {}"
        return Finding(sizes, either.format(finding.options, rival.options))

    def _finding(self, terms: Terms) -> Finding | None:
        if not (found := [*self._findings(terms)]):
            return None
        sizes, options = zip(*found, strict=True)
        return Finding(" and ".join(sizes), " ".join(options))

    def _findings(self, terms: Terms) -> Iterator[Finding]:
        assert self.evidence
        estimate, unit = self.evidence.estimate(terms | self._given), self._picks.time_unit
        least = _SLIGHT * self.evidence.sample.scale
        if "delay" in terms and abs(estimate.delay) > least:
            yield Finding(f"a delay of {in_unit(estimate.delay, unit)}", "--delay")
        ends = [end for end in ENDS if end in terms and abs(estimate.statics[end]).max() > least]
        if ends and self._statics_mimic_ground:
            without = self.evidence.estimate(terms.difference(ENDS) | self._given)
            ends = ends if estimate.noise < _BETTER * without.noise else []
        if ends:
            is_both = len(self._given.intersection(ENDS).union(ends)) > 1
            option = f"--statics {'both' if is_both else ends[0]}"
            yield Finding(self._largest_static(estimate, ends), option)
        if "anisotropy" in terms and abs(estimate.ratio - 1) > _SLIGHT:
            size = f"anisotropy of {estimate.ratio:.3f} (horizontal over vertical velocity)"
            yield Finding(size, "--anisotropy")

    def _largest_static(self, estimate: TermSizes, ends: list[str]) -> str:
        assert self.evidence
        end = max(ends, key=lambda end: abs(estimate.statics[end]).max())
        positions = self.evidence.sample.stations[end].positions
        largest = largest_static(estimate.statics[end], positions, end, self._picks.time_unit)
        return f"statics of up to {largest}"

    def confuses(self, ratio: float) -> bool:
        """Whether a delay and anisotropy are both given and matter, but either alone would serve.

        Where the two nearly cancel, the fitted `ratio` may be far from 1 although neither is there.
        """
        pair, evidence = {"delay", "anisotropy"}, self.evidence
        if not (evidence and pair <= self._given):
            return False
        both, rest = evidence.score(self._given), self._given - pair
        alone = max(evidence.score(rest | {name}) for name in pair)
        matter = abs(ratio - 1) > _SLIGHT or evidence.score(rest) > both + _CLEAR
        return matter and alone < both + _CLEAR


def _is_a_large_network(picks: Picks, modes: int) -> bool:
    """A map's stations stand on its ground. If they outnumber the modes, statics serve as more."""
    counts = (len(distinct(getattr(picks.rays, end))[0]) for end in ENDS)
    return isinstance(picks.rays, GreatCircles) and max(counts) > modes


def vertical_of(picks: Picks) -> int | None:
    """The number of the axis of anisotropy, if there can be any."""
    if picks.are_changes or not picks.vertical or len(picks.axes) == 1:
        return None
    return picks.axes.index(picks.vertical)


def in_unit(time: float, unit: str) -> str:
    return f"{time:#.3g}".rstrip(".") + f" {unit}".rstrip()


def largest_static(values: Array, positions: Array, end: str, unit: str) -> str:
    at = np.argmax(abs(values))
    digits = 3 - int(np.floor(np.log10(np.ptp(positions, axis=0).max() or 1)))
    place = ", ".join(f"{x:.10g}" for x in positions[at].round(digits) + 0.0)
    return f"{in_unit(values[at], unit)} at the {end[:-1]} at ({place})"
