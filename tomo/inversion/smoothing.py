"""Choose the weight of smoothing from the data."""

from functools import cache

import numpy as np

from tomo._checks import Array
from tomo._errors import warn
from tomo.geometry.grid import Grid
from tomo.inversion.fit import Fit
from tomo.inversion.least_squares import Settings, least_squares
from tomo.inversion.objective import Regularization
from tomo.operators.data import Data
from tomo.operators.operator import Operator

# Weights are tried on a ladder about the one at which data and roughness weigh the same.
_RUNG, _LOWEST, _HIGHEST = 2.0, -7, 12
_SEARCH = {
    "float32": Settings(tol=1e-4, max_iter=2000),
    "float64": Settings(tol=1e-6, max_iter=2000),
}
_PROBES = 3
# Plain cross-validation fits noise that is correlated, as errors in picks are, so each parameter
# is charged more than one degree of freedom.
_PARAMETER_COST = 2


def choose_smoothing(
    A: Operator, grid: Grid, data: Data, uniform: float, lengths: Array, *, errors_known: bool
) -> tuple[float, str]:
    """The weight about a uniform reference, and the rule that gave it. `lengths` is A·1/sigma."""
    cell = min(np.diff(faces).min() for faces in grid.edges)
    balance = cell * np.sqrt(np.sum(lengths**2) / grid.size)
    return _Ladder(A, data, uniform, balance).choose(errors_known)


class _Ladder:
    def __init__(self, A: Operator, data: Data, uniform: float, balance: float) -> None:
        self.A, self.data, self.uniform, self.balance = A, data, uniform, balance

    def choose(self, errors_known: bool) -> tuple[float, str]:
        if errors_known:
            if (rung := self._discrepancy()) is not None:
                rule = "χ² = 1" if rung < _HIGHEST else "a uniform model fits within sigma"
                return self._smooth(rung), rule
            warn("no smoothing reaches χ² = 1: sigma is too small, or the cells are too large")
        return self._smooth(self._cross_validation()), "cross-validation"

    def _smooth(self, rung: float) -> float:
        """To four digits, so that the printed weight repeats the result."""
        return float(f"{self.balance * _RUNG**rung:.4g}")

    def _solve(self, rung: float, sets: list[Data]) -> list[Fit]:
        terms = Regularization(self.A, smooth=self._smooth(rung), reference=self.uniform)
        return least_squares(terms, sets, _SEARCH[self.A.dtype.name])

    def _discrepancy(self) -> float | None:
        """The rung at which χ² = 1, if there is one."""
        from scipy.optimize import brentq  # slow to import

        @cache
        def excess(rung: float) -> float:
            return self._solve(rung, [self.data])[0].chi2 - 1

        step = 2 if excess(0) < 0 else -2
        rung = 0
        while _LOWEST < rung < _HIGHEST:
            if excess(rung) * excess(rung + step) <= 0:
                return brentq(excess, rung, rung + step, xtol=1e-4)
            rung += step
        return _HIGHEST if step > 0 else None

    def _cross_validation(self) -> int:
        """The rung with the least χ²/(data − cost·trace N)²; random signs estimate that trace."""
        A, data = self.A, self.data
        weights = 1.0 if data.weights is None else data.weights
        sigma = np.divide(1, weights, out=np.ones(A.shape[0]), where=data.used)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, A.shape[0])) * data.used
        flat = A.matvec(np.full(A.shape[1], self.uniform))
        probes = [Data(A.data_shape, flat + z * sigma, sigma, ~data.used) for z in signs]

        @cache
        def score(rung: int) -> float:
            fit, *others = self._solve(rung, [data, *probes])
            left = [
                (p.values - A.matvec(f.model.ravel())) / sigma
                for p, f in zip(probes, others, strict=True)
            ]
            parameters = data.count - np.sum(signs * left) / _PROBES
            freedom = data.count - _PARAMETER_COST * parameters
            return fit.chi2 / freedom**2 if freedom > 0 else np.inf

        rung = 0
        while rung < _HIGHEST and score(rung) == np.inf:
            rung += 1
        step = 1 if score(rung + 1) <= score(rung) else -1
        while _LOWEST < rung < _HIGHEST and score(rung + step) < score(rung):
            rung += step
        return rung
