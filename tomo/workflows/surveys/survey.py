"""Data with their operator, and the choice of whatever the user leaves open."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from tomo._checks import Array, Record
from tomo._errors import InputError, warn
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Formulation
from tomo.inversion.problem import Problem
from tomo.inversion.settings import Settings
from tomo.inversion.supported import takes_smoothing
from tomo.inversion.weights.auto import doubt_of
from tomo.inversion.weights.curve import Chosen, WeightCurve, chosen_chi2
from tomo.inversion.weights.safeguard import Lead
from tomo.nonlinear.descent import descend
from tomo.nonlinear.forward import Forward
from tomo.nullspace.natural import natural_solution
from tomo.nullspace.null_space_prior import PriorFit, null_space_prior
from tomo.nullspace.priors import Prior
from tomo.operators.data import Data
from tomo.operators.operator import Operator
from tomo.operators.whitening import WeightedOperator
from tomo.operators.xray import Absorption
from tomo.records.result import Result
from tomo.solvers.stages import remembered, stage, within

_ALIKE = 1e-3  # rays whose lengths differ by a smaller share cannot tell a delay from the slowness
_CREEPING_STEPS = 3  # where no sigma says when to stop


class Survey:
    """Line integrals are inverted about the best uniform model, changes and other data about 0."""

    lead = Lead("gcv", most_chi2=4)

    def __init__(
        self, A: Operator, values: Array, sigma: Array | float | None, *, are_changes: bool = False
    ) -> None:
        self.A, self.values, self.sigma, self.uniform = A, values, sigma, 0.0
        self.data = data = Data(A.data_shape, values, sigma, None)
        #: Set by `settle` if χ² = 1 is out of reach: what to say if no better cause is found.
        self.shortfall = ""
        self._start: Array | None = None  # the model at which the search for a weight ended
        #: Along rays, the data of a model of ones.
        self.lengths, self._are_changes = np.empty(0), are_changes
        if A.rays is not None:
            self.lengths = A.matvec(np.ones(A.shape[1])).astype(float)
            if not data.weigh(self.lengths).any():
                raise InputError(f"no ray with a usable datum crosses {A.grid!r}")
            self.uniform = self.best_uniform(has_delay=False)

    def best_uniform(self, *, has_delay: bool) -> float:
        if self._are_changes:
            return 0.0
        lengths = own = self.data.weigh(self.lengths)
        if has_delay:
            ones = self.data.weigh(np.ones(len(lengths)))
            own = lengths - ones * np.sum(ones * lengths) / np.sum(ones**2)
        uniform = np.sum(own * self.data.weigh(self.data.values)) / (np.sum(own**2) or 1)
        if has_delay and not (uniform > 0 and np.sum(own**2) > _ALIKE**2 * np.sum(lengths**2)):
            return self.best_uniform(has_delay=False)
        return float(uniform)

    def with_terms(self, factors: Array | None, *, has_delay: bool = False) -> Self:
        """With each ray's integral times a factor, and about the uniform model that then fits."""
        other, A = copy.copy(self), self.A
        if factors is not None:
            other.lengths = self.lengths * factors
            if isinstance(A, WeightedOperator):
                factors, A = factors * np.asarray(A.weighting), A.inner
            other.A = WeightedOperator(factors, A)
        other.uniform = other.best_uniform(has_delay=has_delay)
        return other

    def stretched(self, factors: Array) -> Self:
        """Along rays that are longer by these factors, through the same cells."""
        other = copy.copy(self)
        other.values = self.values * factors
        other.sigma = None if self.sigma is None else self.sigma * factors
        other.data = Data(self.data.shape, other.values, other.sigma, None)
        return other.with_terms(factors)

    def settle(
        self, given: Formulation, settings: Settings, *, may_smooth: bool
    ) -> tuple[Formulation, WeightCurve | None]:
        """With every weight a number. With `may_smooth`, data along rays get a chosen smoothing."""
        if is_default := may_smooth and self.takes_smoothing(given, settings):
            given = replace(given, smooth="auto")
        if not given.open_weights:
            return given, None
        curve = self.choose(given, settings, is_default=is_default)
        return given.with_weight(curve.name, curve.chosen), curve

    def takes_smoothing(self, given: Formulation, settings: Settings) -> bool:
        return (
            self.lengths.size > 0
            and takes_smoothing([settings.method or "lsqr"])
            and max(self.A.model_shape) > given.smooth_order
        )

    def choose(self, given: Formulation, settings: Settings, *, is_default: bool) -> WeightCurve:
        """The weight that is "auto", by default or at the user's word."""

        def choose() -> Record:
            if is_default and given.rule is None:
                chosen, shortfall = self._usual_choice(given, settings)
            else:
                chosen = self._problem(given, settings).search()
                shortfall = _judged(chosen.curve)
            return chosen.record() | {"shortfall": shortfall}

        record = dict(remembered("choice", choose))
        self.shortfall = str(record.pop("shortfall", ""))
        curve, self._start = Chosen.of(record)
        return curve

    def result_of(self, fit: Fit) -> Result:
        return Result.from_fit(fit, self.A, self.values, sigma=self.sigma)

    def as_model(self, unknown: Array) -> Array:
        return unknown

    def _problem(self, given: Formulation, settings: Settings) -> Problem:
        return Problem(
            self.A, [self.data], replace(given, reference=self.uniform or None), settings
        )

    def _usual_choice(self, given: Formulation, settings: Settings) -> tuple[Chosen, str]:
        """χ² = 1, unless that would fit errors that sigma leaves out, such as the grid's own."""
        shortfall = ""
        if self.sigma is not None or given.data_covariance is not None:
            chosen = self._by_rule("discrepancy", given, settings, self.lead)
            if (curve := chosen.curve).rule != "discrepancy":
                shortfall = (
                    "no smoothing reaches χ² = 1 without fitting noise: the best at predicting "
                    f"has χ² = {chosen_chi2(curve):.4g}, so sigma is too small or the cells too "
                    "large. Cross-validation is used; --smooth auto gives the closest to χ² = 1"
                )
                if curve.rule == "modified-gcv":
                    return chosen, shortfall
            else:
                shortfall = _judged(curve)
                if curve.chi2.min() <= curve.target_chi2:
                    return chosen, shortfall
        chosen = self._by_rule("modified-gcv", given, settings)
        # After a shortfall its doubts have the same cause, and would name the rule that failed.
        if not shortfall:
            _judged(chosen.curve)
        return chosen, shortfall

    def _by_rule(
        self, rule: str, given: Formulation, settings: Settings, lead: Lead | None = None
    ) -> Chosen:
        def work() -> Record:
            problem = self._problem(replace(given, rule=rule), settings)
            return problem.search(lead=lead).record()

        with within(rule):
            return Chosen.of(remembered("curve", work))

    def solve(self, given: Formulation, settings: Settings) -> Fit:
        with stage("solve"):
            problem = self._problem(given, settings)
            if self._start is not None:
                problem.start_near_answer(self._start)
            return problem.solve()[0]

    def solve_in_steps(
        self,
        given: Formulation,
        settings: Settings,
        strategy: str,
        steps: int | None,
        *,
        absorption: bool,
    ) -> Fit:
        """With `absorption`, the values are −log(I/I₀) and the fit is to the drop 1 − I/I₀."""
        model: Any = self.A
        values, sigma = self.data.values, self.sigma
        has_errors = sigma is not None or given.data_covariance is not None
        has_chi2 = has_errors and given.misfit == 2
        if absorption and given.data_covariance is not None:
            raise InputError(
                "--data-covariance is of line integrals, but --strategy fits the intensities; "
                "leave one out"
            )
        if absorption:
            model, sigma = Absorption(self.A), np.exp(-values) * (1 if sigma is None else sigma)
            values = -np.expm1(-values)
        if strategy == "jumping":
            given = replace(given, reference=self.uniform)
        elif has_chi2:
            settings = replace(settings, target_chi2=1.0)
        else:
            steps = steps or _CREEPING_STEPS
        forward = Forward(model, None, (), values.shape)
        data = Data(forward.data_shape, values, sigma, ~self.data.used)
        data.has_sigma = self.sigma is not None
        return descend(forward, data, self.uniform, strategy, steps, given, settings)

    def solve_with_prior(self, kind: str, rank: int | None) -> PriorFit:
        """By default the rank is the least that reaches χ² = 1."""
        A, values, sigma, uniform = self.A, self.values, self.sigma, self.uniform
        if rank is None:
            if sigma is None:
                raise InputError("without sigma there is no χ² to choose the rank by; give --rank")

            def choose() -> Record:
                natural = natural_solution(A, values, target_chi2=1, sigma=sigma, reference=uniform)
                return {"rank": natural.rank}

            rank = int(remembered("rank", choose)["rank"])
        assert A.grid
        plain = np.full(A.model_shape, uniform)
        H, h = Prior.smooth(A.grid) if kind == "smooth" else Prior.reference(plain)
        with stage("prior"):
            return null_space_prior(A, values, H, h, rank, sigma, reference=uniform)


def _judged(curve: WeightCurve) -> str:
    """Warn of any doubt. One that blames sigma for a high χ² is returned, to wait for the fit."""
    doubt = doubt_of(curve)
    is_short = curve.rule == "discrepancy" and not curve.found and chosen_chi2(curve) > 1
    if is_short and "sigma" in doubt:
        return doubt
    if doubt:
        warn(doubt)
    return ""
