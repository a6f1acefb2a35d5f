"""Whether a scan holds counts, transmission or line integrals: as stated, or as it looks."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.records.frames import Frames, Recording

KINDS = None, "counts", "transmission", "integrals"
_SAMPLED_VIEWS, _SAMPLED_ROWS = 16, 5
_BRIGHT_RIM = 0.5  # of the way from the mean to the peak
_NO_AIR = 0.1  # of the largest value: line integrals that reach past the sample go below it
_FEWEST_COUNTS, _MOST_TRANSMISSION = 20, 1.2
_DARKER = 0.995  # times the level of the view that looks straight through a film


def as_stated(found: Recording, values: str | None, flat: Any, dark: Any) -> Recording:
    """Transmission and integrals have been calibrated already, whatever else the file holds."""
    if _checks.one_of("values", values, KINDS) in (None, "counts"):
        return found
    for name, given in ("flat", flat), ("dark", dark):
        if given is not None:
            option, stated = found.frames.option(name), _stated(found.frames, values)
            raise InputError(f"{option} goes with counts, and not with {stated}")
    level = 1.0 if values == "transmission" else None
    return replace(found, flat=level, dark=None, flat_exposure=1.0)


def brightest_level(frames: Frames) -> Array:
    """In place of the flat of counts that have none, as (row, bin)."""
    rows = np.linspace(0, frames.shape[1] - 1, _SAMPLED_ROWS).round().astype(int)
    sample = _sample(frames, np.unique(rows)).filled(0)
    level = float(np.quantile(median_filter(sample, (1, 1, 9), mode="mirror"), 0.97))
    warn(
        f"there is no flat, so the brightest parts, at {level:.5g}, are taken as the open beam. "
        "Whatever they absorb is missing from the image; "
        f"{frames.option('flat')} gives the true level"
    )
    return np.broadcast_to(level, frames.shape[1:])


def require_integrals(
    found: Recording, frames: Frames, members: Array, radians: Array, *, has_dark: bool
) -> None:
    """Air is the brightest thing in counts, and the darkest in line integrals."""
    flat = "--flat a file," if frames.path else "flat= its frames,"
    remedy = f"give {flat} or the level of the open beam, or else {frames.option('values')}"
    if found.lacks_flat or has_dark:
        raise InputError(f"{found.lacks_flat or 'there is a dark but no flat'}; {remedy}")
    if (sample := _fullest_row(frames, members[[len(members) // 2]])) is None:
        return
    if _has_bright_rim(sample):
        raise InputError(
            f"the edges are brighter than the middle, so these are not line integrals; {remedy}"
        )
    if sign := _sign_of_counts(sample, radians[_sampled_views(frames)]):
        warn(
            f"the images {sign}, as counts do, but are taken as line integrals. If they are "
            f"counts, the image is inverted; {remedy}"
        )


def doubt_stated(values: str, frames: Frames, members: Array) -> None:
    """The user has the last word, and hears if the frames plainly hold something else."""
    if (sample := _fullest_row(frames, members)) is None:
        return
    low, usual, high = np.quantile(sample.compressed(), [0.05, 0.5, 0.95])
    bright = "transmission" if usual <= _MOST_TRANSMISSION else "counts"
    if values == "integrals" and _has_bright_rim(sample):
        sign, likely = "the edges are brighter than the middle", bright
    elif values != "integrals" and _has_bright_rim(-sample) and low < _NO_AIR * high:
        sign, likely = "the edges are near 0, and darker than the middle", "integrals"
    elif values == "transmission" and bright == "counts":
        sign = f"most values are over {_MOST_TRANSMISSION}"
        likely = "counts" if usual >= _FEWEST_COUNTS else "integrals"
    else:
        return
    warn(
        f"{sign}, which does not fit {_stated(frames, values)}, and the image will be wrong unless "
        f"that is meant; they look like {_stated(frames, likely)}"
    )


def _stated(frames: Frames, values: str | None) -> str:
    return f"--values {values}" if frames.path else f'values="{values}"'


def _fullest_row(frames: Frames, members: Array) -> Any:
    """Some views of the row that varies most among a few. None if none has values at its ends."""
    rows = members[np.linspace(0, len(members) - 1, _SAMPLED_ROWS).round().astype(int), 0]
    lines = _sample(frames, np.unique(rows)).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        return max((one for one in lines if one[:, [0, -1]].count()), key=np.ma.std, default=None)


def _has_bright_rim(sample: Any) -> bool:
    rim, mean = np.median(sample[:, [0, -1]].compressed()), sample.mean()
    return bool(rim - mean > _BRIGHT_RIM * (np.quantile(sample.compressed(), 0.95) - mean) > 0)


def _sign_of_counts(sample: Any, radians: Array) -> str:
    """For a sample that leaves no air to go by. A tilted film is thicker, so its counts fall."""
    values = sample.compressed()
    low, usual, high = np.quantile(values, [0.01, 0.5, 0.99])
    if not _NO_AIR * high < low < high or (high > _MOST_TRANSMISSION and usual < _FEWEST_COUNTS):
        return ""
    if np.ptp(radians) < np.deg2rad(160):
        levels = sample.mean(axis=1).filled(np.nan)
        middle = 0 if abs(radians).max() < np.pi / 2 else (radians.min() + radians.max()) / 2
        tilts = abs(radians - middle)
        if levels[tilts > 0.9 * tilts.max()].max(initial=0) < _DARKER * levels[tilts.argmin()]:
            return "darken with the tilt"
    return "hold whole numbers far from 0" * bool(np.all(values % 1 == 0) and usual > 1)


def _sampled_views(frames: Frames) -> Array:
    return np.unique(np.linspace(0, frames.shape[0] - 1, _SAMPLED_VIEWS).astype(int))


def _sample(frames: Frames, rows: Array) -> Any:
    some = frames.only(frames.views[_sampled_views(frames)])
    return np.ma.masked_invalid(some.read(rows).astype(float))
