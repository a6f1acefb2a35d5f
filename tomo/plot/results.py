"""Every picture of a result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.sphere import SphereGrid, great_circles
from tomo.plot.analysis import curve_figure, draw_picard
from tomo.plot.maps import COASTLINES, paths_on_map
from tomo.plot.models import (
    UNCOVERED,
    Field,
    fields_figure,
    labelled,
    model_field,
    new_figure,
    planes_of,
)
from tomo.plot.picks import MOST_POINTS, sensors_figure, shots_figure, statics_figure, times_figure
from tomo.records.bent import tracer_of
from tomo.records.result import Result, is_bent, plane, require_result
from tomo.records.velocity import SPREADS, velocity_of

_MOST_RAYS, _MOST_MAPS = 600, 4  # drawn, beside an appraisal's


def figures(result: Result) -> dict[str, Figure]:
    """Draw every picture that applies to a result.

    Slowness and its uncertainty are drawn as velocity, a volume as three sections through its
    middle, and cells without rays in grey, or faded if the rays bend. A map on a sphere has
    coastlines if Cartopy is installed and has them on disk; nothing is downloaded.

    Parameters
    ----------
    result : Result
        What to draw. ``tomo.Result.from_fit`` makes one from a fit.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        Those of "model", "uncertainty", "coverage", "residuals", "weight", "convergence",
        "spectrum" and "picard" for which the result holds the values; and for travel times
        "times", "sensors", "statics" and, along bent rays, "shots". They are made without pyplot,
        so they need no display. Write one with ``savefig``.

    Examples
    --------
    >>> import tomo
    >>> rays = tomo.Rays.crosswell(range(9), range(9), separation=4)
    >>> A, times = tomo.projector(tomo.Grid((4, 8), origin=0), rays), rays.lengths / 2
    >>> result = tomo.Result.from_fit(tomo.solve(A, times, damp=1), A, times)
    >>> pictures = tomo.figures(result)
    >>> list(pictures)
    ['model', 'coverage', 'residuals', 'convergence', 'spectrum']
    >>> pictures["model"].savefig("model.png")

    A Picard plot shows the singular values, the size of uᵀd for each, and their ratio:

    >>> natural = tomo.natural_solution(A, times)
    >>> spectrum = tomo.Result(singular_values=natural.spectrum.values, picard=natural.picard)
    >>> list(tomo.figures(spectrum))
    ['spectrum', 'picard']
    """
    require_result(result)
    drawn = {name: draw(result, "") for name, draw in _DRAWINGS.items()}
    return {name: figure for name, figure in drawn.items() if figure}


def main_figure(result: Result) -> Figure:
    title = str(result.settings.get("input", ""))
    if figure := next(filter(None, (draw(result, title) for draw in _DRAWINGS.values())), None):
        return figure
    raise InputError("the result holds nothing to draw")


def _model(result: Result, title: str) -> Figure | None:
    return None if result.model is None else fields_figure(result, [model_field(result)], title)


def _uncertainty(result: Result, title: str) -> Figure | None:
    # Cells that bounds hold were not appraised, so they are grey, and need no map of their own.
    maps = dict(result.maps)
    if "resolution" in maps and (held := maps.pop("held", None)) is not None:
        maps |= {k: np.where(held, np.nan, maps[k]) for k in ("resolution", *SPREADS) if k in maps}
    most = _MOST_MAPS + len(maps.keys() & {"resolution", *SPREADS})
    fields = [_map(result, name, values) for name, values in list(maps.items())[:most]]
    return fields_figure(result, fields, title) if fields else None


def _map(result: Result, name: str, values: Any) -> Field:
    if name not in SPREADS:
        return Field(values, labelled(name, ""))
    kind = f"{name.removesuffix('_std')} deviation of"
    if not (velocity := velocity_of(result)):
        return Field(values, labelled(f"{kind} {result.quantity}", result.unit))
    label = labelled(f"{kind} velocity", velocity.unit.name)
    return Field(velocity.spread(values) * velocity.unit.factor, label, scale="velocity")


def _coverage(result: Result, title: str) -> Figure | None:
    if result.coverage is None or result.grid is None:
        return None
    field = Field(result.coverage, labelled("length of rays", result.length_unit), greyed=True)
    if result.rays is None or result.grid.ndim == 1:
        return fields_figure(result, [field], title)
    figure = fields_figure(result, [field, field], title)
    first, _, bar, _ = figure.axes
    bar.set_visible(False)
    for drawn in (*first.images, *first.collections):
        drawn.set_visible(drawn.get_gid() == COASTLINES)
    count = len(result.rays)
    some = np.random.default_rng(0).choice(count, min(count, _MOST_RAYS), replace=False)
    lines = LineCollection(_paths(result, some), linewidth=0.4, alpha=0.4)
    first.add_collection(lines, autolim=False)
    first.set_title("rays" if len(some) == count else f"{len(some)} of {count:,} rays")
    return figure


def _paths(result: Result, some: Array) -> list[Array]:
    """A polyline for each of those rays, in the coordinates of the first section."""
    assert result.rays
    assert result.grid
    grid, rays = result.grid, result.rays[some]
    if isinstance(grid, SphereGrid):
        return paths_on_map(great_circles(rays, grid.radius), grid)
    paths = list(np.stack([rays.sources, rays.receivers], axis=1))
    if is_bent(result):
        paths = tracer_of(result, some).paths(result.model)
    return [path[:, planes_of(grid)[0]] for path in paths]


def _residuals(result: Result, title: str) -> Figure | None:
    if (left := result.residuals) is None:
        return None
    sigma, label = result.sigma, labelled("residual", result.time_unit)
    if left.ndim == 3:
        row = (left.shape[1] - 1) // 2
        left, sigma = (
            plane(left, row, 1),
            sigma if sigma is None or sigma.ndim == 2 else sigma[:, row],
        )
    if sigma is not None:
        left, label = left / sigma, "residual / σ"
    figure = new_figure(11, 4, title)
    spread, counts = figure.subplots(1, 2, width_ratios=[2, 1])
    values = np.ma.compressed(left)
    if left.ndim == 2:
        most = np.quantile(abs(values), 0.995) if values.size else 1
        image = spread.imshow(left, cmap="RdBu_r", aspect="auto", vmin=-most, vmax=most)
        spread.set(xlabel="bin", ylabel="view", facecolor=UNCOVERED)
        figure.colorbar(image, label=label)
    else:
        x = np.arange(len(left)) if result.rays is None else result.rays.lengths
        step = len(left) // MOST_POINTS + 1
        spread.plot(x[::step], left[::step], ".", markersize=3, alpha=0.6)
        if result.outliers is not None and len(odd := result.outliers[:MOST_POINTS]):
            spread.plot(x[odd], left[odd], "x", color="C3", label="distrusted")
            spread.legend()
        spread.axhline(0, color="0.4", linewidth=0.8)
        name = "datum" if result.rays is None else labelled("ray length", result.length_unit)
        spread.set(xlabel=name, ylabel=label)
    middle, reach = (values.mean(), np.ptp(values)) if values.size else (0, 0)
    is_spread = reach > 1e-3 * abs(middle)
    wide = middle + np.array([-1, 1]) * (abs(middle) or 1)
    counts.hist(values, 50, range=None if is_spread else wide)
    counts.set(xlabel=label, ylabel="count")
    counts.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def _weight(result: Result, title: str) -> Figure | None:
    return curve_figure(result.curve, title) if result.curve else None


def _convergence(result: Result, title: str) -> Figure | None:
    if result.history is None or len(result.history) < 2:
        return None
    figure = new_figure(10, 3.6, title)
    has_sigma = result.sigma is not None or "sigma" in result.settings
    names = {"chi2": "χ²" if has_sigma else "mean squared residual", "gradient": "gradient's norm"}
    for panel, (name, label) in zip(figure.subplots(1, 2), names.items(), strict=True):
        values = result.history[name]
        panel.plot(result.history[result.history.dtype.names[0]], values)
        panel.set(xlabel="iteration", ylabel=label, yscale="log" if values.any() else "linear")
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def _spectrum(result: Result, title: str) -> Figure | None:
    if (values := result.singular_values) is None:
        return None
    figure = new_figure(7, 3.6, title)
    panel: Any = figure.subplots()
    panel.plot(1 + np.arange(len(values)), values, ".")
    panel.set(xlabel="number", ylabel="singular value")
    if result.history is not None:
        panel.set_xlabel("in order, perhaps with gaps")
        panel.set_title(
            "of the weighted and penalized system, as far as the iteration found them", size=9
        )
    if values.min() > 0 and values.max() > 20 * values.min():
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def _picard(result: Result, title: str) -> Figure | None:
    if result.picard is None or result.singular_values is None:
        return None
    figure, first = new_figure(7, 4.2, title), result.summary.get("first", 1)
    draw_picard(figure.subplots(), result.singular_values, abs(result.picard), first)
    return figure


_DRAWINGS: dict[str, Callable[[Result, str], Figure | None]] = {
    "model": _model,
    "uncertainty": _uncertainty,
    "coverage": _coverage,
    "times": times_figure,
    "shots": shots_figure,
    "residuals": _residuals,
    "sensors": sensors_figure,
    "statics": statics_figure,
    "weight": _weight,
    "convergence": _convergence,
    "spectrum": _spectrum,
    "picard": _picard,
}
