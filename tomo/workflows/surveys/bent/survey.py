"""Times along bent rays, as a survey that is fitted in the logarithm of slowness."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from tomo._checks import Array
from tomo._errors import warn
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Formulation, Terms
from tomo.inversion.settings import Settings
from tomo.inversion.weights.curve import WeightCurve
from tomo.inversion.weights.safeguard import Lead
from tomo.nonlinear.bent.upright import Logarithm, LogSlowness, Upright
from tomo.nonlinear.descent import descend
from tomo.nonlinear.forward import Forward
from tomo.nullspace.null_space_prior import PriorFit
from tomo.operators.operator import as_operator
from tomo.records.fitted import bent_terms
from tomo.records.result import Result
from tomo.solvers.stages import within
from tomo.workflows.options import StepOptions
from tomo.workflows.surveys.bent.cooling import Cooled, Cooling
from tomo.workflows.surveys.survey import Survey

_CREEPING_STEPS = 10  # where no sigma says when to stop
# Much lighter weights take thousands of iterations, and their models would move the rays too far.
_LEAD = Lead("modified-gcv", most_chi2=1, beyond=4)
_FEW = 200  # picks. Fewer may need more parameters than that rule allows: half their number
_WORSE = 2.0  # χ² along the rays of a prior's model, over that along those it was made with


class BentSurvey(Survey):
    """`A` has the lengths of the rays in the model that was last fitted, or else at the start."""

    def __init__(
        self, forward: Upright, start: Array, values: Array, sigma: Any, steps: StepOptions
    ) -> None:
        """The slowness at the `start` is also the reference, towards which the penalties pull."""
        self.forward, self._steps, self.jacobian = forward, steps, forward(start)[1]
        super().__init__(as_operator(self.jacobian, forward.grid), values, sigma)
        self.lengths = forward.rays.lengths
        self.uniform = self.best_uniform(has_delay=False)
        self._logarithm = Logarithm(start, self.uniform)
        self.model = LogSlowness(forward, self._logarithm)
        self._cooled = Cooled(np.zeros(len(start)), Formulation(), None, "", [])

    def with_terms(self, factors: Array | None, *, has_delay: bool = False) -> Self:
        return self

    def stretched(self, factors: Array) -> Self:
        """A line is so nearly straight that its terms may add to the times in the section."""
        return self

    def result_of(self, fit: Fit) -> Result:
        result = super().result_of(replace(fit, model=np.nan_to_num(fit.model)))
        result.terms.update(bent_terms(self.jacobian, self.forward.surface))
        coverage = self.A.backproject(1.0 * self.data.used)
        return replace(result, model=fit.model, rays=self.forward.rays, coverage=coverage)

    def as_model(self, unknown: Array) -> Array:
        slowness = np.where(self.forward.air, np.nan, self._logarithm.slowness(unknown))
        return slowness.reshape(self.forward.grid.shape)

    def settle(
        self, given: Formulation, settings: Settings, *, may_smooth: bool
    ) -> tuple[Formulation, WeightCurve | None]:
        is_default = may_smooth and self.takes_smoothing(given, settings)

        def steps(trial: Formulation, start: Array, count: int) -> Fit:
            return self._descend(trial, settings, start, "jumping", count)

        def choose(unknown: Array) -> tuple[WeightCurve, bool]:
            linear, is_usual = (
                self._linearized(unknown),
                "smooth" in given.open_weights and not np.any(given.tv),
            )
            curve = linear.choose(self._for_unknown(given), settings, is_default=is_usual)
            return curve, bool(linear.shortfall)

        given = replace(given, smooth="auto") if is_default else given
        is_creeping = self._steps.strategy == "creeping"
        most = np.inf if is_creeping else self._steps.steps or np.inf
        cooling = Cooling(steps, choose, self._cooled.model, most)
        if given.open_weights:
            self._cooled = cooling.to_chosen(given)
        elif is_creeping:
            return given, None
        else:
            self._cooled = cooling.to_given(given)
        self.shortfall = "" if is_creeping else self._cooled.shortfall
        return self._cooled.given, self._cooled.curve

    def solve(self, given: Formulation, settings: Settings) -> Fit:
        start, earlier, most = self._cooled.model, self._cooled.steps, self._steps.steps
        if (strategy := self._steps.strategy or "jumping") == "creeping":
            start, earlier = 0 * start, []
            if (self.sigma is not None or given.data_covariance is not None) and given.misfit == 2:
                settings = replace(settings, target_chi2=1.0)
            else:
                most = most or _CREEPING_STEPS
        with within("solve"):
            left = most and most - len(earlier[1:])
            fit = self._descend(given, settings, start, strategy, left)
        rows = [*earlier, *fit.history.tolist()[bool(earlier) :]]
        history = np.array([(k, *row[1:]) for k, row in enumerate(rows)], fit.history.dtype)
        fit = replace(fit, history=history.view(np.recarray), iterations=len(rows) - 1)
        return self._in_slowness(fit, given)

    def solve_with_prior(self, kind: str, rank: int | None) -> PriorFit:
        """On the linearization at the smooth model."""
        self.settle(Formulation(), Settings().preconditioned(), may_smooth=True)
        linear = self._linearized(self._cooled.model).solve_with_prior(kind, rank)
        times, data = self.model.traced(linear.model)[0], self.data
        chi2, self.shortfall = data.chi2(times), ""
        if chi2 > _WORSE * linear.chi2:
            warn(
                f"the prior moves the rays so far that χ² is {chi2:.4g} along them, and not "
                f"{linear.chi2:.4g}; give another --rank, or --smooth in its place"
            )
        misfits: dict[str, Any] = {"residuals": data.residuals(times), "chi2": chi2}
        fit = replace(linear, **misfits, relative_residual=data.relative_residual(times))
        return self._in_slowness(fit, Formulation())

    def _in_slowness(self, fit: Any, given: Formulation) -> Any:
        self.jacobian = self.model.traced(fit.model)[1]
        self.A = as_operator(self.jacobian, self.forward.grid)
        reference = self._logarithm.reference.reshape(fit.model.shape)
        terms = Terms(given.terms(), reference=reference, level=self._logarithm.level)
        return replace(fit, model=self.as_model(fit.model), terms=terms)

    def _linearized(self, unknown: Array) -> Survey:
        times, J = self.model(unknown)
        A = as_operator(J, self.forward.grid)
        linear = Survey(A, self.data.in_shape(self.data.values - times + J @ unknown), self.sigma)
        linear.lead = _LEAD._replace(beyond=_LEAD.beyond * max(_FEW / self.data.count, 1))
        return linear

    def _for_unknown(self, given: Formulation) -> Formulation:
        return replace(given, bounds=self._logarithm.bounds(given.bounds))

    def _descend(
        self, given: Formulation, settings: Settings, start: Array, strategy: str, steps: int | None
    ) -> Fit:
        forward = Forward(self.model, self.forward.grid, (), self.data.shape)
        return descend(
            forward, self.data, start, strategy, steps, self._for_unknown(given), settings
        )
