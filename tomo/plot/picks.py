"""The picks of a survey of travel times, and what the model leaves of them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tomo._checks import Array
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.sensors import distinct
from tomo.plot.models import UNCOVERED, axis_limits, labelled, new_figure
from tomo.records.outliers import flagged
from tomo.records.result import CHANGE, Result, is_bent, is_of_times
from tomo.records.velocity import speed_unit, velocity_of

MOST_POINTS = 20_000
_MOST_SENSORS = 600  # along a side of the map of residuals; more share their rows
_MOST_SHOTS, _SLENDER = 21, 0.3
_ENDS = "sources", "receivers"


def _has_picks(result: Result) -> bool:
    parts = result.rays, result.data, result.residuals
    return is_of_times(result) and all(part is not None for part in parts)


def times_figure(result: Result, title: str) -> Figure | None:
    """Times against distance, and apparent velocity against angle."""
    if not (_has_picks(result) and result.rays):
        return None
    lengths = (result.section.rays if result.section else result.rays).lengths
    used = np.flatnonzero(~np.ma.getmaskarray(result.residuals) & (lengths > 0))
    some = used[:: len(used) // MOST_POINTS + 1]
    picked = np.ma.getdata(result.data)[some]
    both = np.array([picked, picked - np.ma.getdata(result.residuals)[some]])
    lengths, is_odd = lengths[some], flagged(result)[some]
    figure = new_figure(11, 4.2, title, "constrained")
    has_angles = result.rays.ndim > 1 and "surface" not in result.terms
    panels = figure.subplots(1, 1 + has_angles, squeeze=False)[0]
    is_change = result.quantity == CHANGE

    _compare(panels[0], lengths, both, is_odd)
    panels[0].set_xlabel(labelled("distance", result.length_unit))
    panels[0].set_ylabel(labelled("change of time" if is_change else "time", result.time_unit))
    if not is_change:
        panels[0].set(xlim=(0, None), ylim=(0, None))
        (slope, at_0), ends = _line(lengths[~is_odd], picked[~is_odd]), np.array([0, lengths.max()])
        if slope > 0 and not is_bent(result):
            label = labelled(f"a line that meets 0 at {at_0:.3g} {result.time_unit}".rstrip(), "")
            panels[0].plot(ends, at_0 + slope * ends, color="0.4", linewidth=0.8, label=label)
    panels[0].legend(markerscale=2)
    if len(panels) == 1:
        return figure

    if is_change:
        apparent, label = both / lengths, labelled("change of time over distance", result.unit)
    else:
        apparent, velocity = lengths / np.ma.masked_less_equal(both, 0), velocity_of(result)
        typical = float(np.median(np.ma.compressed(apparent[0])))
        unit = (
            velocity.unit if velocity else speed_unit(typical, result.length_unit, result.time_unit)
        )
        apparent, label = apparent * unit.factor, labelled("apparent velocity", unit.name)
    angles, name = _angles(result, some)
    _compare(panels[1], angles, apparent, is_odd)
    panels[1].set(xlabel=f"{name} (degrees)", ylabel=label)
    panels[1].set_ylim(axis_limits(apparent, "change" if is_change else "velocity"))
    return figure


def _compare(panel: Axes, x: Array, both: Array, is_odd: Array) -> None:
    panel.plot(x, both[0], ".", markersize=4, alpha=0.6, label="picked")
    panel.plot(x, both[1], ".", markersize=1.5, alpha=0.8, label="predicted")
    if is_odd.any():
        panel.plot(x[is_odd], both[0][is_odd], "x", color="C3", markersize=4, label="outliers")


def _line(lengths: Array, times: Array) -> tuple[float, float]:
    """Its slope is 0 where the distances are too alike to give one."""
    if len(lengths) < 3 or np.ptp(lengths) < 0.05 * lengths.max():
        return 0, 0
    slope, at_0 = np.polyfit(lengths, times, 1)
    return slope, at_0


def _angles(result: Result, some: Array) -> tuple[Array, str]:
    """From −90° to 90°. A ray and its reverse have the same angle."""
    assert result.rays
    if isinstance(result.rays, GreatCircles):
        return result.rays.bearings[some], "angle north of east, halfway"
    steps, axes = result.rays.receivers[some] - result.rays.sources[some], result.axes
    vertical = axes.index(result.down) if result.down else len(axes) - 1
    rise, level = steps[:, vertical], np.delete(steps, vertical, axis=1)
    leading = level[np.arange(len(level)), abs(level).argmax(axis=1)]
    angles = np.arctan2(np.where(leading < 0, -rise, rise), np.linalg.norm(level, axis=1))
    is_upright = result.down or axes[vertical] == "z" or "z" in result.summary
    return np.degrees(angles), f"angle from {'the horizontal' if is_upright else axes[0]}"


def shots_figure(result: Result, title: str) -> Figure | None:
    """Of bent rays: each shot's picks and predictions, along the axis that its receivers span."""
    if not (is_bent(result) and _has_picks(result) and result.rays):
        return None
    rays, used = result.rays, ~np.ma.getmaskarray(result.residuals)
    shots, numbers = distinct(rays.sources)
    spans = np.sort(np.ptp(rays.receivers, axis=0))
    axis, is_odd = int(np.ptp(rays.receivers, axis=0).argmax()), flagged(result)
    is_line = rays.ndim == 2 or spans[-2] < _SLENDER * spans[-1]
    places = rays.receivers[:, axis] if is_line else rays.lengths
    picked = np.ma.getdata(result.data)
    predicted = picked - np.ma.getdata(result.residuals)
    figure = new_figure(11, 5.5, title, "constrained")
    panel, drawn = figure.subplots(), range(0, len(shots), len(shots) // _MOST_SHOTS + 1)
    for number, shot in enumerate(drawn):
        own = np.flatnonzero((numbers == shot) & used)
        own, colour = own[np.argsort(places[own])], f"C{number}"
        # The line breaks at the shot, where no time is predicted.
        gap = np.searchsorted(places[own], shots[shot, axis]) * is_line
        line = (np.insert(values[own], gap, np.nan) for values in (places, predicted))
        panel.plot(places[own], picked[own], ".", markersize=4, label="picked", color=colour)
        panel.plot(*line, "-" if is_line else "_", label="predicted", color=colour, linewidth=0.8)
        panel.plot(places[own[is_odd[own]]], picked[own[is_odd[own]]], "kx", markersize=5)
    name = f"receiver's {result.axes[axis]}" if is_line else "distance"
    panel.set(xlabel=labelled(name, result.length_unit), ylabel=labelled("time", result.time_unit))
    panel.set_ylim(bottom=0)
    count = f"{len(drawn)} of " * (len(drawn) < len(shots)) + f"{len(shots):,} shots"
    panel.legend(handles=panel.lines[:2], title=count, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def sensors_figure(result: Result, title: str) -> Figure | None:
    """The residual of each pair, and the mean of each source and of each receiver."""
    if not (_has_picks(result) and result.rays):
        return None
    used = ~np.ma.getmaskarray(result.residuals)
    left, label = np.ma.compressed(result.residuals), labelled("residual", result.time_unit)
    ends = [distinct(getattr(result.rays, end)[used]) for end in _ENDS]
    figure = new_figure(11, 5, title, "constrained")
    panels = figure.subplot_mosaic([["pairs", end] for end in _ENDS])

    counts = [len(positions) for positions, _ in ends]
    shape = [min(count, _MOST_SENSORS) for count in counts]
    rows, columns = (k * side // n for (_, k), side, n in zip(ends, shape, counts, strict=True))
    means = _means(rows * shape[1] + columns, left, shape[0] * shape[1]).reshape(shape)
    most = float(np.quantile(abs(left), 0.995)) or 1.0
    extent = 0.5, counts[1] + 0.5, counts[0] + 0.5, 0.5
    image = panels["pairs"].imshow(
        means,
        "RdBu_r",
        vmin=-most,
        vmax=most,
        extent=extent,
        aspect="auto",
        interpolation="nearest",
    )
    panels["pairs"].set(xlabel="receiver", ylabel="source", facecolor=UNCOVERED)
    panels["pairs"].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(image, ax=panels["pairs"], label=label)

    step = len(left) // MOST_POINTS + 1
    for end, (positions, numbers) in zip(_ENDS, ends, strict=True):
        panel, mean = panels[end], _means(numbers, left, len(positions))
        panel.plot(numbers[::step] + 1, left[::step], ".", color="0.7", markersize=2, label="picks")
        panel.plot(1 + np.arange(len(mean)), mean, "o", markersize=3, label="mean")
        panel.axhline(0, color="0.4", linewidth=0.8)
        reach = 1.15 * max(most, abs(mean).max())
        panel.set(xlabel=_numbering(end, result), ylabel=label, ylim=(-reach, reach))
    panels["sources"].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    for panel in panels.values():
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _means(groups: Array, values: Array, count: int) -> Array:
    sizes = np.ma.masked_equal(np.bincount(groups, minlength=count), 0)
    return np.bincount(groups, values, count) / sizes


def _numbering(end: str, result: Result) -> str:
    return labelled(f"{end[:-1]}, in order of {', then '.join(result.axes)}", "")


def statics_figure(result: Result, title: str) -> Figure | None:
    """Numbered as in `sensors_figure`, with a deviation to either side."""
    statics: dict[str, Any] = result.summary.get("statics") or {}
    if not (ends := [end for end in _ENDS if end in statics]):
        return None
    figure = new_figure(1 + 5 * len(ends), 3.6, title, "constrained")
    panels = figure.subplots(1, len(ends), sharey=True, squeeze=False)[0]
    for panel, end in zip(panels, ends, strict=True):
        _, numbers = distinct(np.array(statics[end]["positions"], float))
        errors = np.array(statics[end].get("std", 0), float)
        panel.errorbar(numbers + 1, statics[end]["values"], errors, fmt="o", markersize=3)
        panel.axhline(0, color="0.4", linewidth=0.8)
        panel.set_xlabel(_numbering(end, result))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panels[0].set_ylabel(labelled("static", result.time_unit))
    return figure
