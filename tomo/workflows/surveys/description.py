"""The lines of a survey's summary: what was read, and what came of it."""

import numpy as np
from scipy.linalg import norm

from tomo._checks import Array
from tomo._errors import warn
from tomo.geometry.sphere import radius_of
from tomo.records.outliers import flagged
from tomo.records.picks import Picks, described, in_words
from tomo.records.result import Result, is_bent, is_of_times
from tomo.records.speeds import may_be_radar
from tomo.records.velocity import velocity_of
from tomo.workflows.options import Request
from tomo.workflows.summary import Summary, masked_note, times

_PLACES_SHOWN = 12


def describe_picks(summary: Summary, picks: Picks) -> None:
    used, skipped = int(np.ma.count(picks.values)), sum(picks.skipped.values())
    left_out = f"; skipped {in_words(picks.skipped)}" if skipped else ""
    line = f"{described(picks)}{masked_note(len(picks.rays), used)}{left_out}"
    summary.add("data", line, data_count=used, skipped=skipped)


def describe_grid(summary: Summary, blank: Result) -> None:
    grid = blank.grid
    assert grid
    spans = zip(blank.axes, grid.edges, strict=True)
    limits = ", ".join(f"{axis} {_span(faces)}" for axis, faces in spans)
    sizes = times(list(dict.fromkeys(f"{faces[1] - faces[0]:.4g}" for faces in grid.edges)))
    sizes += "°" if radius_of(grid) else f" {blank.length_unit}".rstrip()
    summary.add("grid", f"{times(grid.shape)} cells of {sizes} on {limits}", shape=grid.shape)


def _span(faces: Array) -> str:
    """To a ten-thousandth of a cell, which hides the rounding in a section's coordinates."""
    low, high = faces[[0, -1]].round(4 - int(np.floor(np.log10(faces[1] - faces[0])))) + 0.0
    return f"{low:.12g} to {high:.12g}"


def describe_readings(summary: Summary, request: Request, picks: Picks, down: str) -> None:
    """What was taken, where the input could have meant something else."""
    sigma, units = request.solving.sigma, (picks.length_unit, picks.time_unit)
    if picks.vertical:
        sense, kind, other = ("down", "depth", "up") if down else ("up", "height", "down")
        hint = "" if request.table.z else f"; if it is not, give --z {other}"
        summary.add("z", f"{sense}: {picks.vertical} is a {kind}{hint}", z=sense)
    if isinstance(sigma, str) and sigma.rstrip().endswith("%"):
        summary.add("sigma", f"{sigma} of each {'time' if picks.are_times else 'intensity'}")
    if not picks.are_changes and may_be_radar(picks.rays.lengths, picks.values, *units):
        summary.add("times", "in ms, as in soft soil; if they are a radar's, they are in ns")


def describe_misfit(
    summary: Summary, result: Result, picks: Picks | None, *, has_errors: bool
) -> None:
    facts = {name: result.summary[name] for name in ("chi2", "relative_residual")}
    left = np.ma.compressed(result.residuals)
    facts["rms"] = rms = float(norm(left, check_finite=False) / len(left) ** 0.5)
    parts = [f"χ² = {facts['chi2']:.3f}"] * has_errors
    if result.sigma is not None and result.outliers is not None and len(result.outliers):
        trusted = np.ma.ravel(result.residuals / result.sigma)[~flagged(result)]
        parts[0] += f" ({np.mean(trusted**2):.3f} without the outliers)"
    if is_of_times(result) or not has_errors:
        parts.append(f"RMS {rms:.{3 if has_errors else 4}g} {result.time_unit}".rstrip())
    parts.append(f"relative residual {facts['relative_residual']:.3g}")
    summary.add("misfit", ", ".join(parts), **facts)
    if result.outliers is not None:
        places, where = places_of(result.outliers, picks)
        line = f"{len(places):,} distrusted" + f"; the worst first, {where}" * bool(places)
        summary.add("outliers", line, outliers=places)


def places_of(data: Array, picks: Picks | None) -> tuple[list[int], str]:
    """Where the user finds these data, and the first few in words."""
    places = (data + 1 if picks is None else picks.lines[data]).tolist()
    kind = "in rows" if picks is None else "in lines" if picks.files else "at indices"
    if len(places) == 1:
        kind = kind.replace("indices", "index").removesuffix("s")
    listed = ", ".join(map(str, places[:_PLACES_SHOWN])) + ", ..." * (len(places) > _PLACES_SHOWN)
    return places, f"{kind} {listed}"


def describe_model(summary: Summary, result: Result, uniform: float | None) -> None:
    """`uniform` is None for a user's matrix."""
    name, shown, unit = result.quantity, result.model, result.unit
    if name == "slowness" and (count := np.count_nonzero(shown <= 0)):
        warn(
            f"{count:,} cells have a slowness of 0 or less, and so no velocity; regularize more, "
            "or give --velocity-bounds"
        )
    if uniform and (velocity := velocity_of(result)):
        unit, factor = velocity.unit
        name, shown, uniform = "velocity", velocity.values * factor, factor / uniform
    if is_bent(result):  # beyond the rays it is only the start
        shown, unit = shown[np.asarray(result.coverage) > 0], f"{unit} along the rays".lstrip()
    line = f"{np.nanmin(shown):.4g} to {np.nanmax(shown):.4g} {unit}".rstrip()
    if uniform is None:
        summary.add("model", f"{line}; norm {np.linalg.norm(shown):.10g}")
    else:
        summary.add("model", f"{name} {line}" + f"; uniform {uniform:.4g}" * bool(uniform))
