"""What a result records of a fit, and of the operator and the data that it was made with."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo._checks import Array
from tomo.geometry.grid import Grid
from tomo.inversion.fit import Fit
from tomo.nonlinear.bent.rays import BentRays
from tomo.nonlinear.forward import is_nonlinear, linearized
from tomo.operators.data import Data
from tomo.operators.operator import Operator, as_operator
from tomo.operators.whitening import WeightedOperator
from tomo.operators.xray import Absorption
from tomo.spectrum.tridiagonal import is_of_system

_MOST_STEPS = 2000  # beyond these, finding the values costs more than the solve


def linear_part(
    A: Any, model: Array, grid: Grid | None, data: ArrayLike
) -> tuple[Operator, Array, dict[str, Any]]:
    """The operator, the flat prediction, and what gives the Jacobian beside the operator's rays."""
    if isinstance(A, WeightedOperator) and A.inner.rays is not None:
        return A.inner, A.project(model).reshape(-1), {"slopes": A.weighting}
    if not is_nonlinear(A):
        operator = as_operator(A, grid)
        terms = {"jacobian": A} if operator.rays is None else {}
        return operator, operator.project(model).reshape(-1), terms
    J, predicted = linearized(A, model, grid, data)
    if isinstance(A, Absorption) and A.operator.rays is not None:
        return A.operator, predicted, {"slopes": np.exp(-A.operator.project(model))}
    if isinstance(A, BentRays):
        return J, predicted, bent_terms(A(model)[1], A.surface)
    return J, predicted, {"jacobian": J}


def bent_terms(jacobian: Any, surface: Array | None) -> dict[str, Any]:
    return {"rays": "bent", "jacobian": jacobian} | (
        {} if surface is None else {"surface": surface}
    )


def was_weighted(fit: Fit) -> bool:
    """Whether its χ² shows that the solve had a sigma."""
    if fit.residuals is None or "data_covariance" in fit.terms:
        return False
    plain = float(np.ma.mean(np.ma.asarray(fit.residuals, float) ** 2))
    # Nuisance terms take degrees of freedom, and add their priors.
    factor = 2 if fit.nuisance else 1.01
    return not plain / factor <= fit.chi2 <= plain * factor


def disagrees(fit: Fit, left: Array, data: Data) -> bool:
    """Whether these are not the fit's own residuals."""
    own = np.ma.filled(fit.residuals, 0).reshape(-1)
    rounding = 100 * np.finfo(fit.model.dtype).eps * np.linalg.norm(data.values)
    return bool(np.linalg.norm((left - own)[data.used]) > 1e-3 * np.linalg.norm(own) + rounding)


def known_sigma(data: Data) -> Array | None:
    """NaN where a datum is not used."""
    if not data.has_sigma or data.weights is None:
        return None
    return (1 / np.where(data.used, data.weights, np.nan)).reshape(data.shape)


def settled_values(fit: Fit) -> Array | None:
    """The singular values that the iteration has found on its way, to a hundredth."""
    if len(fit.spectrum.diagonal) > _MOST_STEPS or not is_of_system(fit.spectrum):
        return None
    values = fit.spectrum.values
    return values if len(values := values[fit.spectrum.errors <= 0.01 * abs(values)]) else None
