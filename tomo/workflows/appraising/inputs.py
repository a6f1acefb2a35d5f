"""Appraise an input file or a stored result, and describe the maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError
from tomo.appraisal.maps import USUAL_PROBES, Appraisal, UnknownErrors, appraise_system
from tomo.appraisal.system import AppraisedSystem
from tomo.geometry.grid import Grid
from tomo.inversion.settings import Settings
from tomo.operators.data import Data
from tomo.operators.operator import Operator
from tomo.records.result import Result, meaning_of
from tomo.records.velocity import APPRAISED, velocity_of
from tomo.workflows.appraising.results import (
    appraised,
    appraised_row,
    formulation_in,
    geometry_of,
    is_stored_result,
    matrix_of,
)
from tomo.workflows.options import Request
from tomo.workflows.solving import formulation_of, hastened, sigma_of
from tomo.workflows.sources import load_any, settled
from tomo.workflows.summary import Summary, times
from tomo.workflows.surveys.bent.survey import BentSurvey
from tomo.workflows.workflow import Workflow, workflow

_CELLS = 64  # across a scan, unless asked otherwise: an appraisal is hundreds of solves
_MOST_REPORTED, _MOST_WITH_PRIOR = 5000, 2048  # cells that a report appraises unasked
_MAPS = "resolution", "posterior_std", "noise_std"


def appraise_file(path: Path, request: Request, asked: int | None) -> Result:
    probes = USUAL_PROBES if asked is None else asked
    with workflow(path, request, "-appraisal") as flow:
        blank, quality = (_of_result if is_stored_result(path) else _of_input)(flow, path, probes)
        flow.summary.add("solver", _how(quality, probes), converged=quality.converged)
        return flow.finish(replace(blank, maps=_described(flow.summary, quality, blank)))


def _of_result(flow: Workflow, path: Path, probes: int) -> tuple[Result, Appraisal]:
    from tomo.io.result_file import load

    flow.request.allow_only(subject := "a result, which has its own settings")
    flow.request.solving.refuse(subject)
    result, summary = load(path), flow.summary
    (grid, rays), given = geometry_of(result), formulation_in(result)
    summary.settings = result.settings | summary.settings
    line = f"{times(grid.shape)} cells"
    if grid != result.grid:
        line += f", of slice {appraised_row(result)}"
    summary.add("grid", line, shape=grid.shape)
    summary.add_weights(given, None)
    dtype = result.model.dtype
    A = matrix_of(result) if rays is None else flow.execution.projector(grid, rays, dtype)
    quality = appraised(result, A, given, Settings(), probes)
    return _blank_of(result, grid), quality


def _blank_of(result: Result, grid: Grid) -> Result:
    meaning = meaning_of(result)
    meaning["axes"] = result.axes[-grid.ndim :]
    blank = Result(grid=grid, **meaning)
    if result.quantity == "slowness":
        blank.terms[APPRAISED] = result.model
    if "surface" in result.terms:
        blank.terms["surface"] = result.terms["surface"]
    return blank


def _of_input(flow: Workflow, path: Path, probes: int) -> tuple[Result, Appraisal]:
    source, solving = load_any(flow, path, _CELLS, inverts=True), flow.request.solving
    stretch = source.layout.stretch if source.layout else None
    if source.survey and stretch is not None and solving.data_covariance is not None:
        longer = source.survey.stretched(stretch)  # the covariance is of the picks' own times
        source = replace(source, A=longer.A, survey=longer)
    A, survey = source.A, source.survey
    given = settled(flow, source, formulation_of(solving, A.grid), may_smooth=True)
    if given.rule is not None:
        raise InputError("--rule chooses a weight that is auto, but none is")
    if isinstance(survey, BentSurvey) and source.blank.grid:
        result = replace(
            survey.result_of(survey.solve(given, Settings())), **meaning_of(source.blank)
        )
        quality = appraised(result, survey.A, given, Settings(), probes)
        return _blank_of(result, source.blank.grid), quality
    if survey:
        data, given = survey.data, replace(given, reference=survey.uniform or None)
    elif given.bounds is not None or given.misfit != 2:
        raise InputError(
            "a matrix alone has no data to meet bounds or outliers in; appraise the .h5 that "
            "tomo solve writes"
        )
    else:
        data = Data(A.data_shape, np.zeros(A.shape[0]), sigma_of(solving), None)
    system = AppraisedSystem(A, data, given, Settings(), has_values=bool(survey))
    quality = appraise_system(system, probes, 0)
    if survey and source.blank.quantity == "slowness":  # to give the spread as velocity
        source.blank.terms[APPRAISED] = survey.solve(given, hastened(Settings(), A)).model
    return source.blank, quality


def maps_for_report(summary: Summary, result: Result, A: Operator) -> dict[str, Array]:
    """Of a workflow's result. Where there are none, the summary says why."""
    result = replace(result, settings=summary.settings, text=summary.text)
    try:
        given = formulation_in(result)
        if not (given.is_regularized and result.summary["converged"]):
            raise InputError("the maps are for a converged model with weights or a prior")
        if A.shape[1] > (_MOST_WITH_PRIOR if given.has_prior else _MOST_REPORTED):
            raise InputError("for so many cells, tomo appraise does that from an .h5")
        quality = appraised(result, A, given, Settings(), USUAL_PROBES)
    except UnknownErrors as error:
        return {"resolution": error.resolution}
    except InputError as error:
        summary.add("spread", f"not mapped: {error}")
        return {}
    summary.add("maps", _how(quality, USUAL_PROBES))
    return _described(summary, quality, result)


def _how(quality: Appraisal, probes: int) -> str:
    how = "exact" if quality.exact else "up to " * (probes is USUAL_PROBES) + f"{probes} probes"
    return f"{how}, {'' if quality.converged else 'not '}converged"


def _described(summary: Summary, quality: Appraisal, blank: Result) -> dict[str, Array]:
    resolution = quality.resolution
    if (sigma := quality.estimated_sigma) is not None:
        summary.add("sigma", f"{sigma:.3g} (estimated from the misfit)", sigma=sigma)
    maps = {name: getattr(quality, name) for name in _MAPS}
    free = np.ones(resolution.shape, bool)
    if (held := quality.held) is not None:
        line = f"appraised by the free cells; {held.sum():,} are held at a bound, and map as 0"
        summary.add("bounds", line, held=int(held.sum()))
        maps["held"], free = held.astype(float), free if held.all() else ~held
    shown = resolution[free].round(12) + 0.0  # an unseen cell's is 0 but for rounding
    summary.add(
        "resolved",
        f"{resolution.sum():,.1f} of {resolution.size:,} cells' worth; "
        f"resolution {_range(shown)} (± {quality.resolution_error:.2g})",
        resolved=float(resolution.sum()),
        resolution_error=quality.resolution_error,
    )
    subject = "the unknown" if blank.quantity == "model" else blank.quantity
    spreads = quality.posterior_std, quality.noise_std
    posterior, noise = spreads
    if (velocity := velocity_of(blank)) and (free & np.isfinite(velocity.values)).any():
        unit, free = velocity.unit, free & np.isfinite(velocity.values)
        subject = "velocity" + f" in {unit.name}" * bool(unit.name)
        posterior, noise = (velocity.spread(one) * unit.factor for one in spreads)
    summary.add(
        "spread",
        f"of {subject}: posterior {_range(posterior[free])} (± {quality.posterior_error:.1%}), "
        f"noise {_range(noise[free])} (± {quality.noise_error:.1%})",
        posterior_error=quality.posterior_error,
        noise_error=quality.noise_error,
    )
    return maps


def _range(values: Array) -> str:
    return f"{values.min():.3g} to {values.max():.3g}"
