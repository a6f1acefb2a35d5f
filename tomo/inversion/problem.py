"""A linear inverse problem, checked once: whiten the data, choose the weight, and fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tomo._checks import Array, Shape
from tomo._errors import InputError, collecting_warnings
from tomo.inversion.eliminated import joint_fits, report_inseparable
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Formulation
from tomo.inversion.methods import options_asked
from tomo.inversion.nuisance_errors import ErrorBars
from tomo.inversion.objective import Objective
from tomo.inversion.robust import Misfit, robust_fit
from tomo.inversion.settings import Settings
from tomo.inversion.supported import Option, choose_method
from tomo.inversion.weights.auto import Auto, confirmed, report_choice
from tomo.inversion.weights.curve import Chosen, WeightCurve
from tomo.inversion.weights.safeguard import Lead
from tomo.operators.data import Data
from tomo.operators.nuisance.columns import NuisanceColumns
from tomo.operators.nuisance.terms import predicted_by
from tomo.operators.operator import Operator
from tomo.operators.whitening import Whitening, whitened_data, whitened_operator
from tomo.projection.tiling import lane_batches
from tomo.solvers.stages import one_after_another


def fit_sets(
    A: Operator,
    sets: Sequence[Data],
    formulation: Formulation,
    settings: Settings,
    start: ArrayLike | None = None,
) -> list[Fit]:
    """A fit for each set of data, with the warnings that came with it."""
    groups = [sets]
    if formulation.data_covariance is not None and not all(
        np.array_equal(data.used, sets[0].used) for data in sets
    ):
        groups = [[data] for data in sets]  # each mask has a whitening of its own
    with collecting_warnings() as heard, one_after_another(len(groups)):
        fits = [
            fit for one in groups for fit in Problem(A, one, formulation, settings, start).solve()
        ]
    # A fit lists its own doubts. Whatever else was said is said of the whole problem.
    shared = [text for text in heard if not any(text in fit.warnings for fit in fits)]
    given = formulation.other_settings()
    return [replace(fit, warnings=(*shared, *fit.warnings), settings=given) for fit in fits]


class Problem:
    """With a data covariance, all the sets must have one mask."""

    def __init__(
        self,
        A: Operator,
        sets: Sequence[Data],
        formulation: Formulation,
        settings: Settings,
        start: ArrayLike | None = None,
    ) -> None:
        self._A, self._measured, self._given = A, sets, formulation
        self.whitening: Whitening | None = None
        self.robust = checked_misfit(formulation, sets, settings)
        if formulation.data_covariance is not None and sets:
            self.whitening = Whitening(formulation.data_covariance, sets[0].used, A.dtype)
            A = whitened_operator(A, self.whitening)
            sets = [whitened_data(data, self.whitening) for data in sets]
        self.sets = sets
        self.auto = Auto.checked(formulation, errors_known=_have_sigma(sets))
        self.terms = Objective(
            A,
            formulation.with_weight(self.auto.name, 1.0) if self.auto else formulation,
            checked_nuisance(formulation, self._A.data_shape, self.whitening),
        )
        self.start = None if start is None else self.terms.cells("start", start)
        #: What a method must honour.
        self.asked = options_asked(self.terms, sets, settings, start=start is not None)
        self.asked += [Option.ROBUST] * bool(self.robust) + [Option.NUISANCE] * bool(
            self.terms.nuisance
        )
        self.settings = replace(settings, method=choose_method(settings.method, self.asked))

    def choose_weight(self, number: int = 0) -> WeightCurve:
        """For that set of data, and the weight that is "auto"."""
        return self.search(number).curve

    def search(self, number: int = 0, *, lead: Lead | None = None) -> Chosen:
        assert self.auto
        auto, show = self.auto._replace(lead=lead), self.settings.progress
        return auto.search(self.terms, self.sets[number], self.robust, progress=show)

    def start_near_answer(self, model: Array) -> None:
        """Only where that shortens the solve, and cannot change which minimizer it finds."""
        terms, settings = self.terms, self.settings
        is_plain = not (terms.bounds or terms.tv or self.robust) and settings.method == "lsqr"
        if is_plain and settings.settles and terms.is_surely_unique:
            self.start = terms.cells("start", model)

    def solve(self) -> list[Fit]:
        sets, terms = self.sets, self.terms
        for data in sets[:1]:
            report_inseparable(terms, data)
        if self.auto or self.robust:
            with one_after_another(len(sets)):
                fits = [self._solve_alone(number) for number in range(len(sets))]
        else:
            batches = (sets[b.start : b.stop] for b in lane_batches(len(sets), terms.A.dtype))
            fits = [f for b in batches for f in joint_fits(terms, b, self.settings, self.start)]
        given = self._given.terms()
        fits = [replace(fit, terms=given) for fit in fits]
        if terms.nuisance:
            fits = [self._with_error_bars(*pair) for pair in zip(fits, sets, strict=True)]
        if sets is self._measured:
            return fits
        return [self._unwhitened(*pair) for pair in zip(fits, self._measured, strict=True)]

    def _solve_alone(self, number: int) -> Fit:
        data, curve = self.sets[number], self.choose_weight(number) if self.auto else None
        terms = self.terms.with_weight(curve.name, curve.chosen) if curve else self.terms
        with collecting_warnings() as heard:
            if self.robust:
                fit = robust_fit(terms, data, self.robust, self.settings, self.start)
            else:
                (fit,) = joint_fits(terms, [data], self.settings, self.start)
                is_plain = not (terms.bounds or terms.tv or self.settings.tol or fit.nuisance)
                if curve and is_plain and curve.rule != "holdout":
                    curve = confirmed(curve, fit)
            if curve:
                report_choice(curve)
        return replace(fit, curve=curve, warnings=tuple(heard))

    def _with_error_bars(self, fit: Fit, data: Data) -> Fit:
        curve = fit.curve
        terms = self.terms.with_weight(curve.name, curve.chosen) if curve else self.terms
        return replace(fit, nuisance_std=ErrorBars(terms, data, fit, self.robust))

    def _unwhitened(self, fit: Fit, data: Data) -> Fit:
        predicted = self._A.matvec(fit.model.reshape(-1))
        if fit.nuisance:
            predicted = predicted + predicted_by(self._given.nuisance, fit.nuisance, data.shape)
        relative = data.relative_residual(predicted)
        return replace(fit, relative_residual=relative, residuals=data.residuals(predicted))


def checked_misfit(given: Formulation, sets: Sequence[Data], settings: Settings) -> Misfit | None:
    """None for least squares."""
    robust = Misfit.checked(given.misfit, errors_known=_have_sigma(sets))
    if robust and settings.target_chi2:
        raise InputError("outliers dominate χ², so target_chi2 cannot stop a robust misfit")
    if given.data_covariance is not None and sets:
        if _have_sigma(sets):
            raise InputError("give the errors as either sigma or data_covariance, and not both")
        if robust:
            raise InputError("a robust misfit needs independent errors; give sigma for them")
    return robust


def checked_nuisance(
    given: Formulation, shape: Shape, whitening: Whitening | None
) -> NuisanceColumns | None:
    return None if given.nuisance is None else NuisanceColumns(given.nuisance, shape, whitening)


def _have_sigma(sets: Sequence[Data]) -> bool:
    return all(data.has_sigma for data in sets)
