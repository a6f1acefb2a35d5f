"""A survey's delay, statics and anisotropy, as nuisance terms of its inversion.

The first two are linear. Anisotropy multiplies each ray's time by a factor, so its ratio is found
by Gauss-Newton steps, in each of which the change of its logarithm is one more nuisance value.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tomo._checks import Array, Record
from tomo._errors import InputError, quietly, warn
from tomo.geometry.sensors import distinct
from tomo.inversion.eliminated import values_of
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Formulation
from tomo.inversion.weights.curve import WeightCurve
from tomo.operators.nuisance.terms import Nuisance
from tomo.records.picks import Picks
from tomo.solvers.stages import remembered, within
from tomo.workflows.options import TermOptions
from tomo.workflows.summary import Summary
from tomo.workflows.surveys import ellipse
from tomo.workflows.surveys.diagnosis import Diagnosis, in_unit, largest_static, vertical_of
from tomo.workflows.surveys.layout import Layout
from tomo.workflows.surveys.sampling import ENDS, Stations
from tomo.workflows.surveys.survey import Survey

_MOST_STEPS, _LONGEST_STEP, _LAST_STEP = 20, 0.3, 2e-4  # of the ratio's logarithm
_ONE_DIP = 1e-3  # the spread of the rays' level shares below which they say nothing of anisotropy
_ONE_LENGTH = 1e-5  # likewise of their lengths, for a delay
_LOOSE = 3.0  # times the noise: the spread of statics that too few picks cannot estimate
_LEAST = 2.0  # spread of statics, in errors of a station's mean
_LIGHTER = 10.0  # than a chosen weight: the one at which the terms' error bars are taken

Settle = Callable[[Survey, Formulation], tuple[Formulation, WeightCurve | None]]
Solve = Callable[[Survey, Formulation], Fit]


class SurveyTerms:
    """Those that were asked for. A user's matrix has no layout, and none."""

    def __init__(self, options: TermOptions, survey: Survey, layout: Layout | None) -> None:
        #: After `fit`, the one that was fitted.
        self.survey = self._isotropic = survey
        ends = [end for end in ENDS if options.statics in (end, "both")]
        self._layout, self._options = layout, options
        #: Those that are fitted, in the order of the fit's values.
        self._names: list[str] = []
        self._stations: dict[str, Stations] = {}
        self._ratio, self._model = 1.0, np.empty(0)
        self._shares: Array | None = None
        self._diagnosis: Diagnosis | None = None
        if layout and layout.stretch is not None:  # a delay adds to the picks' own times
            self._isotropic = survey.stretched(layout.stretch)
        if not (layout and layout.surveyed.are_times):
            options.refuse("data that are not times")
            return
        self._stations = {end: Stations(*distinct(getattr(layout.rays, end))) for end in ends}
        self._names = ["delay"] * bool(options.delay and self._tells_a_delay()) + ends
        if options.anisotropy:
            self._shares = self._level_shares()
            self._names += ["anisotropy"] * (self._shares is not None)

    @property
    def _picks(self) -> Picks:
        assert self._layout
        return self._layout.surveyed

    def _tells_a_delay(self) -> bool:
        lengths = self._isotropic.lengths[self.survey.data.used]
        if np.ptp(lengths) > _ONE_LENGTH * lengths.max():
            return True
        warn(
            "the rays all have one length, so they cannot separate --delay from the velocity; the "
            "delay is left at 0. Measure it, and take it off the times"
        )
        return False

    def _level_shares(self) -> Array | None:
        if self._picks.are_changes:
            raise InputError("--anisotropy needs the times themselves, and not their changes")
        if (vertical := vertical_of(self._picks)) is None:
            raise InputError("--anisotropy needs a vertical coordinate, and a level one beside it")
        shares = ellipse.level_shares(self._picks.rays, vertical)
        if np.ptp(shares[self.survey.data.used]) > _ONE_DIP:
            return shares
        warn(
            "the rays all have one dip, so they cannot separate --anisotropy from the velocity; "
            "the ratio is left at 1, and the model is the slowness along them"
        )
        return None

    def _diagnosed(self, residuals: Array | None = None) -> Diagnosis:
        """Statics need it before the fit, and so without its residuals."""
        if not self._diagnosis:
            data, grid = self._isotropic.data, self._isotropic.A.grid
            assert grid
            self._diagnosis = Diagnosis(self._picks, data, grid, self._names, residuals)
        return self._diagnosis

    @cached_property
    def _linear(self) -> list[Nuisance]:
        delay = [_named(Nuisance.groups(0), "--delay")] * ("delay" in self._names)
        return delay + [
            _named(Nuisance.groups(stations.numbers, self._deviations(end)), "--statics")
            for end, stations in self._stations.items()
        ]

    def _deviations(self, end: str) -> Array | float:
        """Of its statics: the likeliest, above a floor. Without sigma, a pick's error is 1."""
        assert self._layout
        data = self._isotropic.data
        evidence = None if self._layout.is_bent else self._diagnosed().evidence
        error = 1 / float(np.sqrt(np.mean(data.weigh(np.ones(len(data.used)))[data.used] ** 2)))
        if (count := len(self._stations[end].positions)) > data.count / 2:
            warn(
                f"most {end} have one pick, so their statics cannot be separated from noise; "
                "give each the same coordinates in all its picks, or leave them out of --statics"
            )
        if not evidence or end not in evidence.sample.stations:
            return _LOOSE * error
        # A station that the sample has left out may be the slow one.
        sampled = evidence.sample.stations[end].positions
        least = float(
            error * (_LEAST * (count / data.count) ** 0.5 if len(sampled) == count else 1)
        )
        if not (statics := evidence.statics.get(end)):
            return least
        noise = evidence.estimate(self._names).noise if data.has_sigma else 1.0
        spread = max(statics.spread * noise, least)
        if statics.lone is None:
            return spread
        its_picks = (getattr(self._picks.rays, end) == sampled[statics.lone]).all(axis=1)
        deviations = np.full(count, spread)
        deviations[self._stations[end].numbers[its_picks]] = max(statics.size * noise, spread)
        return deviations

    def fit(self, given: Formulation, settle: Settle, solve: Solve) -> tuple[Fit, Formulation]:
        """`settle` chooses the weights that are open. The formulation comes back with them."""
        if self._shares is not None:
            self._start_ratio(self._shares)
            first = self._linearized(given)
            with quietly(), within("first"):
                self._find_ratio(settle(*first)[0], solve)
        given, curve = settle(*self._linearized(given))
        shortfall = self.survey.shortfall
        if self._shares is not None and curve:
            self._find_ratio(given, solve)
        lighter = self._at_a_lighter_weight(given, curve, solve) if curve and self._names else None
        fit = solve(*self._linearized(given))
        if lighter:
            errors = np.hypot(values_of(fit) - lighter["values"], lighter["std"])
            firsts = np.cumsum([len(values) for values in fit.nuisance[:-1]], dtype=int)
            fit = replace(fit, nuisance_std=tuple(np.split(errors, firsts)))
        if self._shares is not None:
            self._take_last_step(float(fit.nuisance[-1][0]))
        self.survey.shortfall = shortfall
        return replace(fit, curve=curve), given

    def _at_a_lighter_weight(self, given: Formulation, curve: WeightCurve, solve: Solve) -> Record:
        """The terms' values and deviations there, from which their errors are taken.

        A chosen weight suits the ground as a whole. It is too heavy for a body in quiet ground, and
        lets a term take the body's place by many times the deviation at that weight.
        """

        def work() -> Record:
            fit = solve(*self._linearized(given.with_weight(curve.name, curve.chosen / _LIGHTER)))
            return {"values": values_of(fit), "std": np.concatenate([*fit.nuisance_std])}

        with quietly(), within("lighter"):
            return remembered("terms", work)

    def _start_ratio(self, shares: Array) -> None:
        survey, data = self._isotropic, self._isotropic.data
        weights = data.weigh(1.0 * data.used)
        others = weights[:, None] * ("delay" in self._names)
        lengths, times = weights * survey.lengths, weights * data.values
        self._ratio = ellipse.uniform_ratio(lengths, shares, times, others)

    def _linearized(self, given: Formulation) -> tuple[Survey, Formulation]:
        """At the latest ratio and model."""
        if not self._names:
            if given.data_covariance is not None:  # it is that of the picks' own times
                self.survey = self._isotropic
            return self.survey, given
        plain, terms, shares = self._isotropic, self._linear, self._shares
        factors = None if shares is None else ellipse.time_factors(shares, self._ratio)
        self.survey = plain.with_terms(factors, has_delay="delay" in self._names)
        if shares is not None:
            terms = [*terms, _named(Nuisance.columns(self._slopes(shares)), "--anisotropy")]
        return self.survey, replace(given, nuisance=sum(terms[1:], terms[0]))

    def _slopes(self, shares: Array) -> Array:
        """Of the times, by the ratio's logarithm.

        Larger factors let smaller anomalies explain the same times, so the penalties alone would
        pull the ratio down. Here the anomalies shrink as the mean factor grows, which undoes that.
        """
        plain, slopes = self._isotropic, ellipse.factor_slopes(shares, self._ratio)
        if not self._model.size:
            return slopes * self.survey.uniform * plain.lengths
        factors, level = ellipse.time_factors(shares, self._ratio), self._model.mean()
        growth = np.average(slopes / factors, weights=plain.data.weigh(1.0 * plain.data.used) ** 2)
        varying = plain.A.matvec(self._model - level)
        return slopes * level * plain.lengths + (slopes - growth * factors) * varying

    def _find_ratio(self, given: Formulation, solve: Solve) -> None:
        def step(survey: Survey, given: Formulation) -> Record:
            fit = solve(survey, given)
            return {"change": fit.nuisance[-1][0], "model": fit.model.reshape(-1)}

        for number in range(_MOST_STEPS):
            work = partial(step, *self._linearized(given))
            with quietly(), within(f"ratio-{number}"):
                record = remembered("step", work)
            change = float(np.clip(record["change"], -_LONGEST_STEP, _LONGEST_STEP))
            ratio = np.clip(self._ratio * np.exp(change), 1 / ellipse.WIDEST, ellipse.WIDEST)
            is_last = abs(np.log(ratio / self._ratio)) < _LAST_STEP and self._model.size
            self._ratio, self._model = float(ratio), record["model"]
            if is_last:
                break

    def _take_last_step(self, change: float) -> None:
        if abs(change) < 10 * _LAST_STEP:
            self._ratio *= float(np.exp(change))
        else:
            warn(
                "the ratio of --anisotropy has not settled, as these rays hardly separate it from "
                "the model; smooth more, or leave it out"
            )

    def advise(self, fit: Fit, given: Formulation) -> list[str]:
        """Warn of terms that are lacking or confused. The clause may explain a high χ²."""
        layout = self._layout
        # Rays that dive, and errors that are shared by the picks of a shot, look like such terms.
        if not (layout and self._picks.are_times) or layout.is_on_the_surface:
            return []
        if given.data_covariance is not None or layout.is_bent:
            return []
        diagnosis = self._diagnosed(np.ma.filled(fit.residuals, 0))
        if diagnosis.confuses(self._ratio):
            warn(
                "this survey cannot separate --delay from --anisotropy: either alone explains the "
                "times as well, so neither value is sure. Keep the one that is known to be there"
            )
        if not (wanted := diagnosis.wanted()):
            return []
        warn(
            f"the times ask for {wanted.sizes}. Left out, that turns into structure which is not "
            f"there; give {wanted.options}"
        )
        return [f"the model lacks a term, so give {wanted.options}"]

    def describe(self, summary: Summary, fit: Fit) -> None:
        if self._options.delay and "delay" not in self._names:
            summary.add("delay", "0, as it cannot be fitted", delay=0.0, delay_std=None)
        if self._options.anisotropy and "anisotropy" not in self._names:
            summary.add("ratio", "1, as it cannot be fitted", anisotropy=1.0, anisotropy_std=None)
        if not self._names:
            return
        unit, statics = self._picks.time_unit, dict[str, Any]()
        for name, values, std in zip(self._names, fit.nuisance, fit.nuisance_std, strict=True):
            known = [float(x) if np.isfinite(x) else None for x in std]  # JSON has no infinity
            if name == "delay":
                line = f"{in_unit(values[0], '')} ± {std[0]:.2g} {unit}".rstrip()
                line += ", with whatever the statics have in common" * bool(self._stations)
                summary.add("delay", line, delay=float(values[0]), delay_std=known[0])
            elif name == "anisotropy":
                ratio, error = self._ratio, known[0] and known[0] * self._ratio
                line = f"{ratio:.4f} ± {std[0] * ratio:.2g}, horizontal over vertical velocity"
                line += "; the model is the vertical"
                summary.add("ratio", line, anisotropy=ratio, anisotropy_std=error)
            else:
                positions = self._stations[name].positions
                statics[name] = dict(
                    positions=positions.tolist(), values=values.tolist(), std=known
                )
                sensors = f"{len(values):,} {name if len(values) > 1 else name[:-1]}"
                line = f"{sensors}, up to {largest_static(values, positions, name, unit)}"
                line = "; ".join(filter(None, [summary.text.get("statics"), line]))
                summary.add("statics", line, statics=statics)


def _named(nuisance: Nuisance, name: str) -> Nuisance:
    return Nuisance([term._replace(name=name) for term in nuisance.terms])
