"""Gauss-Newton steps with a line search."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array, Record
from tomo._errors import InputError, collecting_warnings, warn
from tomo.inversion.eliminated import joint_fits, report_inseparable, values_of
from tomo.inversion.fit import HISTORY, Fit, Step
from tomo.inversion.formulation import Formulation
from tomo.inversion.least_squares import contrast, has_settled
from tomo.inversion.methods import options_asked
from tomo.inversion.nuisance_errors import ErrorBars
from tomo.inversion.objective import Objective
from tomo.inversion.problem import checked_misfit, checked_nuisance
from tomo.inversion.robust import Cost, fit_with_cost
from tomo.inversion.settings import Settings
from tomo.inversion.supported import Option, choose_method
from tomo.inversion.weights.auto import Auto, report_choice
from tomo.nonlinear.forward import Forward
from tomo.nonlinear.merit import Merit, Point, PriorTerm
from tomo.operators.data import Data, weigh_rows
from tomo.operators.nuisance.terms import predicted_by
from tomo.operators.whitening import Whitening, whitened_data, whitened_operator
from tomo.solvers.audit import Audit, Scales
from tomo.solvers.least_squares import LeastSquares
from tomo.solvers.reason import Reason
from tomo.solvers.settling import LOOSE_TOL
from tomo.solvers.stages import showing, step_of, take_up, unsaved
from tomo.solvers.vectors import norm

_HISTORY = np.dtype([*HISTORY.descr, ("step", float), ("change", float), ("inner", np.int64)])
_DEFAULT_MAX_STEPS = 50
_HALVINGS = 30
_ENOUGH = 1e-4  # of the promised decrease
_CHOICES, _SAME = 20, 2e-3
# Among kinks: the share of the objective that a step must gain; those of its promise at which it is
# taken, and the next may be longer; the tolerances of its linear solve, and of an exact fit.
_LEAST_GAIN, _FAIR, _GOOD, _INNER_TOL, _EXACT = 0.02, 0.1, 0.75, 1e-4, 1e-5
_FAR, _ROUGH = 0.6, 1e-3
# Steps too small for the objective to show are taken while they shrink. If they stop shrinking
# for so many, they are the inner solves' own error, unless they are this many times too long.
_FRUITLESS, _TOO_LONG = 3, 100


def descend(
    forward: Forward,
    data: Data,
    start: ArrayLike,
    strategy: str,
    max_steps: int | None,
    formulation: Formulation,
    settings: Settings,
) -> Fit:
    jump = _checks.one_of("strategy", strategy, ("jumping", "creeping")) == "jumping"
    most = _DEFAULT_MAX_STEPS if max_steps is None else _checks.integer("max_steps", max_steps)
    descent = _GaussNewton(forward, data, formulation, settings, jump)
    auto = Auto.checked(formulation, errors_known=descent.data.has_sigma)
    if auto and not jump:
        raise InputError(f'creeping weighs only the step, so {auto.name}="auto" needs jumping')
    with collecting_warnings() as heard:
        if not jump and formulation.reference is not None and formulation.fixed is None:
            warn("creeping penalizes only the step, so the reference has no effect")
        first = _checks.per_cell("start", start, forward.shape)
        fit = descent.run_choosing(auto, first, most) if auto else descent.run(first, most)
        if fit.reason == descent.last.reason == Reason.STALLED:
            warn(
                f"the linear solve of step {fit.iterations} cannot reach the tolerance; raise tol, "
                "bring the unknowns to similar units, or take a large constant out of the model"
            )
        else:
            report_inseparable(descent.terms, descent.data)
        if fit.reason == Reason.STALLED and forward.has_kinks:
            warn("the rays move so much that no step lowers the objective; smooth more")
        else:
            _report_doubts(fit, settings.target_chi2, has_limit=max_steps is not None)
    given = formulation.other_settings() | {"strategy": strategy}
    return replace(fit, warnings=tuple(heard), settings=given, terms=formulation.terms())


def _report_doubts(fit: Fit, target_chi2: float | None, *, has_limit: bool) -> None:
    if fit.reason == Reason.STALLED:
        warn(
            f"no step lowers the objective after {fit.iterations} steps; "
            "check that the Jacobian belongs to the predicted data, and that its rows and its "
            "columns are in similar units"
        )
    elif fit.reason == Reason.MAX_ITER and not has_limit:
        warn(f"the model has not converged in {fit.iterations} steps; raise max_steps or max_iter")
    elif fit.converged and fit.chi2 > (target_chi2 or np.inf):
        warn(f"the best model has χ² = {fit.chi2:.4g}, above target_chi2={target_chi2:g}")


class _GaussNewton:
    def __init__(
        self, forward: Forward, data: Data, given: Formulation, settings: Settings, jump: bool
    ) -> None:
        self.forward, self.given, self.settings, self.jump = forward, given, settings, jump
        self.measured = self.data = data
        self.misfit, self.whitening = checked_misfit(given, [data], settings), None
        self.cost: Cost | None = None
        self.reach = 1.0  # among kinks: the share of a step that is tried first
        if given.data_covariance is not None:
            self.whitening = Whitening(given.data_covariance, data.used, np.dtype(float))
            self.data = whitened_data(data, self.whitening)
        self.nuisance = checked_nuisance(given, data.shape, self.whitening)

    def run_choosing(self, auto: Auto, start: Array, max_steps: int) -> Fit:
        """Choose on the linearization at the last result, until that changes the weight no more."""
        fit, self.given = None, self.given.with_weight(auto.name, 1.0)
        with unsaved():
            for _ in range(_CHOICES):
                point = self._first_point(start if fit is None else fit.model.reshape(-1))
                linear, show = self._linear(point), self.settings.progress
                curve = auto.choose(self.terms, linear, self.misfit, progress=show)
                same = _SAME * (50 if self.forward.has_kinks else 1)
                if fit and fit.curve and abs(np.log(curve.chosen / fit.curve.chosen)) < same:
                    break
                self.given = self.given.with_weight(auto.name, curve.chosen)
                fit = replace(self.run(start, max_steps), curve=curve)
            else:
                warn(
                    f"{auto.name} has not settled: each choice leads to a model that wants another"
                )
        assert fit is not None
        report_choice(curve)
        return fit

    def run(self, start: Array, max_steps: int) -> Fit:
        self.point, self.cost, self.motions = self._first_point(start), None, list[float]()
        self.reach, self.records = 1.0, [(0, *self._measures(), 0.0, 0.0, 0)]
        self.unfinished, reason = self._state(), None
        take_up(self, "steps")
        if self._meets_target():
            self.last, reason = self._solve(max_iter=0), Reason.CHI2
        while reason is None:
            with step_of(self, "steps", f"step-{len(self.records)}"), showing(self._moved_to):
                if (reason := self._step(max_steps)) is None:
                    self.unfinished = self._state()
        return self._result(reason)

    def _result(self, reason: Reason) -> Fit:
        point, predicted = self.point, self.point.predicted
        values = self.nuisance.by_term(point.values) if self.nuisance else ()
        if self.whitening:
            predicted = self.forward(point.model)[0]
            if values:
                predicted += predicted_by(self.given.nuisance, values, self.measured.shape)
        predicted = np.where(self.measured.used, predicted, 0.0)
        fit = replace(
            self.last,
            model=self._shaped(point.model),
            iterations=len(self.records) - 1,
            reason=reason,
            nuisance=values,
            chi2=self._chi2(),
            relative_residual=self.measured.relative_residual(predicted),
            residuals=self.measured.residuals(predicted),
            history=np.array(self.records, _HISTORY).view(np.recarray),
        )
        if not values:
            return fit
        self.terms.bounds = self.bounds  # creeping has moved them
        own = replace(fit, residuals=self.data.values - point.predicted)
        return replace(fit, nuisance_std=ErrorBars(self.terms, self.data, own, self.misfit))

    def _state(self) -> Record:
        state = {"model": self.point.model, "records": [*self.records], "motions": [*self.motions]}
        state |= {"reach": self.reach} if self.forward.has_kinks else {}
        state |= {"values": self.point.values} if self.nuisance else {}
        return state | (self.point.prior._asdict() if self.point.prior else {})

    def snapshot(self) -> Record:
        """The last step is taken again, since the result needs all of its solve."""
        return self.unfinished

    def restore(self, saved: Record) -> None:
        prior = PriorTerm(float(saved["value"]), saved["pull"]) if "pull" in saved else None
        self._move_to(self._point(saved["model"], prior, saved.get("values")))
        self.records = [tuple(row) for row in np.asarray(saved["records"]).tolist()]
        self.motions, self.unfinished = list(saved["motions"]), saved
        self.reach = float(saved.get("reach", 1))

    def _step(self, max_steps: int) -> Reason | None:
        self.last = fit = self._solve(self.settings.max_iter)
        point, merit = self.point, self._merit()
        left = self.data.weigh(np.ma.filled(fit.residuals, 0).reshape(-1))
        prior = merit.prior_of(fit, left)
        if merit.has_covariance and point.prior is None:
            return self._leave_start(fit, prior, max_steps)
        direction, objective = fit.model.reshape(-1) - point.model * self.jump, merit(point)
        promise = objective - merit.misfit(left, values_of(fit)) - merit.penalty(fit.model, prior)
        if self.forward.has_kinks:
            return self._step_among_kinks(direction, promise, prior, max_steps)
        blur, tol = merit.blur(objective, self._tol()), self._tol()
        if has_settled(self.terms, self.settings, direction, point.model):
            blur, tol = max(blur, promise), max(tol, LOOSE_TOL)
        ending = self._ending(direction, tol) if promise <= blur else None
        # Armijo's rule. A step that promises nothing is taken whole if it does no harm.
        for share in 0.5 ** np.arange(_HALVINGS if promise > blur else 1):
            trial = self._along(point, direction, share, prior)
            if objective - merit(trial) >= (_ENOUGH * share * promise if promise > blur else -blur):
                break
        else:
            is_close = promise <= blur and self.motions[-1] <= _TOO_LONG
            return ending or (fit.reason if is_close else Reason.STALLED)
        is_plain = self.jump or self._is_bare()
        if self.forward.linear and is_plain and share == 1 and fit.converged:
            ending = fit.reason
        return self._take(trial, share, direction, ending, max_steps)

    def _step_among_kinks(
        self, direction: Array, promise: float, prior: PriorTerm | None, max_steps: int
    ) -> Reason | None:
        """The minimum may lie on a kink, where every linearization promises more. Gains decide."""
        point, merit = self.point, self._merit()
        objective, tries = merit(point), 0
        # Much is promised even at a kink, but not most of a misfit that is far from 0.
        is_far = promise > max(_FAR * objective, merit.blur(objective, _ROUGH))
        least = max((self.settings.tol or _LEAST_GAIN) * objective, merit.blur(objective, _EXACT))
        for share in self.reach * 0.5 ** np.arange(_HALVINGS):
            trial = self._along(point, direction, share, prior)
            gain, tries = objective - merit(trial), tries + bool(np.isfinite(trial.predicted).all())
            if gain > _FAIR * share * promise:
                self.reach = min(2 * share, 1) if gain > _GOOD * share * promise else share
                ending = Reason.TOLERANCE if gain < least and not is_far else None
                return self._take(trial, share, direction, ending, max_steps)
            if tries and share * promise < least:
                return Reason.STALLED if is_far else Reason.TOLERANCE
        return Reason.STALLED

    def _leave_start(self, fit: Fit, prior: PriorTerm | None, max_steps: int) -> Reason | None:
        """The prior's term is unknown at the start, so this step is taken from the reference."""
        home = self._point(
            self.reference + 0 * self.point.model,
            PriorTerm(0.0, 0 * fit.model.ravel()),
            self.point.values,
        )
        direction = fit.model.reshape(-1) - home.model
        for share in 0.5 ** np.arange(_HALVINGS):
            if np.isfinite((trial := self._along(home, direction, share, prior)).predicted).all():
                ending = fit.reason if self.forward.linear else None
                return self._take(trial, share, direction, ending, max_steps)
        return Reason.STALLED

    def _take(
        self, point: Point, share: float, direction: Array, ending: Reason | None, max_steps: int
    ) -> Reason | None:
        self._move_to(point)
        count, (chi2, objective, gradient) = len(self.records), self._measures()
        change = share * norm(direction[:, None])[0]
        self.records.append((count, chi2, objective, gradient, share, change, self.last.iterations))
        model = self._shaped(point.model)
        step = Step(iteration=count, model=model, chi2=chi2, objective=objective, gradient=gradient)
        if self.settings.asks_to_stop(step):
            return Reason.CALLBACK
        if self._meets_target():
            return Reason.CHI2
        return ending or (Reason.MAX_ITER if count == max_steps else None)

    def _ending(self, direction: Array, tol: float) -> Reason | None:
        """For a step that the objective cannot feel. Heavy rows or a constant may dominate that."""
        data, point, dtype = self.data, self.point, self.terms.A.dtype
        J = weigh_rows(self.terms.A.linear_map, data.weights)
        left = data.weigh(data.values - point.predicted)
        b = left + J.apply(point.model)
        vectors = b, point.model, left, J.apply(direction), abs(data.weigh(data.values))
        side, *others = (np.array(vector[:, None], dtype) for vector in vectors)
        audit = Audit(LeastSquares(J, side, len(side)), tol, Scales(contrast(data, b)))
        with np.errstate(all="ignore"):
            self.motions.append(motion := float(audit.motion(*others)[0]))
        if motion <= 1 or not self.last.converged:
            return self.last.reason
        if len(self.motions) - 1 - np.argmin(self.motions) < _FRUITLESS:
            return None
        return self.last.reason if motion <= _TOO_LONG else Reason.STALLED

    def _first_point(self, start: Array) -> Point:
        self._move_to(self._point(start, None))
        if self.terms.has_fixed or self.bounds:
            if self.terms.has_fixed:
                start = np.where(np.asarray(self.given.fixed).ravel(), self.reference, start)
            self._move_to(self._point(start.clip(*self.bounds) if self.bounds else start, None))
        _checks.finite_array("the prediction for start", self.point.predicted)
        if self._merit().has_covariance and (self.point.model == self.reference).all():
            self.point = self.point._replace(prior=PriorTerm(0.0, np.zeros(len(start))))
        if self.misfit or self.nuisance:
            asked = options_asked(self.terms, [self.data], self.settings, start=False)
            asked += [Option.ROBUST] * bool(self.misfit) + [Option.NUISANCE] * bool(self.nuisance)
            method = choose_method(self.settings.method, asked)
            self.settings = replace(self.settings, method=method)
        return self.point

    def _point(self, model: Array, prior: PriorTerm | None, values: Array | None = None) -> Point:
        """By default with the nuisance values that suit the model."""
        predicted, jacobian = self.forward(model)
        predicted = np.where(self.measured.used, predicted, 0.0)
        if self.whitening:
            is_finite = np.isfinite(predicted).all()
            predicted = self.whitening.apply(predicted) if is_finite else self.data.values * np.nan
        if not self.nuisance:
            return Point(model, np.empty(0), predicted, jacobian, prior)
        if values is None:
            finite = np.nan_to_num(predicted, posinf=0, neginf=0)  # or else it will be refused
            values = self.nuisance.best_values(self.data, finite, np.dtype(float))
        predicted = np.where(self.data.used, predicted + self.nuisance.times(values), 0.0)
        return Point(model, values, predicted, jacobian, prior)

    def _along(self, start: Point, direction: Array, share: float, end: PriorTerm | None) -> Point:
        model = start.model + share * direction
        model = model.clip(*self.bounds) if self.bounds else model  # against rounding
        values = start.values + share * (values_of(self.last) - start.values)
        return self._point(model, self._merit().prior_between(start, end, share), values)

    def _move_to(self, point: Point) -> None:
        J = self.forward.jacobian(point.jacobian)
        if self.whitening:
            J = whitened_operator(J, self.whitening.in_precision(J.dtype))
        self.point, self.terms = point, Objective(J, self.given, self.nuisance)
        self.reference = 0.0 if self.terms.reference is None else self.terms.reference
        self.bounds = self.terms.bounds
        if not self.jump:
            self.terms.reference = None

    def _merit(self) -> Merit:
        return Merit(self.terms, self.data, self.cost, jump=self.jump)

    def _measures(self) -> tuple[float, float, float]:
        merit, point = self._merit(), self.point
        return self._chi2(), merit(point), merit.gradient(point)

    def _chi2(self) -> float:
        return self.terms.chi2(self.data, self._merit().left(self.point), self.point.values)

    def _meets_target(self) -> bool:
        return self._chi2() <= (self.settings.target_chi2 or -1)

    def _is_bare(self) -> bool:
        return self.terms.penalties is None and not (self.terms.tv or self.given.has_prior)

    def _tol(self) -> float:
        return self.settings.limits(self.terms.A.dtype, tv=self.terms.tv).tol

    def _linear(self, point: Point) -> Data:
        """What the linearization is to fit."""
        left = self.data.values - point.predicted
        if self.nuisance:
            left += self.nuisance.times(point.values)
        return self.data.with_values(left + self.terms.A.matvec(point.model) if self.jump else left)

    def _solve(self, max_iter: int | None) -> Fit:
        terms, point = self.terms, self.point
        if self.bounds and not self.jump:
            terms.bounds = self.bounds[0] - point.model, self.bounds[1] - point.model
        # Stopping early at the target regularizes, which is wanted only if nothing else does.
        settings = replace(self.settings, max_iter=max_iter, callback=None, quiet=True)
        if not self._is_bare():
            settings = replace(settings, target_chi2=None).preconditioned()
        # Unless every cell is held, the null-space part of a warm start would stay.
        is_held = (terms.damps_every_cell or terms.tv) and not terms.covariance
        if self.forward.has_kinks:
            is_held = is_held or (terms.is_surely_unique and not terms.covariance)
            settings = replace(settings, tol=min(settings.tol or _INNER_TOL, _INNER_TOL))
        start = point.model if self.jump and is_held and settings.method != "kaczmarz" else None
        if not self.misfit:
            return joint_fits(terms, [self._linear(point)], settings, start)[0]
        fit, self.cost = fit_with_cost(terms, self._linear(point), self.misfit, settings, start)
        return fit

    def _moved_to(self, unknown: Array) -> Array:
        return unknown if self.jump else self._shaped(self.point.model + unknown.reshape(-1))

    def _shaped(self, model: Array) -> Array:
        A = self.terms.A
        return model.astype(A.dtype).reshape(A.model_shape)
