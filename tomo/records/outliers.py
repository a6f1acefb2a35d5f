"""Which of a result's data stand out from its fit."""

import numpy as np

from tomo._checks import Array
from tomo.inversion.robust import DISTRUSTED, deviation
from tomo.records.result import Result


def deviations(result: Result) -> Array:
    """The residuals' sizes over their typical one, or over sigma if that is more. 0 if masked."""
    sigma = result.sigma
    sizes = abs(np.ma.asarray(result.residuals) / (1 if sigma is None else sigma))
    rounding = 1e-6 * float(np.median(np.ma.compressed(abs(result.data)))) or np.finfo(float).tiny
    typical = max(deviation(np.ma.compressed(sizes)), rounding if sigma is None else 1)
    return np.ma.filled(sizes, 0) / typical


def flagged(result: Result) -> Array:
    """True for those that a robust misfit distrusts; without one, for those it would look at."""
    if result.outliers is None:
        return deviations(result) > DISTRUSTED
    return np.isin(np.arange(result.residuals.size), result.outliers)
