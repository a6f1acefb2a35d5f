"""tomo invert."""

from pathlib import Path
from typing import Any

import numpy as np

from tomo._checks import Array
from tomo._errors import warn
from tomo.cli.report import Report, masked_note, times
from tomo.geometry.covering import covering_grid
from tomo.geometry.grid import Grid
from tomo.inversion.survey import SurveyFit, invert_survey
from tomo.io.picks import Picks, read_picks


def invert(
    path: Path,
    columns: list[str] | None,
    cell: float | None,
    extent: list[float] | None,
    damp: float | None,
    smooth: float | None,
    outputs: list[Path] | None,
    as_json: bool,
) -> None:
    report = Report(path, outputs, as_json)
    picks = read_picks(path, columns)
    grid = covering_grid(picks.rays, cell, None if extent is None else np.array(extent))
    result = invert_survey(grid, picks.rays, picks.values, picks.sigma, damp, smooth)
    _describe(report, picks, grid, result)
    label, shown = _quantity(picks, result.fit.model)
    uniform = 1 / result.uniform if label == "velocity" else result.uniform
    report.add("model", f"{label} {shown.min():.4g} to {shown.max():.4g}; uniform {uniform:.4g}")

    def draw() -> Any:
        from tomo.plot.models import survey_figure

        return survey_figure(grid, picks.rays, picks.axes, picks.down, shown, label, path.name)

    report.finish(result.fit.model, draw)


def _quantity(picks: Picks, model: Array) -> tuple[str, Array]:
    if not picks.are_times:
        return "attenuation", model
    if model.min() > 0:
        return "velocity", 1 / model
    warn(f"{np.sum(model <= 0):,} cells have a slowness of 0 or less; raise --smooth or --damp")
    return "slowness", model


def _describe(report: Report, picks: Picks, grid: Grid, result: SurveyFit) -> None:
    fit, total = result.fit, len(picks.rays)
    kind = "travel times" if picks.are_times else "intensities"
    masked = masked_note(total, result.data_count)
    report.add("data", f"{total:,} {kind}{masked}", data_count=result.data_count)

    spans = zip(picks.axes, grid.edges, strict=True)
    extent = ", ".join(f"{axis} {faces[0]:.10g} to {faces[-1]:.10g}" for axis, faces in spans)
    sizes = times(list(dict.fromkeys(f"{faces[1] - faces[0]:.4g}" for faces in grid.edges)))
    report.add("grid", f"{times(grid.shape)} cells of {sizes} on {extent}")

    rule = f" (chosen: {result.rule})" if result.rule else ""
    weights = f"damp {fit.damp:g}, smooth {fit.smooth:g}{rule}"
    report.add("weights", weights, damp=fit.damp, smooth=fit.smooth)
    report.add_ending(fit.iterations, fit.reason)
    misfit = f"RMS {fit.chi2**0.5:.4g}" if picks.sigma is None else f"χ² = {fit.chi2:.3f}"
    report.add(
        "misfit",
        f"{misfit}, relative residual {fit.relative_residual:.3g}",
        chi2=fit.chi2,
        relative_residual=fit.relative_residual,
    )
