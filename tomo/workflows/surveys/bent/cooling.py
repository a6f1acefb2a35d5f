"""Gauss-Newton steps under a weight that falls to the one which the data ask for.

Rays gather in fast ground, so a light weight on a poor model digs channels that stay. A heavy one
brings the rays to about their places first.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomo._checks import Array, Record
from tomo._errors import quietly, warn
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import WEIGHTS, Formulation
from tomo.inversion.weights.curve import WeightCurve, curve_from, rounded
from tomo.inversion.weights.safeguard import KINDS
from tomo.solvers.stages import remembered, unsaved, within

_FALL, _FIRST = 2.5, 2.5**2  # of the weight: in a stage, and at the start over its first choice
_STEPS, _MOST_CORRECTIONS = 2, 6
# Logarithms of ratios: of weights that one linearization serves, and of equal ones.
_FAR, _SAME_WEIGHT = 0.6, 0.3
_LOW, _HIGH, _MISSED = 0.92, 1.03, 1.2  # χ² over its target
_PLAUSIBLE = 0.5


class Cooled(NamedTuple):
    model: Array
    given: Formulation
    curve: WeightCurve | None
    shortfall: str
    #: A row for each step, as in a fit's history.
    steps: list[tuple[float, ...]]


class _Verdict(NamedTuple):
    curve: WeightCurve
    falls_short: bool
    doubts: list[str]  # only the last choice warns of them


class Cooling:
    """`descend` takes at most so many steps from a model.

    `choose` applies the weight's rule to the linearization at one, and says whether χ² = 1 is out
    of reach.
    """

    def __init__(
        self,
        descend: Callable[[Formulation, Array, int], Fit],
        choose: Callable[[Array], tuple[WeightCurve, bool]],
        start: Array,
        most_steps: float,
    ) -> None:
        self._descend, self._choose, self._most_steps = descend, choose, most_steps
        self._model, self._steps, self._stage = start, list[tuple[float, ...]](), 0

    def to_given(self, given: Formulation) -> Cooled:
        for factor in (_FIRST * _FALL, _FIRST, _FALL):
            # Those of squares, and that of a first power.
            factors = dict.fromkeys(WEIGHTS, factor) | {"tv": factor**2}
            heavier = {k: np.multiply(getattr(given, k), f) for k, f in factors.items()}
            if any(map(np.any, heavier.values())) and self._steps_left():
                self._take(replace(given, **heavier), _STEPS)
        return Cooled(self._model, given, None, "", self._steps)

    def to_chosen(self, given: Formulation) -> Cooled:
        choice = self._choice()
        name, power = choice.curve.name, 2 if choice.curve.name == "tv" else 1
        weight, chosen_at, chi2 = rounded(choice.curve.chosen * _FIRST**power), np.inf, np.inf
        fitting = None  # the last stage that met the target
        for corrections in range(_MOST_CORRECTIONS + 1):
            while self._steps_left():
                is_cooling = not corrections and weight > choice.curve.chosen
                chi2 = self._take(given.with_weight(name, weight), _STEPS * (2 - is_cooling))
                if not is_cooling or chi2 < _target(choice.curve, given):
                    break
                weight = rounded(max(choice.curve.chosen, weight / _FALL**power))
            if chi2 < _HIGH * _target(choice.curve, given):
                fitting = weight, chi2, self._model, [*self._steps]
            if not self._steps_left():
                break
            if _apart(weight, chosen_at) > _FAR * power or not _target(choice.curve, given):
                choice, chosen_at = self._choice(), weight
            wanted = _wanted(choice.curve, given, weight, chi2)
            if _apart(wanted, weight) < 1e-3 or corrections == _MOST_CORRECTIONS:
                break
            weight = rounded(max(wanted, weight / _FALL**power))
        if fitting and chi2 > _HIGH * _target(choice.curve, given) > 0:
            weight, chi2, self._model, self._steps = fitting
        # A start that fits as well as the noise allows is an answer, and no reason for doubt.
        if not _PLAUSIBLE < choice.curve.chi2.max() < 1 or choice.curve.rule != "discrepancy":
            for doubt in choice.doubts:
                warn(doubt)
        curve, shortfall = self._judged(replace(choice.curve, chosen=weight), choice, given, chi2)
        return Cooled(self._model, given.with_weight(name, weight), curve, shortfall, self._steps)

    def _judged(
        self, curve: WeightCurve, choice: _Verdict, given: Formulation, chi2: float
    ) -> tuple[WeightCurve, str]:
        if choice.falls_short and chi2 > _MISSED:
            return curve, (
                f"no {KINDS[curve.name]} reaches χ² = 1 without fitting noise: sigma is too small "
                f"by a factor of about {chi2**0.5:.2g}, or the cells are too large. For a late "
                "trigger, slow shots or wrong picks, try --delay, --statics or --misfit huber"
            )
        if chi2 <= _MISSED * (_target(curve, given) or np.inf):
            return curve, ""
        remedy = "raise --steps"
        if self._steps_left():
            remedy = "the rays move too much for them, so raise sigma or give a smaller --cell"
        return replace(curve, found=False), f"the steps end short of χ² = 1; {remedy}"

    def _steps_left(self) -> float:
        """One is kept for the last solve."""
        return self._most_steps - max(len(self._steps), 1)

    def _take(self, given: Formulation, steps: int) -> float:
        """A stage. Return its χ²."""

        def work() -> Record:
            fit = self._descend(given, self._model, int(min(steps, self._steps_left())))
            return {"model": fit.model.ravel(), "steps": np.array(fit.history.tolist())}

        self._stage += 1
        with quietly(), within(f"stage-{self._stage}"):
            record = remembered("steps", work)
        self._model = record["model"]
        self._steps += map(tuple, record["steps"][bool(self._steps) :].tolist())
        return float(record["steps"][-1, 1])

    def _choice(self) -> _Verdict:
        def work() -> Record:
            with quietly() as doubts, unsaved():
                curve, is_short = self._choose(self._model)
            return vars(curve) | {"is_short": is_short, "doubts": np.array(doubts, str)}

        with within(f"stage-{self._stage}"):
            record = dict(remembered("choice", work))
        is_short, doubts = bool(record.pop("is_short")), [*map(str, record.pop("doubts"))]
        return _Verdict(curve_from(record), is_short, doubts)


def _apart(a: float, b: float) -> float:
    return abs(math.log(a) - math.log(b))


def _target(curve: WeightCurve, given: Formulation) -> float:
    """The χ² that the rule aims at and can reach, or 0."""
    is_reached = curve.chi2.min() <= curve.target_chi2 <= curve.chi2.max()
    return curve.target_chi2 * (curve.rule == "discrepancy" and given.misfit == 2 and is_reached)


def _wanted(curve: WeightCurve, given: Formulation, weight: float, chi2: float) -> float:
    """The next weight, after this one has given this χ². It is the same if that is near enough."""
    if not (target := _target(curve, given)):
        return weight if _apart(curve.chosen, weight) < _SAME_WEIGHT else curve.chosen
    if _LOW < chi2 / target < _HIGH:
        return weight
    # A linearization foresees a better fit than the rays then give, but its slope is right.
    logarithms = np.log(curve.weights)
    foreseen = np.interp(np.log(weight), logarithms, curve.chi2)
    beyond = min(logarithms[0], np.log(weight)) - _SAME_WEIGHT
    return float(np.exp(np.interp(target * foreseen / chi2, curve.chi2, logarithms, left=beyond)))
