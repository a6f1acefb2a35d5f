"""Choose a weight by solving at several, where bounds or total variation allow no shortcut."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomo._checks import Array, Record
from tomo._errors import InputError
from tomo.inversion.eliminated import joint_fits
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Formulation
from tomo.inversion.least_squares import least_squares
from tomo.inversion.objective import Objective
from tomo.inversion.robust import residuals
from tomo.inversion.settings import Settings
from tomo.inversion.weights.curve import WeightCurve, chosen_chi2, rounded
from tomo.inversion.weights.rules import Quadratic, closest
from tomo.inversion.weights.safeguard import (
    KINDS,
    doubted_alike,
    estimate_noise,
    is_flat,
    safe_discrepancy,
    with_noise,
)
from tomo.operators.data import Data
from tomo.solvers.stages import step_of, take_up

_STRIDE, _MOST_TRIALS = 3.0, 12
_HELD_OUT = 10  # one datum in this many
_FLAT = 0.005  # a score that changes by a smaller share between two trials has levelled off
_NEAR_ONE, _REFINEMENTS = 0.003, 6
_PILOT = Settings(tol=0.0, max_iter=15, progress=False, quiet=True)
_TOL = {"tv": 1e-3, "damp": 1e-5, "smooth": 1e-5}
_TOL_FROM_A_GUESS = 4e-3  # such data leave no direction in which a solve would only creep
_MOST_ITERATIONS = 2000
_SAVED_AS, _TRIAL_SAVED_AS = "ladder", "rung-{}"  # stored files have these names


class _Trial(NamedTuple):
    chi2: float
    penalty: float
    score: float


def _table(trials: dict[float, _Trial]) -> Array:
    return np.transpose([(weight, *trial) for weight, trial in sorted(trials.items())])


def first_variation_weight(terms: Objective, data: Data, *, errors_known: bool) -> float:
    """The weight at which the variation pulls on a cell as hard as the noise does."""
    plain = Objective(terms.A, Formulation(reference=terms.reference))
    start = None if data.guess is None else np.zeros_like(data.guess)
    noise = 1.0 if errors_known else least_squares(plain, [data], _PILOT, start)[0].chi2 ** 0.5
    system, grid = plain.system(data.weights), terms.grid
    signs = np.random.default_rng(0).choice([-1, 1], (system.shape[0], 1)).astype(system.dtype)
    pull = float(np.sqrt(np.mean(system.transpose_times(signs).astype(float) ** 2)))
    if not pull:
        raise InputError("no datum depends on the model, so tv cannot be chosen")
    widths = [sides.mean() for sides in grid.sides()]
    return (noise or 1.0) * pull / float(max(terms.by_axis(1.0, power=1) / widths))


def by_holdout(problem: Quadratic, first: float) -> WeightCurve:
    sweep = _Sweep(problem, "holdout")
    # Data that give a good guess are many, and then the best weight is several times the first.
    return sweep.curve(*sweep.least_error(first * (1 if problem.data.guess is None else _STRIDE)))


def by_discrepancy(problem: Quadratic, first: float, guide: WeightCurve | None) -> WeightCurve:
    """The noise is estimated without bounds, and with smoothing in place of total variation.

    The `guide` is the safe choice for that problem, if it is at hand.
    """
    sweep, count = _Sweep(problem, "discrepancy"), problem.data.count
    curve = sweep.curve(*sweep.discrepancy(first, 1.0))
    if not curve.found and curve.chi2.min() <= 1:
        return curve
    if problem.name == "tv":
        terms = copy.copy(problem.terms)
        terms.order = 1
        problem = problem._replace(terms=terms.with_weight("smooth", 1.0), name="smooth")
    if curve.found and not is_flat(curve, count):
        guide = guide or safe_discrepancy(problem).curve
        if guide.target_chi2 == 1:
            return doubted_alike(curve, guide)
    noise = estimate_noise(problem)
    if (target := noise.target(curve)) != 1:
        aimed = sweep.curve(*sweep.discrepancy(first, target))
        curve = with_noise(aimed, noise, reachable=curve.found)
    # A model that is free of the bounds does reach the target, since it is that model's noise.
    if curve.chi2.min() > target and (held := sweep.held_cells()):
        doubt = (
            f"no {KINDS[curve.name]} reaches χ² = 1 within the bounds, which hold {held:,} of "
            f"{problem.terms.A.shape[1]:,} cells; without them χ² = {target:.4g} can be reached. "
            f"Widen them, or check their unit; the closest is {curve.name}={curve.chosen:g}, "
            f"with χ² = {chosen_chi2(curve):.4g}"
        )
        return replace(curve, doubt=doubt)
    return curve


class _Sweep:
    def __init__(self, problem: Quadratic, rule: str) -> None:
        self.terms, self.name, self.data, self.advance = _, name, data, _ = problem
        self.rule, self.target = rule, 1.0
        self.fitted, self.held = data, None
        self.tol = _TOL[name] if data.guess is None else _TOL_FROM_A_GUESS
        if rule == "holdout":
            if data.count < 2 * _HELD_OUT:
                raise InputError(f"{data.count} data are too few to hold some out; give {name}")
            used = np.random.default_rng(0).permutation(np.flatnonzero(data.used))
            self.held = used[::_HELD_OUT]
            weights = data.weigh(np.ones(len(data.used)))
            weights[self.held] = 0
            self.fitted = data.with_weights(weights)
        #: Those that the search has come to, and with them those of an earlier run.
        self.trials: dict[float, _Trial] = {}
        self.known: dict[float, _Trial] = {}
        self.model: Array | None = None
        take_up(self, _SAVED_AS)

    def snapshot(self) -> Record:
        return {"rungs": _table(self.known), "model": self.model}

    def restore(self, saved: Record) -> None:
        """The search is repeatable, so the trials that are known lead it back to where it was."""
        self.known = {weight: _Trial(*trial) for weight, *trial in saved["rungs"].T.tolist()}
        self.model = saved["model"]

    def curve(self, weight: float, found: bool) -> WeightCurve:
        weights, chi2, penalty, score = _table(self.trials)
        return WeightCurve(
            name=self.name,
            rule=self.rule,
            chosen=rounded(weight),
            found=found,
            weights=weights,
            chi2=chi2,
            penalty=penalty,
            score=score,
            target_chi2=self.target,
        )

    def held_cells(self) -> int:
        """How many lie on a bound in the latest trial."""
        if self.terms.bounds is None or self.model is None:
            return 0
        near = 8 * np.finfo(self.terms.A.dtype).eps * abs(self.model).max()
        lower, upper = self.terms.bounds
        return int(np.count_nonzero((self.model - lower <= near) | (upper - self.model <= near)))

    def score(self, weight: float, tighten: float = 1.0) -> float:
        """χ² comes as a share of its target."""
        if weight not in self.known:
            with step_of(self, _SAVED_AS, _TRIAL_SAVED_AS.format(len(self.known))):
                self.known[weight] = self._try(weight, self.tol * tighten)
        self.trials[weight] = self.known[weight]
        return self.trials[weight].score / self.target

    def _try(self, weight: float, tol: float) -> _Trial:
        terms = self.terms.with_weight(self.name, weight)
        settings = Settings(
            tol=tol, max_iter=_MOST_ITERATIONS, progress=False, quiet=True, precondition="auto"
        )
        (fit,) = joint_fits(terms, [self.fitted], settings, self.model)
        self.advance(fit.iterations)
        self.model, score = fit.model.reshape(-1), fit.chi2
        if self.held is not None:
            score = self._error_of_held(self.held, fit)
        size = terms.penalties_of(self.model)[self.name]
        return _Trial(fit.chi2, (size if self.name == "tv" else size**0.5) / weight, score)

    def _error_of_held(self, held: Array, fit: Fit) -> float:
        terms, data, model = self.terms, self.data, fit.model.reshape(-1)
        if not (columns := terms.nuisance):
            return float(np.mean(residuals(terms, data, model)[held] ** 2))
        # What they add to the misfit. That allows for values which the other data leave unsure.
        left, dtype = (data.values - terms.A.matvec(model))[:, None], terms.A.dtype
        some, whole = (
            np.sum(columns.elimination(own, dtype).fit(left)[0] ** 2) for own in (self.fitted, data)
        )
        return float(whole - some) / len(held)

    def discrepancy(self, weight: float, target: float) -> tuple[float, bool]:
        self.target = target
        stride, flat = _STRIDE if self.score(weight) < 1 else 1 / _STRIDE, 0
        for _ in range(_MOST_TRIALS):
            before, after = self.score(weight), self.score(weight := weight * stride)
            if (before - 1) * (after - 1) <= 0:
                return self._root(weight / stride, weight, before - 1, after - 1), True
            flat = flat + 1 if abs(after - before) <= _FLAT * abs(after - 1) else 0
            if flat == 2:
                break
        weights, scores, *_ = _table(self.trials)
        return closest(weights, scores, self.trials[weight].chi2), False

    def _root(self, a: float, b: float, at_a: float, at_b: float) -> float:
        """By false position, in its Illinois form."""
        for _ in range(_REFINEMENTS):
            weight = rounded(a * (b / a) ** (at_a / (at_a - at_b)))
            excess = self.score(weight, tighten=0.1) - 1
            if abs(excess) <= _NEAR_ONE:
                break
            a, at_a = (b, at_b) if excess * at_b < 0 else (a, at_a / 2)
            b, at_b = weight, excess
        return weight

    def least_error(self, weight: float) -> tuple[float, bool]:
        heavier = self.score(weight * _STRIDE)
        stride = _STRIDE if heavier < self.score(weight) else 1 / _STRIDE
        flat = 0  # one level step may just straddle the minimum
        for _ in range(_MOST_TRIALS):
            before, after = self.score(weight), self.score(weight := weight * stride)
            flat = flat + 1 if after > (1 - _FLAT) * before else 0
            if after > before or flat == 2:
                break
        weights, *_, scores = _table(self.trials)
        best = int(np.argmin(scores))
        if best in (0, len(scores) - 1):
            return closest(weights, scores, scores[best]), False
        near = slice(best - 1, best + 2)
        curve, slope, _ = np.polyfit(np.log(weights[near] / weights[best]), scores[near], 2)
        return float(weights[best] * np.exp(-slope / (2 * curve))), True
