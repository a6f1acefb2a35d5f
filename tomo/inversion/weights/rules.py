"""Choose the weight of a quadratic penalty, walking down from a heavy one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomo._checks import Array, Record
from tomo._errors import InputError
from tomo.inversion.objective import Objective
from tomo.inversion.weights.curve import Chosen, WeightCurve, rounded
from tomo.inversion.weights.evidence import evidence_probes, evidence_score
from tomo.inversion.weights.reduced import Points, ReducedProblem
from tomo.inversion.weights.shifted import ShiftedProblem
from tomo.operators.data import Data
from tomo.solvers.stages import remembered, within
from tomo.solvers.vectors import ratio

#: The degrees of freedom that each fitted parameter is charged. With 1, cross-validation fits noise
#: that is correlated, as errors in picks are.
_COSTS = {"gcv": 1, "modified-gcv": 2}
QUADRATIC_RULES = "discrepancy", *_COSTS, "lcurve", "evidence"

_STRIDE, _PAST = 5.0, 2.5  # from weight to weight, and beyond the choice
_ON_THE_WAY, _AT_THE_CHOICE = 1e-2, 1e-4
_SETTLED, _REVISITS = 0.02, 4
_POINTS_A_DECADE = 12
_CLOSE = 0.005  # a score within this share of the best is as good
_HOPELESS = 2.0  # the error of prediction, over that of the plainest model
_LEAST_CURVATURE = 0.5
_CLOSE_EVIDENCE, _DECISIVE = 0.5, 20.0  # differences of −2 ln E
_FOR_EVIDENCE = 1e-3  # on the way, since its determinant is an integral over all the weights
_NONE_LEFT = 0.1  # of the determined parameters, where that integral starts


class Choice(NamedTuple):
    """A curve, and all that is known at its weights."""

    curve: WeightCurve
    points: Points
    model: Array | None = None  # at the chosen weight

    def at(self, weight: float) -> Points:
        places = np.log([weight]), np.log(self.curve.weights)
        return Points(*(np.interp(*places, values) for values in self.points))


class Quadratic(NamedTuple):
    """A problem with one open weight. Its bounds and total variation are ignored."""

    terms: Objective
    name: str
    data: Data
    advance: Callable[[int], None]

    def reduced(self, probes: int, *, for_evidence: bool = False) -> ReducedProblem:
        terms, name, data, advance = self
        kind = ShiftedProblem if ShiftedProblem.suits(terms, name) else ReducedProblem
        problem = kind(terms, name, data, probes, advance, for_evidence=for_evidence)
        if not problem.balance:
            raise InputError(f"no datum depends on a free cell, so {name} cannot be chosen")
        return problem

    def search(self, rule: str, *, errors_known: bool = False) -> "WeightSearch":
        # The trace's error falls with the number of data, and lanes are cheap where those are few.
        count = self.data.count
        probes = (7 if count < 2**12 else 3 if count < 2**14 else 1) * (rule in _COSTS)
        if rule == "evidence":
            problem = self.reduced(evidence_probes(count), for_evidence=True)
            return WeightSearch(problem, rule, errors_known=errors_known)
        return WeightSearch(self.reduced(probes), rule)

    def by_rule(self, rule: str, *, errors_known: bool = False) -> Choice:
        return once("search", lambda: self.search(rule, errors_known=errors_known).run())


def once(name: str, work: Callable[[], Choice]) -> Choice:
    """A resumed run does not repeat it."""

    def as_record() -> Record:
        with within(name):
            curve, points, model = work()
        return Chosen(curve, model).record() | {"points": np.array(points)}

    record = dict(remembered(name, as_record))
    points = Points(*record.pop("points"))
    curve, model = Chosen.of(record)
    return Choice(curve, points, model)


def closest(weights: Array, scores: Array, best: float, margin: float | None = None) -> float:
    """Of the weights whose score is about `best`, the one farthest from that end of the range."""
    good = weights[abs(scores - best) <= (margin or _CLOSE * abs(best))]
    return float(good[-1] if good[0] == weights[0] else good[0])


def cross_validation(points: Points, count: int, cost: int = 1) -> Array:
    freedom = count - cost * points.trace
    with np.errstate(all="ignore"):
        return np.where(freedom > 0, count * points.misfit / freedom**2, np.inf)


class WeightSearch:
    """It can be run again with another `rule` or `target`, and keeps the weights it has visited."""

    def __init__(self, problem: ReducedProblem, rule: str, *, errors_known: bool = False) -> None:
        self.problem, self.rule, self.count = problem, rule, problem.data.count
        self.errors_known, self.target = errors_known, 1.0
        self.on_the_way = _FOR_EVIDENCE if rule == "evidence" else _ON_THE_WAY
        self.constant = problem.free.log_determinant() if rule == "evidence" and problem.free else 0
        self.low = self.high = problem.first
        problem.visit(problem.first, self.on_the_way)

    def run(self) -> Choice:
        self.descend()
        weight, found = self.refine()
        weights = np.union1d(self.weights(), [weight := rounded(weight)])
        points = self.problem.points(weights)
        curve = WeightCurve(
            name=self.problem.name,
            rule=self.rule,
            chosen=weight,
            found=found,
            weights=weights,
            chi2=points.misfit / self.count,
            penalty=np.sqrt(points.penalty),
            score=self.score(weights, points),
            target_chi2=self.target,
        )
        return Choice(curve, points, self.problem.model_at(weight))

    def chi2(self, weight: float) -> float:
        return float(self.problem.points(np.array([weight])).misfit[0]) / self.count

    def weights(self) -> Array:
        count = int(_POINTS_A_DECADE * np.log10(self.high / self.low)) + 2
        return np.geomspace(self.low, self.high, count)

    def score(self, weights: Array, points: Points | None = None) -> Array:
        misfit, rest, penalty, decline, *_ = points = points or self.problem.points(weights)
        if self.rule == "discrepancy":
            return misfit / self.count
        if self.rule == "lcurve":
            # The curve of ln ‖residual‖ and ln ‖penalty‖ has the slope −1/share.
            share = ratio(weights**2 * penalty, misfit + rest)
            turn = 2 * share * (1 - decline * (1 + share))
            return ratio(turn, decline * (1 + share**2) ** 1.5)
        if self.rule == "evidence":
            freedom = None if self.errors_known else self.count - self.problem.free_trace
            return evidence_score(weights, points, freedom) + self.constant
        return cross_validation(points, self.count, _COSTS[self.rule])

    def descend(self, enough: float = 0.0) -> None:
        """To a little past the choice, or until the best weight so far has `enough` as its χ²."""
        problem = self.problem
        while self.high < problem.heaviest and self._wants_heavier():
            self.high *= _STRIDE
            problem.visit(self.high, self.on_the_way)
        while self.low > problem.lightest:
            weight, found = self.choice()
            if enough and self.chi2(weight) <= enough:
                break
            # On noise alone, the evidence is greatest at the heavy end, where no choice is found.
            is_known = found or self.rule == "evidence"
            is_past = is_known and (self.rule == "discrepancy" or weight > 0.9 * _PAST * self.low)
            if (is_past and not self._may_fall_again()) or self._lighter_are_useless():
                break
            self.low = weight / _PAST if found and not is_past else self.low / _STRIDE
            if not problem.visit(self.low, self.on_the_way):
                break

    def _wants_heavier(self) -> bool:
        if self.rule == "evidence":
            return bool(self.problem.points(np.array([self.high])).occam[0] > _NONE_LEFT)
        score = self.score(np.array([self.high]))[0]
        return bool(score < self.target if self.rule == "discrepancy" else score == np.inf)

    def _lighter_are_useless(self) -> bool:
        """They are the slowest to solve, and the plainest model may fit, or predict far better."""
        if self.rule not in ("discrepancy", *_COSTS):
            return False
        light, heavy = self.score(np.array([self.low, self.high]))
        if self.rule in _COSTS:
            return bool(light > _HOPELESS * heavy)
        return bool(light < (1 - 2 * _CLOSE) * heavy and heavy < self.target)

    def _may_fall_again(self) -> bool:
        """Among few singular values, the evidence has a ripple for each."""
        if self.rule != "evidence":
            return False
        scores = self.score(weights := self.weights(), points := self.problem.points(weights))
        return bool(scores[0] < scores.min() + _DECISIVE and points.occam[0] > _NONE_LEFT)

    def refine(self) -> tuple[float, bool]:
        weight, found = self.choice()
        for _ in range(_REVISITS):
            previous, sure = weight, self.problem.visit(weight, _AT_THE_CHOICE)
            self.descend()
            weight, found = self.choice()
            if abs(np.log(weight / previous)) < _SETTLED or not (sure and found):
                return weight, found and sure
        return weight, found

    def choice(self) -> tuple[float, bool]:
        """The best weight so far, and whether it is the rule's answer or only the closest."""
        weights = self.weights()
        scores = self.score(weights)
        if self.rule == "discrepancy":
            if not scores[0] <= (target := self.target) <= scores[-1]:
                return closest(weights, scores, scores[0 if scores[0] > target else -1]), False
            above = max(int(np.argmax(scores >= target)), 1)
            fine = np.geomspace(weights[above - 1], weights[above], 20)
            return float(np.interp(target, self.score(fine), fine)), True
        sign = -1 if self.rule == "lcurve" else 1
        best = int(np.argmin(sign * scores))
        if self.rule == "lcurve" and scores[best] < _LEAST_CURVATURE:
            return float(weights[best]), False
        if best in (0, len(weights) - 1):
            if scores[best] == np.inf:
                return self.high, False
            margin = _CLOSE_EVIDENCE if self.rule == "evidence" else None
            return closest(weights, scores, scores[best], margin), False
        fine = np.geomspace(weights[best - 1], weights[best + 1], 41)
        return float(fine[np.argmin(sign * self.score(fine))]), True
