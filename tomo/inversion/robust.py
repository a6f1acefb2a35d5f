"""Misfits that grow more slowly than the square, by repeated weighted least squares.

Each residual r over sigma costs r² within a corner, and beyond it grows as |r|ᵖ. Huber's misfit has
p = 1 and a wide corner. For ℓp the corner shrinks until it no longer matters. The weights are those
of Chan, Golub and Mulet's primal-dual Newton method (SIAM J. Sci. Comput. 20, 1999).
"""

from collections.abc import Iterator
from dataclasses import replace
from math import erf, gamma, pi
from typing import Any, NamedTuple

import numpy as np

from tomo import _checks
from tomo._checks import Array, Record
from tomo._errors import InputError
from tomo._progress import progress_bar
from tomo.inversion.doubts import with_doubts
from tomo.inversion.eliminated import joint_fits, unknowns_of
from tomo.inversion.fit import HISTORY, Fit, Step
from tomo.inversion.least_squares import has_settled
from tomo.inversion.objective import Objective
from tomo.inversion.settings import Settings
from tomo.operators.data import Data
from tomo.solvers.reason import Reason
from tomo.solvers.stages import drive
from tomo.spectrum.tridiagonal import REWEIGHTED, described

HUBER = 1.345  # deviations; 95 % as efficient as least squares on Gaussian errors
DISTRUSTED = 3.5  # deviations, which 1 in 2,000 Gaussian errors exceed
MEDIAN = 0.6745  # of the size of a Gaussian error
_MOST_STEPS = 300
_LEAST_CURVATURE = 1e-2  # of plain reweighting's
_LOOSE, _NARROWER = 1e-2, 0.2
_LEAST_SPREAD = 1e-3  # of the data's own variation, or √tol of it if that is less
_FAR = 100  # deviations, beyond which an outlier does not add to the objective's scale
_STILL = 1e-4  # of that distance, by which nuisance values may yet move a prediction


class Misfit(NamedTuple):
    power: float
    is_huber: bool
    errors_known: bool

    @classmethod
    def checked(cls, misfit: object, *, errors_known: bool) -> "Misfit | None":
        """None for least squares."""
        if isinstance(misfit, str):
            if misfit == "huber":
                return cls(1.0, True, errors_known)
        elif 1 <= (power := _checks.number("misfit", misfit)) <= 2:
            return None if power == 2 else cls(power, False, errors_known)
        raise InputError(f'misfit must be "huber" or a power from 1 to 2, but got {misfit!r}')

    def stiffness(self, deviation: float) -> float:
        """The mean curvature of the cost on Gaussian errors, as a share of least squares'."""
        if self.is_huber:
            return erf(HUBER / 2**0.5)
        p = self.power
        return p / 2 * deviation ** (p - 2) * 2 ** (p / 2) * gamma((p + 1) / 2) / pi**0.5


class Cost(NamedTuple):
    power: float
    corner: float
    factor: float

    def weights(self, r: Array) -> Array:
        """Half the slope over r."""
        return self.factor * np.maximum(abs(r), self.corner) ** (self.power - 2)

    def total(self, r: Array) -> float:
        return float(np.sum(self._each(r)))

    def change(self, r: Array, fall: Array) -> float:
        """From r to r − fall, without the rounding of a gross outlier's own cost."""
        far = (abs(r) > 2 * self.corner) & (abs(fall) < abs(r) / 2)
        p, each = self.power, self._each(r - fall) - self._each(r)
        growth = np.expm1(p * np.log1p(-fall[far] / r[far]))
        each[far] = self.factor * 2 / p * abs(r[far]) ** p * growth
        return float(np.sum(each))

    def _each(self, r: Array) -> Array:
        p, inner = self.power, np.minimum(abs(r), self.corner)
        outer = 2 / p * (np.maximum(abs(r), self.corner) ** p - self.corner**p)
        return self.factor * (self.corner ** (p - 2) * inner**2 + outer)


def deviation(values: Array, axis: int | None = None) -> Any:
    """The standard deviation about 0, from the median size, which gross values do not move."""
    size = np.median(abs(values), axis)
    return (float(size) if axis is None else size) / MEDIAN


def residuals(terms: Objective, data: Data, unknowns: Array) -> Array:
    return data.weigh(data.values - terms.predict(unknowns)) * data.used


def robust_fit(
    terms: Objective, data: Data, misfit: Misfit, settings: Settings, start: Array | None
) -> Fit:
    return fit_with_cost(terms, data, misfit, settings, start)[0]


def fit_with_cost(
    terms: Objective, data: Data, misfit: Misfit, settings: Settings, start: Array | None
) -> tuple[Fit, Cost]:
    """The cost is the one that the fit minimizes. Its corner may depend on the residuals."""
    reweighting, show = _Reweighting(terms, data, misfit, settings, start), settings.progress
    with progress_bar("reweighting", settings.max_iter, "iterations", show=show) as add:
        for iterations in drive(reweighting):
            add(iterations)
    fit = reweighting.result()
    return fit if settings.quiet else with_doubts(fit, settings), reweighting.cost


class _Reweighting:
    def __init__(
        self, terms: Objective, data: Data, misfit: Misfit, settings: Settings, start: Array | None
    ) -> None:
        self.terms, self.data, self.misfit, self.settings = terms, data, misfit, settings
        self.eps = float(np.finfo(terms.A.dtype).eps)
        self.tol = max(settings.limits(terms.A.dtype, tv=terms.tv).tol, 4 * self.eps)
        self.start, self.iterations, self.tight = start, 0, False
        self.reason = Reason.MAX_ITER if settings.max_iter == 0 else None

    def steps(self, saved: Record | None) -> Iterator[int]:
        """The inner iterations that each takes."""
        self._begin()
        if saved:
            self._restore(saved)
        while self.reason is None:
            yield self._step()

    def _begin(self) -> None:
        self.last = self._solve(data := self.data, self.start, 0)
        self.unknowns = unknowns_of(self.last)
        self.r = residuals(self.terms, data, self.unknowns)
        # If most data are fitted exactly, the corner has to stop somewhere above 0.
        self.size = deviation(data.weigh(data.values)[data.used]) or 1.0
        self.least = min(self.tol**0.5, _LEAST_SPREAD) * self.size
        self._lower_least(data.weigh(data.values - np.median(data.values[data.used])))
        # Without a start, the first step is least squares.
        widest = max(abs(self.r).max(), self.least)
        self.cost = self._cost(widest if self.start is None else self._end())
        self.signs = np.zeros(len(self.r))
        self.records = [(0, *self._measures())]

    def _lower_least(self, variation: Array) -> None:
        """A constant in the data, or in the model, says nothing of their errors."""
        if spread := deviation(variation[self.data.used]):
            least = min(self.tol**0.5, _LEAST_SPREAD) * spread
            self.least = min(self.least, max(least, 4 * self.eps * self.size))

    @property
    def model(self) -> Array:
        return self.unknowns[: self.terms.A.shape[1]]

    @property
    def values(self) -> Array:
        """Of the nuisance terms."""
        return self.unknowns[self.terms.A.shape[1] :]

    @property
    def can_resume(self) -> bool:
        return self.reason is None

    def models(self) -> list[Array]:
        return [self._shaped()]

    def snapshot(self) -> Record:
        numbers = dict(
            corner=self.cost.corner, tight=self.tight, records=self.records, least=self.least
        )
        return dict(model=self.unknowns, r=self.r, signs=self.signs) | numbers

    def _restore(self, saved: Record) -> None:
        self.unknowns, self.r, self.signs = saved["model"], saved["r"], saved["signs"]
        self.cost, self.tight = self._cost(float(saved["corner"])), bool(saved["tight"])
        self.records = [(int(k), a, b, c) for k, a, b, c in saved["records"].tolist()]
        self.iterations, self.least = self.records[-1][0], float(saved.get("least", self.least))

    def _cost(self, corner: float) -> Cost:
        p, is_huber, _ = self.misfit
        return Cost(p, corner, corner if is_huber else p / 2)

    def _end(self) -> float:
        """The corner to arrive at."""
        if self.misfit.is_huber and self.misfit.errors_known:
            return HUBER
        spread = max(deviation(self.r[self.data.used]), self.least)
        return spread * (HUBER if self.misfit.is_huber else self.tol**0.5)

    def _solve(self, data: Data, start: Array | None, most: int | None) -> Fit:
        """Stiff rows and large residuals loosen the shared stopping rule, so it is set tighter."""
        tol = self.tol if self.terms.tv else max(self.tol / 100, 2 * self.eps)
        # A solve of no steps only lays out a fit, and needs no preconditioner.
        inner = self.settings if most == 0 else self.settings.preconditioned()
        inner = replace(inner, tol=tol, max_iter=most, callback=None, progress=False, quiet=True)
        inner = replace(
            inner, reduction=0.0 if self.tight else _LOOSE, settles=inner.settles and self.tight
        )
        return joint_fits(self.terms, [data], inner, start)[0]

    def _objective(self, r: Array) -> float:
        return self.cost.total(r) + self._penalty(self.unknowns)

    def _penalty(self, unknowns: Array) -> float:
        model, values = np.split(unknowns, [self.terms.A.shape[1]])
        return sum(self.terms.penalties_of(model).values()) + self.terms.nuisance_penalty(values)

    def _measures(self) -> tuple[float, float, float]:
        chi2 = self.terms.chi2(self.data, self.r, self.values)
        return chi2, self._objective(self.r), float(self.last.history.gradient[-1])

    def _step(self) -> int:
        data, r, cost, most = self.data, self.r, self.cost, self.settings.max_iter
        weights, sizes = cost.weights(r), np.maximum(abs(r), cost.corner)
        bend = (2 - cost.power) * self.signs * np.sign(r) * (abs(r) > cost.corner)
        shares = np.maximum(1 - bend, _LEAST_CURVATURE)
        over_sigma = data.weigh(np.ones(len(r)))
        extra = np.divide(r / shares - r, over_sigma, out=np.zeros(len(r)), where=data.used)
        newton = data.with_values(data.values + extra)
        newton = newton.with_weights(over_sigma * np.sqrt(weights * shares))
        self.last = fit = self._solve(newton, self.model, most and most - self.iterations)
        self.iterations += fit.iterations

        direction = unknowns_of(fit) - self.unknowns
        fall = data.weigh(self.terms.predict(direction)) * data.used
        share, change = self._search(direction, fall)
        self.signs = np.clip((r - shares * fall) / sizes, -1, 1)
        self.unknowns, self.r = self.unknowns + share * direction, r - share * fall
        if (
            deviation(fall[data.used]) > 10 * self.size
        ):  # the rounding of so long a step would stay in r
            self.r = residuals(self.terms, data, self.unknowns)
        if len(self.records) == 1:
            self._lower_least(self.r)
        self.records.append((self.iterations, *self._measures()))
        far = max(cost.corner, _FAR * deviation(self.r[data.used]))
        settled = -change <= self.tol * self._objective(self.r.clip(-far, far))
        step = direction[: len(self.model)]
        is_still = has_settled(self.terms, self.settings, step, self.model) and (
            not self.terms.nuisance or abs(fall).max() <= _STILL * far
        )
        self._decide(settled=settled or is_still)
        return fit.iterations

    def _search(self, direction: Array, fall: Array) -> tuple[float, float]:
        """The share of the step to take, and the objective's change."""
        from scipy.optimize import minimize_scalar  # slow to import

        before = self._penalty(self.unknowns)

        def change(share: float) -> float:
            penalty = self._penalty(self.unknowns + share * direction)
            return self.cost.change(self.r, share * fall) + (penalty - before)

        whole = change(1.0)
        if whole <= min(0.0, change(0.9)):
            return 1.0, whole
        best = minimize_scalar(change, bounds=(0, 1), options={"xatol": 1e-4})
        least, share = min((whole, 1.0), (best.fun, best.x), (0.0, 0.0))
        return share, least

    def _decide(self, *, settled: bool) -> None:
        _, chi2, objective, gradient = self.records[-1]
        step = Step(
            iteration=self.iterations,
            model=self._shaped(),
            chi2=chi2,
            objective=objective,
            gradient=gradient,
        )
        end, corner = self._end(), self.cost.corner
        arrived = corner <= 1.02 * end or (not self.misfit.is_huber and corner <= 2 * end)
        if self.settings.asks_to_stop(step):
            self.reason = Reason.CALLBACK
        elif (settled and arrived and self.tight) or self.last.reason == Reason.DIVERGED:
            self.reason = self.last.reason
        elif self.iterations == self.settings.max_iter or len(self.records) > _MOST_STEPS:
            self.reason = Reason.MAX_ITER
        elif not arrived:
            narrower = min(_NARROWER * corner, max(deviation(self.r[self.data.used]), self.least))
            self.cost = self._cost(end if self.misfit.is_huber else max(end, narrower))
        self.tight |= settled and arrived

    def _shaped(self) -> Array:
        return self.terms.model(self.terms.unknown(self.model))

    def result(self) -> Fit:
        data, model = self.data, self._shaped()
        predicted = self.terms.predict(np.append(model, self.values))
        spread = max(deviation(self.r[data.used]), 1.0 if self.misfit.errors_known else self.least)
        order = np.argsort(-abs(self.r), kind="stable")
        return replace(
            self.last,
            spectrum=described(self.last.spectrum, self.last.spectrum.operator + REWEIGHTED),
            model=model,
            iterations=self.iterations,
            reason=self.reason or Reason.MAX_ITER,
            nuisance=self.terms.nuisance.by_term(self.values) if self.terms.nuisance else (),
            chi2=self.terms.chi2(data, data.weigh(predicted - data.values), self.values),
            relative_residual=data.relative_residual(predicted),
            residuals=data.residuals(predicted),
            history=np.array(self.records, HISTORY).view(np.recarray),
            outliers=order[: np.count_nonzero(abs(self.r) > DISTRUSTED * spread)],
        )
