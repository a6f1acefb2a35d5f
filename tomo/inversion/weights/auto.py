"""Weights given as "auto": which rule applies, and what is said when it has no answer."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tomo import _checks
from tomo._blas import serial_blas
from tomo._checks import Array, Record
from tomo._errors import InputError, warn
from tomo._progress import progress_bar
from tomo.inversion.eliminated import eliminated, unknowns_of
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Formulation
from tomo.inversion.objective import Objective
from tomo.inversion.robust import DISTRUSTED, Misfit, deviation, residuals, robust_fit
from tomo.inversion.settings import Settings
from tomo.inversion.weights.curve import Chosen, WeightCurve, chosen_chi2, curve_from, rounded
from tomo.inversion.weights.rules import QUADRATIC_RULES, Quadratic
from tomo.inversion.weights.safeguard import KINDS, Lead, reviewed, safe_discrepancy
from tomo.inversion.weights.sweep import by_discrepancy, by_holdout, first_variation_weight
from tomo.operators.data import Data
from tomo.solvers.reason import Reason
from tomo.solvers.stages import leaving_no_records, remembered, stage, within

RULES = *QUADRATIC_RULES, "holdout"
_ROUNDS, _SAME = 8, 0.02
_FORESEEN = 0.1
_SCREENING = Settings(tol=1e-4, precondition="auto", progress=False, quiet=True)


class Auto(NamedTuple):
    name: str
    rule: str
    errors_known: bool
    lead: Lead | None = None  # as in `safe_discrepancy`

    @classmethod
    def checked(cls, given: Formulation, *, errors_known: bool) -> "Auto | None":
        """None if every weight is a number."""
        words, rule = given.open_weights, given.rule
        for name in words:
            if (word := getattr(given, name)) != "auto":
                raise InputError(f'{name} must be a number or "auto", but got {word!r}')
        if len(words) > 1:
            raise InputError(f'only one weight can be "auto", but {" and ".join(words)} are')
        if not words:
            if rule is not None:
                raise InputError('rule chooses a weight that is "auto", but none is')
            return None
        name = words[0]
        varies = name == "tv" or np.any(_checks.real_array("tv", given.tv))
        if rule is None:
            rule = "discrepancy" if errors_known else "holdout" if varies else "gcv"
        if _checks.one_of("rule", rule, RULES) == "discrepancy" and not errors_known:
            raise InputError('rule "discrepancy" needs sigma; without it, leave the rule out')
        if varies and rule not in ("discrepancy", "holdout"):
            raise InputError(f'rule "{rule}" cannot honour tv; use "discrepancy" or "holdout"')
        if given.has_prior:
            raise InputError(f'{name} cannot be "auto" beside a Gaussian prior; give a number')
        return cls(name, str(rule), errors_known)

    def choose(
        self, terms: Objective, data: Data, misfit: Misfit | None = None, *, progress: bool = True
    ) -> WeightCurve:
        return self.search(terms, data, misfit, progress=progress).curve

    def search(
        self, terms: Objective, data: Data, misfit: Misfit | None, *, progress: bool
    ) -> Chosen:
        if self.name == "smooth" and not terms.parts["smooth"]:
            raise InputError(f"smooth needs an axis of more than {terms.order} cells to be chosen")
        with leaving_no_records(), stage(None):
            if misfit:
                return Chosen(self._despite_outliers(terms, data, misfit, progress))
            bar = progress_bar(f"choosing {self.name}", None, "iterations", show=progress)
            with serial_blas(), bar as advance:
                return self._by_rule(Quadratic(terms, self.name, data, advance))

    def _by_rule(self, whole: Quadratic) -> Chosen:
        """Data that are held out must have no say in the nuisance values, so that rule has all."""
        (terms, data), name = eliminated(whole.terms, whole.data), self.name
        problem = whole._replace(terms=terms, data=data)
        if name == "tv":
            first = first_variation_weight(terms, data, errors_known=self.errors_known)
            if self.rule == "holdout":
                return Chosen(by_holdout(whole, first))
            return Chosen(by_discrepancy(problem, first, None))
        if self.rule == "discrepancy":
            curve, _, model = safe_discrepancy(problem, self.lead)
            if curve.rule != self.rule or not (terms.bounds or terms.tv):
                return Chosen(curve, model)
            return Chosen(by_discrepancy(problem, curve.chosen, curve))
        guide = problem.by_rule(self.rule.replace("holdout", "gcv"), errors_known=self.errors_known)
        if self.rule == "holdout":
            return Chosen(reviewed(problem, guide, by_holdout(whole, guide.curve.chosen)))
        return Chosen(reviewed(problem, guide, guide.curve), guide.model)

    def _despite_outliers(
        self, terms: Objective, data: Data, misfit: Misfit, progress: bool
    ) -> WeightCurve:
        """In turn, the rule chooses on the trusted data, and a robust fit says which those are."""
        # Gross errors put χ² = 1 out of reach, but cross-validation takes them for noise.
        start = self._replace(rule="holdout" if terms.tv else "gcv", errors_known=False)
        power, model = 1 if self.name == "tv" else 0.5, None

        def choice(auto: Auto, among: Data) -> WeightCurve:
            work = partial(auto.choose, terms, among, progress=progress)
            return curve_from(remembered("curve", lambda: vars(work())))

        with within("round-0"):
            curve = choice(start, data)
        for number in range(1, _ROUNDS + 1):
            with within(f"round-{number}"):
                screen = partial(
                    self._screen, terms.with_weight(self.name, curve.chosen), data, model
                )
                record = remembered("trusted", screen)
                model, spread = record["model"], float(record["spread"])
                previous, curve = curve, choice(self, data.with_weights(record["weights"]))
            if abs(np.log(curve.chosen / previous.chosen)) < _SAME:
                break
        # A softer misfit needs a lighter weight to strike the same balance.
        factor = misfit.stiffness(spread) ** power
        chosen = rounded(curve.chosen * factor)
        doubt = curve.doubt.replace(f"={curve.chosen:g},", f"={chosen:g},")
        return replace(curve, chosen=chosen, weights=curve.weights * factor, doubt=doubt)

    def _screen(self, terms: Objective, data: Data, start: Array | None) -> Record:
        with stage("screening"):
            fit = robust_fit(terms, data, Misfit(1.0, True, False), _SCREENING, start)
        model, weights = fit.model.reshape(-1), data.weigh(np.ones(len(data.used)))
        left = residuals(terms, data, unknowns_of(fit))
        spread = 1.0 if self.errors_known else deviation(left[data.used]) or 1.0
        assert fit.outliers is not None
        weights[fit.outliers[abs(left[fit.outliers]) > DISTRUSTED * spread]] = 0
        return {"model": model, "weights": weights, "spread": spread}


def confirmed(curve: WeightCurve, fit: Fit) -> WeightCurve:
    """With a doubt, if the plain least-squares fit at its weight is not the one that it foresaw."""
    foreseen = chosen_chi2(curve)
    is_close = abs(fit.chi2 - foreseen) <= _FORESEEN * max(fit.chi2, foreseen)
    # Nearly exact fits may differ by any factor.
    if is_close or max(fit.chi2, foreseen) < _FORESEEN or fit.reason != Reason.TOLERANCE:
        return curve
    doubt = (
        f"the search for {curve.name} lost its precision: it foresaw χ² = {foreseen:.4g} at "
        f"{curve.chosen:g}, but the fit has {fit.chi2:.4g}. If the model sits on a large constant, "
        "give that as the reference; otherwise use float64, or give the weight"
    )
    return replace(curve, found=False, doubt=doubt)


def doubt_of(curve: WeightCurve) -> str:
    return curve.doubt or _without_answer(curve)


def report_choice(curve: WeightCurve) -> None:
    if doubt := doubt_of(curve):
        warn(doubt)


def _without_answer(curve: WeightCurve) -> str:
    if curve.found:
        return ""
    closest = f"the closest is {curve.name}={curve.chosen:g}"
    if curve.rule != "discrepancy":
        lack = "corner" if curve.rule == "lcurve" else "minimum"
        span = f"from {curve.weights[0]:.3g} to {curve.weights[-1]:.3g}"
        return (
            f'rule "{curve.rule}" finds no {lack} for {curve.name} {span}; {closest}. Use another '
            'rule, such as "discrepancy" with sigma, or give the weight'
        )
    cause = (
        "sigma is too small, or the model too coarse, and cross-validation may serve better"
        if curve.chi2.min() > 1
        else "even the plainest model fits within sigma"
    )
    return (
        f"no {KINDS[curve.name]} reaches χ² = 1: {cause}; {closest}, "
        f"with χ² = {chosen_chi2(curve):.4g}"
    )
