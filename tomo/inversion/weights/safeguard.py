"""Whether a chosen weight fits noise or is far too heavy, and a χ² that is safe to aim at.

χ² = 1 fits noise whenever the noise that was drawn exceeds sigma. The sign is a penalty that is
small for the number of parameters which the data determine: at the weight of greatest evidence,
each of them adds the noise's variance to it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomo._checks import Array, Record
from tomo.inversion.weights.curve import WeightCurve, rounded
from tomo.inversion.weights.evidence import noise_variance
from tomo.inversion.weights.reduced import Points
from tomo.inversion.weights.rules import Choice, Quadratic, WeightSearch, cross_validation, once
from tomo.solvers.stages import remembered, within

KINDS = {"damp": "damping", "smooth": "smoothing", "tv": "weight of tv"}
_ROUGHLY = 1e-2
#: Of the penalty for each parameter, in variances of the noise.
_LIGHT, _SUSPECT, _HEAVY = 0.8, 1.3, 1.5
#: How much larger a penalty's norm may be than that of a model which fits as well.
_INFLATED = {"damp": 1.3, "smooth": 2.5}
_FEWEST = 2.0  # parameters, below which a model is as good as plain
_FEWEST_DATA = 10  # that can tell noise from signal without sigma
#: Cross-validation's error over its least: near the choice, and over the lighter weights.
_FALLING, _WORSE = 2.0, 4.0
_NO_NOISE_IN_SIGHT = 100.0  # the fall of the noise's estimated variance over those weights
_LIGHTER = 1 / 5, 1 / 25
#: Factors on the weight for χ² = 1. Aiming at the noise begins where it would change the weight by
#: the first, and is complete at the second. A jump would keep repeated choices from settling.
_ONSET = 1.5, 2.25


class Lead(NamedTuple):
    """A cross-validation that leads the way down to χ² = 1.

    It gives up if a weight `beyond` times lighter than its choice leaves more than `most_chi2`.
    """

    rule: str
    most_chi2: float
    beyond: float = 1.0


class Noise(NamedTuple):
    """As it is estimated at the weight of greatest evidence, over sigma²."""

    variance: float
    freedom: float

    @classmethod
    def of(cls, evidence: Choice, count: int) -> "Noise":
        return cls.at(evidence.at(evidence.curve.chosen), count)

    @classmethod
    def at(cls, point: Points, count: int) -> "Noise":
        return cls(noise_variance(point, count), max(count - float(point.trace[0]), 1.0))

    def target(self, plain: WeightCurve) -> float:
        """The χ² to aim at, given the curve that was aimed at 1."""
        if not plain.found:
            return rounded(max(self.variance, 1))
        low, high = _onset(plain)
        return rounded(float(np.interp(self.variance, [low, high], [1, high], right=self.variance)))

    @property
    def exceeds_sigma(self) -> bool:
        """By more than one draw in 10,000 would, and by enough to matter."""
        from scipy.special import chdtri  # slow to import

        return bool(self.variance > max(chdtri(self.freedom, 1e-4) / self.freedom, 1.2))


def _onset(curve: WeightCurve) -> Array:
    return np.interp(np.log(np.multiply(_ONSET, curve.chosen)), np.log(curve.weights), curve.chi2)


def is_flat(curve: WeightCurve, count: int) -> bool:
    """Whether the luck of the noise could move the weight for χ² = 1 by much."""
    return bool(_onset(curve)[0] < 1 + 3 * (2 / count) ** 0.5)


def estimate_noise(problem: Quadratic) -> Noise:
    with within("noise"):
        return Noise.of(problem.by_rule("evidence"), problem.data.count)


def _plain_discrepancy(problem: Quadratic, lead: Lead | None) -> Choice:
    # Smoothing takes many runs, and probes that go with them cost less than a run of their own.
    has_probes = problem.name == "smooth" or lead
    reduced = problem.reduced(_rough_probes(problem) if has_probes else 0)
    search = WeightSearch(reduced, lead.rule if lead else "gcv")
    if lead:
        search.descend(lead.most_chi2)
        if search.chi2(search.choice()[0]) > lead.most_chi2:
            light = search.run()
            if (lightest := light.curve.chosen / lead.beyond) < search.low:
                reduced.visit(lightest, _ROUGHLY)
            if search.chi2(lightest) > lead.most_chi2:
                return light
    search.rule = "discrepancy"
    return search.run()


def safe_discrepancy(problem: Quadratic, lead: Lead | None = None) -> Choice:
    """χ² = 1 where that is sound. Otherwise the noise's estimated variance takes the place of 1.

    If a `lead` gives up, its own choice is returned, at a small share of the cost of a search in
    vain for χ² = 1.
    """
    plain = once("search", lambda: _plain_discrepancy(problem, lead))
    curve, count = plain.curve, problem.data.count
    if curve.rule != "discrepancy":
        return plain
    if curve.found:
        flat = is_flat(curve, count)
        if not flat and _is_surely_sound(problem, plain):
            return plain
        point = _with_trace(problem, plain, curve.chosen)
        if _is_noise(problem, plain, curve, point):
            plain = plain._replace(curve=replace(curve, doubt=_fits_noise(curve)))
        # Where sigma itself raises no suspicion, it is doubted at most, and not overruled.
        is_light = _spent(point, curve.chosen) < _SUSPECT * point.determined[0]
        if not (is_light or (flat and noise_variance(point, count) > _onset(curve)[0])):
            return plain
    elif curve.chi2.min() <= 1:
        return plain

    def aim_anew() -> Choice:
        search = problem.search("evidence")
        noise = Noise.of(search.run(), count)
        search.rule, search.target = "discrepancy", noise.target(curve)
        if search.target == 1:
            return plain
        choice = search.run()
        return choice._replace(curve=with_noise(choice.curve, noise, reachable=curve.found))

    return once("safe", aim_anew)


def with_noise(curve: WeightCurve, noise: Noise, *, reachable: bool) -> WeightCurve:
    """For a curve that was aimed at the noise. If the plainest model fits that, it is right."""
    if curve.chi2.min() > curve.target_chi2:
        return curve
    if not noise.exceeds_sigma:
        return replace(curve, found=True)
    doubt = (
        f"no {KINDS[curve.name]} reaches χ² = 1{' without fitting noise' * reachable}: sigma is "
        f"too small, or the model too coarse. The residuals ask for {noise.variance**0.5:.3g} "
        f"times sigma; the closest sound weight is {curve.name}={curve.chosen:g}, aimed at "
        f"χ² = {curve.target_chi2:.4g}"
    )
    return replace(curve, found=False, doubt=doubt)


def reviewed(problem: Quadratic, guide: Choice, curve: WeightCurve) -> WeightCurve:
    """With a doubt, if there is reason for one. The `guide` is the curve's own, or that of GCV."""
    if not curve.found:
        return curve
    weight, count = curve.chosen, problem.data.count
    has_trace, point = guide.points.trace.any(), _with_trace(problem, guide, weight)
    if _is_noise(problem, guide, curve, point):
        return replace(curve, doubt=_fits_noise(curve))
    noise = Noise.at(point, count)
    if curve.rule == "evidence" and problem.data.has_sigma and noise.exceeds_sigma:
        doubt = (
            f'rule "evidence" trusts sigma, but the residuals ask for {noise.variance**0.5:.3g} '
            f"times as much, so {curve.name}={weight:g} may fit noise; raise sigma, or leave it out"
        )
        return replace(curve, doubt=doubt)
    if curve.rule in ("evidence", "gcv") or not _share(point, weight, count) > _HEAVY:
        return curve
    error = float(cross_validation(point, count)[0])
    if has_trace and error <= _FALLING * cross_validation(guide.points, count).min():
        return curve
    with within("lighter"):
        lighter = _probed(problem, weight * np.array(_LIGHTER))
    worse = error / max(cross_validation(lighter, count).min(), np.finfo(float).tiny)
    left = lighter.misfit / np.maximum(count - lighter.trace, 1e-3)
    # Modified GCV is heavy by design, which does harm where the data have next to no noise.
    is_noisy = noise_variance(point, count) < _NO_NOISE_IN_SIGHT * left.min()
    if worse <= _WORSE or (curve.rule == "modified-gcv" and is_noisy):
        return curve
    doubt = (
        f'rule "{curve.rule}" gives {curve.name}={weight:g}, which may be far too heavy: a lighter '
        f"weight predicts the data {worse**0.5:.3g} times better; give sigma and use the "
        'rule "discrepancy", or give a lighter weight'
    )
    return replace(curve, doubt=doubt)


def doubted_alike(curve: WeightCurve, guide: WeightCurve) -> WeightCurve:
    """If the guide fits noise at its χ², so does a model that is held to it by other terms."""
    return replace(curve, doubt=_fits_noise(curve)) if guide.doubt else curve


def _fits_noise(curve: WeightCurve) -> str:
    remedy = {
        "discrepancy": 'sigma may be too small; raise it, or use the rule "modified-gcv"',
        "modified-gcv": 'give sigma and use the rule "discrepancy"',
    }.get(curve.rule, 'use the rule "modified-gcv", or "discrepancy" with a true sigma')
    return (
        f'rule "{curve.rule}" gives {curve.name}={curve.chosen:g}, which seems to fit noise: a '
        f"much plainer model explains the data as well; {remedy}"
    )


def _with_trace(problem: Quadratic, guide: Choice, weight: float) -> Points:
    if guide.points.trace.any() and guide.curve.weights[0] <= weight <= guide.curve.weights[-1]:
        return guide.at(weight)
    return _probed(problem, np.array([weight]))


def _rough_probes(problem: Quadratic) -> int:
    count = problem.data.count
    return 15 if count < 2**7 else 7 if count < 2**10 else 3 if count < 2**14 else 1


def _probed(problem: Quadratic, weights: Array) -> Points:
    """With a rough trace, at descending weights."""

    def work() -> Record:
        with within("trace"):
            reduced = problem.reduced(_rough_probes(problem))
            for weight in weights:
                reduced.visit(weight, _ROUGHLY)
        return {"points": np.array(reduced.points(weights))}

    return Points(*remembered("trace", work)["points"])


def _spent(point: Points, weight: float) -> float:
    """The penalties' part of the objective."""
    return float(point.rest[0] + weight**2 * point.penalty[0])


def _share(point: Points, weight: float, count: int) -> float:
    """The penalty for each determined parameter, in variances of the noise."""
    expected = float(point.determined[0]) * noise_variance(point, count)
    return _spent(point, weight) / expected if expected else np.inf


def _is_surely_sound(problem: Quadratic, choice: Choice) -> bool:
    """Even if the data determined every cell, which takes no trace to see."""
    cells, count, weight = problem.terms.A.shape[1], problem.data.count, choice.curve.chosen
    most = np.array([float(cells)])
    point = choice.at(weight)._replace(trace=most, determined=most)
    return cells < count and _share(point, weight, count) >= _SUSPECT


def _is_noise(problem: Quadratic, guide: Choice, curve: WeightCurve, point: Points) -> bool:
    """The weight is lighter than the evidence's, and most of the model buys no better fit than
    its parameters would on noise alone."""
    count, determined = problem.data.count, float(point.determined[0])
    if determined < _FEWEST or count < _FEWEST_DATA:
        return False
    if _share(point, curve.chosen, count) >= _LIGHT:
        return False
    by_chance = noise_variance(point, count) * (determined + 2 * (2 * determined) ** 0.5)
    misfits = np.maximum.accumulate(guide.points.misfit)
    plainer = np.interp(point.misfit[0] + by_chance, misfits, guide.curve.penalty)
    return bool(
        np.interp(curve.chosen, curve.weights, curve.penalty) > _INFLATED[problem.name] * plainer
    )
