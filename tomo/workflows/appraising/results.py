"""Appraise a finished inversion, by the problem that its result records."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomo._errors import InputError, warn
from tomo._keywords import gather
from tomo.appraisal.maps import Appraisal, appraise_system
from tomo.appraisal.system import AppraisedSystem
from tomo.geometry.grid import Grid
from tomo.geometry.rays import RaySet
from tomo.inversion.formulation import Formulation
from tomo.inversion.objective import Objective
from tomo.inversion.settings import Settings
from tomo.nonlinear.bent.upright import Logarithm
from tomo.operators.algebra import ScaledColumns
from tomo.operators.data import Data
from tomo.operators.nuisance.terms import predicted_by
from tomo.operators.operator import Operator, as_operator
from tomo.operators.whitening import WeightedOperator
from tomo.records.bent import tracer_of
from tomo.records.result import Result, cells_of_one_solve, is_bent, plane
from tomo.workflows.spelling import numbers

_TERMS = (
    *("bounds", "fixed", "cell_weights", "penalty"),
    *("data_covariance", "prior_covariance", "prior_precision", "nuisance"),
)


def is_stored_result(path: Path) -> bool:
    if path.suffix.lower() not in (".h5", ".hdf5", ".nc") or not path.is_file():
        return False
    from tomo.io.result_file import is_result  # h5py is slow to import

    return is_result(path)


def geometry_of(result: Result) -> tuple[Grid, RaySet | None]:
    """For one solve. The rays are None if the result holds a matrix in their place."""
    rays = result.beam if result.rays is None else result.rays
    if result.model is None or result.grid is None or result.residuals is None:
        raise InputError("this result holds no fitted model, so there is nothing to appraise")
    if "jacobian" in result.terms or is_bent(result):
        return result.grid, None
    if rays is None:
        raise InputError(
            "this result holds no rays, beam or matrix; appraise its matrix or its scan, with its "
            "weights"
        )
    return cells_of_one_solve(result.grid, rays), rays


def matrix_of(result: Result) -> Operator:
    """The one that it holds in place of straight rays."""
    if "jacobian" not in result.terms:  # it was too large to store
        return as_operator(tracer_of(result)(result.model)[1], result.grid)
    prior = getattr(result.terms.get("prior_covariance"), "grid", None)
    is_lost = prior is not None and prior != result.grid  # the solve had no grid
    return as_operator(result.terms["jacobian"], None if is_lost else result.grid)


def formulation_in(result: Result) -> Formulation:
    """Or an error that names what cannot be appraised."""
    settings, terms = result.settings, dict(result.terms)
    refused = ["tv"] * bool(np.any(settings.get("tv", 0)))
    refused += [name for name in ("prior", "rank") if name in settings]
    if refused := refused + ["creeping"] * (settings.get("strategy") == "creeping"):
        raise InputError(
            f"this result was made with {' and '.join(refused)}, which cannot be appraised; "
            "invert again with damp, smooth or a Gaussian prior"
        )
    if settings.get("nonnegative") and "bounds" not in settings:
        terms.setdefault("bounds", (0.0, None))
    if missing := [name for name in _TERMS if name in settings and name not in terms]:
        raise InputError(
            f"this result was made with {' and '.join(missing)}, which it does not hold; "
            "invert again, or give tomo.appraise the operator and the solve's keywords"
        )
    if settings.get("errors") == "unknown":
        raise InputError("this fit had a sigma that the result lacks; give it to Result.from_fit")
    if settings.get("forward") == "unknown":
        raise InputError(
            "this fit was not to the rays' line integrals; give Result.from_fit its forward model"
        )
    plain = {name: settings[name] for name in settings.keys() & {"damp", "smooth", "smooth_order"}}
    for name in settings.keys() & {"axis_weights", "misfit"}:
        value: Any = settings[name]
        plain[name] = value if value == "huber" else np.squeeze(numbers(name, value)).tolist()
    return gather(Formulation, terms | plain)


def appraised(
    result: Result, A: Operator, given: Formulation, settings: Settings, probes: int, seed: int = 0
) -> Appraisal:
    """`A` is on the result's `geometry_of`."""
    if not is_bent(result):
        return appraise_system(_system_of(result, A, given, settings), probes, seed)
    air, factors = np.isnan(result.model), np.ones(A.model_shape)
    model = np.where(air, 1.0, result.model)
    if "level" in result.terms:  # the penalties are on the logarithm
        logarithm = Logarithm(result.terms["reference"].ravel(), result.terms["level"])
        model = np.where(air, result.terms["reference"], model)
        factors, model = model / logarithm.level, logarithm.unknown(model)
        A = Operator(ScaledColumns(A.linear_map, factors.ravel()), A.grid, A.data_shape, A.storage)
        given = replace(given, reference=None, bounds=logarithm.bounds(given.bounds))
    system = _system_of(replace(result, model=model.reshape(air.shape)), A, given, settings)
    quality = appraise_system(system, probes, seed)
    posterior, noise = quality.posterior_std, quality.noise_std
    if "level" in result.terms and not given.has_prior:
        excess = _roughness(result, system.terms) / (quality.estimated_sigma or 1) ** 2
        posterior = np.sqrt(noise**2 + max(excess, 1) * np.maximum(posterior**2 - noise**2, 0))
    posterior, noise = np.where(air, np.nan, factors) * [posterior, noise]
    return replace(quality, posterior_std=posterior, noise_std=noise)


def _roughness(result: Result, terms: Objective) -> float:
    """Of the whole model where rays pass, squared, over that which its smoothing expects.

    The start was fitted to the same times, so a heavy weight on the rest says nothing of how near
    the ground is to it. The part of the variance that is not noise grows by this factor.
    """
    assert result.grid
    assert result.coverage is not None
    grid, order, total = result.grid, terms.order, 0.0
    unknown = result.terms["level"] * np.log(np.where(result.coverage, result.model, np.nan))
    for axis, weight in enumerate(terms.by_axis(terms.smooth)):
        steps = np.diff(unknown, order, axis) / grid.sides()[axis].mean() ** order
        total += weight**2 * np.nansum(steps**2)
    return total / np.count_nonzero(result.coverage)


def _system_of(
    result: Result, A: Operator, given: Formulation, settings: Settings
) -> AppraisedSystem:
    if result.summary.get("reason") in ("max_iter", "chi2", "callback"):
        if not given.is_regularized and given.penalty is None:
            raise InputError(
                "this result is regularized by stopping early, which cannot be appraised; "
                'make it again with damp or smooth, such as smooth="auto"'
            )
        warn("this model was stopped early, but the maps describe the converged one; solve further")
    left, model = result.residuals, result.model
    if result.beam is not None and left.ndim > len(A.data_shape):
        row = appraised_row(result)
        left, model = plane(left, row, 1), plane(model, row)
    mask, residuals = np.ma.getmaskarray(left).ravel(), np.ma.filled(left, 0).astype(float).ravel()
    if given.nuisance is not None:
        residuals += predicted_by(given.nuisance, result.terms["nuisance_values"], A.data_shape)
    slopes = result.terms.get("slopes")
    if _fitted_drops(result):
        # Its residuals are those of −log(I/I₀), and sigma too. The fit was to I/I₀.
        slopes = np.exp(residuals) * (1 if slopes is None else slopes)
        residuals = np.expm1(residuals)
    if slopes is not None:
        A = WeightedOperator(np.ravel(slopes).astype(A.dtype), A)
    sigma = None if result.sigma is None else np.ravel(result.sigma)
    data = Data(A.data_shape, residuals, sigma, mask)
    return AppraisedSystem(A, data, given, settings, model=np.ravel(model), residuals=residuals)


def _fitted_drops(result: Result) -> bool:
    """Whether `invert` took Gauss-Newton steps on intensities."""
    is_workflow = bool(result.text) or "input" in result.settings
    return is_workflow and "strategy" in result.settings and result.quantity == "attenuation"


def appraised_row(result: Result) -> int:
    """Of a stack: the one with data that is nearest the middle."""
    rows = np.arange(result.residuals.shape[1])
    nearest = rows[np.argsort(abs(rows - (len(rows) - 1) // 2), kind="stable")]
    return next(int(r) for r in nearest if np.ma.count(plane(result.residuals, r, 1)))
