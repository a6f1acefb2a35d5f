"""tomo invert."""

from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.cli.inputs import Layout, describe_weights, load_picks
from tomo.cli.report import Report
from tomo.inversion.fit import Fit
from tomo.inversion.survey import Survey
from tomo.io.picks import Picks


class Method(NamedTuple):
    damp: float | None
    smooth: float | None
    strategy: Literal["jumping", "creeping"] | None
    steps: int | None
    prior: str | None
    rank: int | None


def invert(
    path: Path, layout: Layout, method: Method, outputs: list[Path] | None, as_json: bool
) -> None:
    if method.steps and not method.strategy:
        raise InputError("--steps needs --strategy jumping or creeping")
    if (method.prior or method.rank is not None) and method[:3] != (None, None, None):
        raise InputError(
            "--prior and --rank regularize in place of --damp, --smooth and --strategy"
        )
    report = Report(path, outputs, as_json)
    picks, survey = load_picks(report, path, layout)
    fit = _solve(report, survey, method, picks.are_times)
    misfit = f"RMS {fit.chi2**0.5:.4g}" if picks.sigma is None else f"χ² = {fit.chi2:.3f}"
    report.add(
        "misfit",
        f"{misfit}, relative residual {fit.relative_residual:.3g}",
        chi2=fit.chi2,
        relative_residual=fit.relative_residual,
    )
    label, shown = _quantity(picks, fit.model)
    uniform = 1 / survey.uniform if label == "velocity" else survey.uniform
    report.add("model", f"{label} {shown.min():.4g} to {shown.max():.4g}; uniform {uniform:.4g}")

    def draw() -> Any:
        from tomo.plot.models import survey_figure

        return survey_figure(
            survey.grid, picks.rays, picks.axes, picks.down, shown, label, path.name
        )

    report.finish(fit.model, draw)


def _solve(report: Report, survey: Survey, method: Method, are_times: bool) -> Fit:
    if method.prior or method.rank is not None:
        kind = method.prior or "uniform"
        result = survey.solve_with_prior(kind, method.rank)
        report.add(
            "prior",
            f"{kind}, outside rank {result.rank}{' (chosen: χ² = 1)' * (method.rank is None)}: "
            f"prior error {result.prior_error_before:.3g} → {result.prior_error:.3g}, "
            f"χ² {result.chi2_before:.3f} → {result.chi2:.3f}",
            **{
                name: getattr(result, name)
                for name in ("rank", "chi2_before", "prior_error_before", "prior_error")
            },
        )
        report.add_ending(result.iterations, result.reason)
        return result
    weights = survey.weights(method.damp, method.smooth)
    describe_weights(report, weights)
    if method.strategy:
        fit = survey.solve_in_steps(
            weights, method.strategy, method.steps, absorption=not are_times
        )
        report.add_ending(
            fit.iterations, fit.reason, f"{method.strategy} step{'s' * (fit.iterations != 1)}"
        )
    else:
        fit = survey.solve(weights)
        report.add_ending(fit.iterations, fit.reason)
    return fit


def _quantity(picks: Picks, model: Array) -> tuple[str, Array]:
    if not picks.are_times:
        return "attenuation", model
    if model.min() > 0:
        return "velocity", 1 / model
    warn(f"{np.sum(model <= 0):,} cells have a slowness of 0 or less; regularize more")
    return "slowness", model
