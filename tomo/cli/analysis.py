"""tomo spectrum and tomo appraise."""

from pathlib import Path
from typing import Any

import numpy as np

import tomo
from tomo._checks import Array
from tomo._errors import InputError
from tomo.cli.inputs import Layout, describe_weights, load_any
from tomo.cli.report import Report
from tomo.geometry.grid import Grid

_VALUES, _SHOWN = 20, 6
_APPRAISED_CELLS = 64  # across a scan, unless asked otherwise: an appraisal is hundreds of solves


def spectrum(
    path: Path,
    layout: Layout,
    k: int | None,
    smallest: bool,
    outputs: list[Path] | None,
    as_json: bool,
) -> None:
    report = Report(path, outputs, as_json, "-spectrum")
    source = load_any(report, path, layout)
    total, which = min(source.A.shape), "smallest" if smallest else "largest"
    count = min(_VALUES, total) if k is None else k
    found = tomo.svd(source.A, count, "smallest" if smallest else "largest", **source.errors)
    words = [f"{value:.6g}" for value in found.values]
    if count > _SHOWN:
        words[_SHOWN - 2 : -1] = ["..."]
    weighted = ", over sigma" if source.errors.get("sigma") is not None else ""
    report.add(
        "values",
        f"the {count} {which} of {total:,}{weighted}: {', '.join(words)}",
        values=found.values.tolist(),
    )
    report.add(
        "solver",
        f"{f'{found.iterations} Lanczos steps' if found.iterations else 'dense SVD'}, "
        f"{'' if found.converged else 'not '}converged; errors at most {found.errors.max():.2g}",
        iterations=found.iterations,
        converged=found.converged,
        errors=found.errors.tolist(),
    )

    def draw() -> Any:
        from tomo.plot.analysis import spectrum_figure

        density = tomo.spectral_density(source.A, **source.errors)
        return spectrum_figure(
            found.values, total - count + 1 if smallest else 1, density, path.name
        )

    report.finish(found.values, draw)


def appraise(
    path: Path,
    layout: Layout,
    damp: float | None,
    smooth: float | None,
    probes: int,
    outputs: list[Path] | None,
    as_json: bool,
) -> None:
    report = Report(path, outputs, as_json, "-appraisal")
    source = load_any(report, path, layout, _APPRAISED_CELLS)
    survey = source.survey
    weights = source.weights(damp, smooth)
    describe_weights(report, weights)
    quality = tomo.appraise(
        source.A, damp=weights.damp, smooth=weights.smooth, probes=probes, **source.errors
    )
    maps = np.array([quality.resolution, quality.posterior_std, quality.noise_std])
    if survey and survey.sigma is None:
        if quality.degrees_of_freedom < 1:
            raise InputError("the model fits every datum, so their errors are unknown; give sigma")
        sigma = np.sqrt(survey.solve(weights).chi2 * survey.data.count / quality.degrees_of_freedom)
        np.multiply(maps[1:], sigma, out=maps[1:], where=np.isfinite(maps[1:]))
        report.add("sigma", f"{sigma:.3g} (estimated from the misfit)", sigma=sigma)
    report.add(
        "solver",
        f"{'a solve for each cell' if quality.exact else f'{probes} probes'}, "
        f"{'' if quality.converged else 'not '}converged",
        converged=quality.converged,
    )
    report.add(
        "resolved",
        f"{maps[0].sum():,.1f} of {maps[0].size:,} cells' worth; resolution {_range(maps[0])} "
        f"(± {quality.resolution_error:.2g})",
        resolved=maps[0].sum(),
        resolution_error=quality.resolution_error,
    )
    report.add(
        "spread",
        f"of {source.quantity}: posterior {_range(maps[1])} (± {quality.posterior_error:.1%}), "
        f"noise {_range(maps[2])} (± {quality.noise_error:.1%})",
        posterior_error=quality.posterior_error,
        noise_error=quality.noise_error,
    )

    def draw() -> Any:
        from tomo.plot.analysis import appraisal_figure

        grid = source.A.grid or Grid(source.A.shape[1], origin=-0.5)
        shown = np.rot90(maps, -1, (1, 2)) if source.is_image else maps  # (row, column) to (X, Y)
        return appraisal_figure(grid, source.axes, source.depth, shown, source.quantity, path.name)

    report.finish(maps, draw)


def _range(values: Array) -> str:
    return f"{values.min():.3g} to {values.max():.3g}"
