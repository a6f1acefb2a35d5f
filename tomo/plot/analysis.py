"""Pictures of spectra, weights and races."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from tomo._checks import Array
from tomo._errors import InputError
from tomo.inversion.weights.curve import WeightCurve
from tomo.plot.models import new_figure
from tomo.spectrum.density import SpectralDensity

_ZERO = 1e-14  # of the largest singular value: those below are rounding, and would squash the rest
_SCORES = {"discrepancy": "χ²", "lcurve": "curvature of the L-curve", "evidence": "−2 ln evidence"}
_PENALTIES = {"damp": "‖W δ‖", "smooth": "‖D δ‖", "tv": "total variation"}


def draw_picard(panel: Axes, values: Array, shares: Array, first: int = 1) -> None:
    """Where |uᵀd| stops falling faster than the singular values, the data hold only noise."""
    values = np.where(values > _ZERO * values.max(), values, 0)
    numbers, seen = first + np.arange(len(values)), values > 0
    ratios = np.divide(shares, values, out=np.zeros(len(values)), where=seen)
    size = 6 if len(values) <= 60 else 3
    series = {"singular value λ": (values, "."), "|uᵀd|": (shares, "x"), "|uᵀd| / λ": (ratios, "o")}
    for label, (heights, marker) in series.items():
        shown = np.where(heights > 0, heights, np.nan)
        fill = "none" if marker == "o" else None
        panel.plot(numbers, shown, marker, markersize=size, markerfacecolor=fill, label=label)
    panel.set(title="Picard plot", xlabel="number")
    if values.any() or shares.any():
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    panel.legend(fontsize="small")


def spectrum_figure(
    values: Array, first: int, density: SpectralDensity, title: str, picard: Array | None = None
) -> Figure:
    """The values found, numbered from `first`, and an estimate of all of them."""
    count = 3 + (picard is not None)
    figure = new_figure(1 + 4 * count, 4, title)
    found, whole, bins, *last = figure.subplots(1, count)
    if picard is not None:
        draw_picard(last[0], values, picard, first)
    found.plot(first + np.arange(len(values)), values, ".")
    found.set(title="computed", xlabel="number", ylabel="singular value")
    found.xaxis.set_major_locator(MaxNLocator(5, integer=True))

    heights, errors, edges = density.histogram(40)
    levels = np.geomspace(edges[-1] / 100, edges[-1], 200)
    counts, doubts = density.count_above(levels)
    whole.fill_betweenx(levels, (counts - 2 * doubts).clip(0), counts + 2 * doubts, alpha=0.3)
    whole.plot(counts, levels)
    whole.set(
        title="estimated, ± 2 errors", xlabel="count above", ylabel="singular value", yscale="log"
    )

    middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    bins.bar(middles, heights * width, width, yerr=2 * errors * width, error_kw={"linewidth": 0.7})
    bins.set(
        title="estimated, ± 2 errors",
        xlabel="singular value",
        ylabel="count in the bin",
        yscale="log",
    )
    bins.set_ylim(bottom=0.3)
    return figure


def curve_figure(curve: WeightCurve, title: str = "") -> Figure:
    """Draw how an automatic weight was chosen.

    One panel shows the rule's score against the weight, and the other the L-curve. The chosen
    weight is marked on both.

    Parameters
    ----------
    curve : WeightCurve
        The ``curve`` of a fit or result for which ``damp``, ``smooth`` or ``tv`` was "auto".
    title : str, optional
        A heading for the figure.

    Returns
    -------
    matplotlib.figure.Figure
        Made without pyplot, so it needs no display. Write it with ``savefig``.

    Examples
    --------
    >>> import numpy as np
    >>> import tomo
    >>> A = np.tril(np.ones((30, 30)))
    >>> data = A @ np.sin(np.arange(30) / 5) + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> fit = tomo.solve(A, data, sigma=0.1, damp="auto")
    >>> figure = tomo.curve_figure(fit.curve)
    >>> figure.axes[1].get_title()
    'L-curve'
    >>> figure.savefig("curve.png")
    """
    if not isinstance(curve, WeightCurve):
        raise InputError(f'curve must be that of a fit with a weight "auto", but got {curve!r}')
    figure = new_figure(10, 4.2, title)
    by_weight, trade = figure.subplots(1, 2)
    shown, style = np.isfinite(curve.score), ".-" if len(curve.weights) < 20 else "-"
    by_weight.semilogx(curve.weights[shown], curve.score[shown], style)
    by_weight.axvline(curve.chosen, color="C3", linewidth=1)
    by_weight.set(xlabel=curve.name, ylabel=_SCORES.get(curve.rule, "cross-validation's error"))
    by_weight.set_title(f"{curve.rule}: {'' if curve.found else 'closest is '}{curve.chosen:g}")
    if curve.rule == "discrepancy":
        by_weight.axhline(curve.target_chi2, color="0.5", linewidth=0.8, linestyle=":")

    trade.plot(curve.chi2, curve.penalty, style)
    place = (np.interp(curve.chosen, curve.weights, axis) for axis in (curve.chi2, curve.penalty))
    trade.plot(*place, "o", color="C3")
    trade.set(title="L-curve", xlabel="χ²", ylabel=_PENALTIES[curve.name])
    for set_scale, values in (
        (by_weight.set_yscale, curve.score[shown] * (curve.rule != "lcurve")),
        (trade.set_xscale, curve.chi2),
        (trade.set_yscale, curve.penalty),
    ):
        if len(values) and 0 < 10 * values.min() < values.max():
            set_scale("log")
    for panel in by_weight, trade:
        _label_sparsely(panel.xaxis)
        _label_sparsely(panel.yaxis)
    return figure


def _label_sparsely(axis: Axis) -> None:
    """Long labels collide, such as those of the minor ticks on a short logarithmic axis."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(4))
    elif high < 300 * low:
        axis.set_major_locator(MaxNLocator(3) if high < 10 * low else LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def race_figure(curves: Sequence[tuple[str, Array, Array]], target: float, title: str) -> Figure:
    """Each curve is a name, seconds and errors."""
    figure = new_figure(10, 5, title)
    panel = figure.subplots()
    for number, (name, seconds, errors) in enumerate(curves):
        style = ("-", "--", "-.", ":")[number // 10 % 4]  # the colours repeat after ten
        panel.loglog(seconds, errors.clip(1e-17), style, marker="o", markevery=[-1], label=name)
    panel.axhline(target, color="0.5", linewidth=0.8, linestyle=":")
    panel.set(xlabel="seconds, building included", ylabel="relative error of the model")
    figure.legend(loc="outside right center", fontsize="small")
    return figure
