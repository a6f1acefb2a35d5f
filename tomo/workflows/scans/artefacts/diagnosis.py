"""Whether a scan wants `--rings` or `--air`.

An image absorbs most of a stripe or a drift, as rings and shading. So these are sought in a few
rows of the data themselves, where they are plainer than in the residuals.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from tomo._checks import Array
from tomo._errors import warn
from tomo.inversion.robust import deviation
from tomo.records.scan import Scan
from tomo.workflows.scans.artefacts.bad_bins import unsteady_bins
from tomo.workflows.scans.artefacts.beam_level import air_by_side, level_of
from tomo.workflows.scans.artefacts.correction import Corrections, sampled_rows
from tomo.workflows.scans.artefacts.stripes import FEWEST_BINS, Curvature, find_stripes
from tomo.workflows.scans.axis.finding import Axis
from tomo.workflows.scans.noise import jitter
from tomo.workflows.scans.shadows import BATH

_MOST_VIEWS, _FEWEST_VIEWS = 96, 16
_NARROW = 60  # bins
_VISIBLE = 1e-3  # of the sample's shadow: a stripe that is fainter leaves no ring to speak of
_DRIFT = 5e-3  # likewise for the beam's level
_OFFSET = 0.03  # and for a flat field that is too bright or too dim throughout


def advise(scan: Scan, axis: Axis, asked: Corrections) -> None:
    """Warn of each correction that is wanted and not asked for."""
    if (asked.rings and asked.air) or scan.shape[2] < FEWEST_BINS:
        return
    views, sinograms, centers = sampled_rows(scan, axis, _MOST_VIEWS)
    if not sinograms or len(views) < _FEWEST_VIEWS:
        return
    shadow = max(float(np.ptp(one.mean(axis=0))) for one in sinograms)
    if not asked.rings and (signs := _signs_of_stripes(sinograms, centers, shadow)):
        warn(f"the detector has {signs}, which put rings in the image; --rings removes them")
    if not asked.air and (signs := _signs_of_drift(sinograms, shadow)):
        warn(f"{signs}, which shades the image; --air fits the beam's level in each view")


def _signs_of_stripes(sinograms: Sequence[Array], centers: Array, shadow: float) -> str:
    all_bends, least = [Curvature.of(one) for one in sinograms], _VISIBLE * shadow
    # Noise and passing edges leave something in the mean too, and hide a ring that is fainter.
    limits = [
        max(np.median(one.scatter) / 6**0.5 * max(0.3, 4 / one.views**0.5), least)
        for one in all_bends
    ]
    excess = np.array([_size_everywhere(one.steady) for one in all_bends]) - limits
    if excess[worst := int(excess.argmax())] > 0:  # which centred discs may yet explain
        stripes = find_stripes(sinograms[worst], centers[worst])
        if _size_everywhere(np.diff(stripes, 2)) > 0.8 * limits[worst]:
            return f"stripes of about {all_bends[worst].stripe_size:.1g}"
    if any(_has_spike(*row, 5 * least) for row in zip(all_bends, centers, strict=True)):
        return "bins whose gain is wrong"
    return "dead or unsteady bins" * any(unsteady_bins(one).any() for one in sinograms)


def _size_everywhere(bends: Array) -> float:
    """Of stripes, from the smoothest quarter of the detector, where no sample can mimic them."""
    local = uniform_filter1d(abs(np.diff(bends)), 5) * (np.pi / 2 / 20) ** 0.5
    size = float(np.quantile(local, 0.25))
    if len(bends) < _NARROW:  # a tube's walls can fill all of it but its ends
        return min(size, 2 * min(abs(bends[:2]).max(), abs(bends[-2:]).max()))
    return size


def _has_spike(bends: Curvature, center: float, least: float) -> bool:
    """One bin that stands out in all views, as no thin wall does on one side of the axis alone."""
    steady, places = bends.steady, np.arange(1, len(bends.steady) + 1)
    middle = steady[1:-1]
    height = np.min(
        [abs(middle) / 2, *(-np.sign(middle) * s for s in (steady[:-2], steady[2:]))], 0
    )
    mirrored = np.interp(2 * center - places, places, maximum_filter1d(abs(steady), 3), 0, 0)
    unsure = maximum_filter1d(bends.scatter, 3) * max(1, 8 / bends.views**0.5)
    return bool(np.any(height > np.maximum(np.maximum(unsure, 2 * mirrored), least)[1:-1]))


def _signs_of_drift(sinograms: Sequence[Array], shadow: float) -> str:
    if not (air := air_by_side(sinograms)):
        return "the beam flickers from view to view" * _flickers(sinograms, shadow)
    sides = [level_of(side) for side in air]
    level, pixels = np.mean(sides, axis=0), np.hstack(air)
    if level.min() > BATH * shadow:
        return ""
    noise = deviation(np.diff(np.diff(pixels, axis=0))) / 2 * 1.25 / pixels.shape[1] ** 0.5
    if level.std() > max(2 * noise, _DRIFT * shadow, np.std(sides[0] - sides[-1])):
        return f"the air's line integral changes by {np.ptp(level):.2g} during the scan"
    offsets = [side.mean() for side in sides]
    is_even = len(sides) == 2 and np.ptp(offsets) < abs(level.mean()) / 2
    if is_even and abs(level.mean()) > max(3 * noise, _OFFSET * shadow):
        return f"the air's line integral is {level.mean():.2g} and not 0"
    return ""


def _flickers(sinograms: Sequence[Array], shadow: float) -> bool:
    """Whether whole views jump together, by far more than their bins disagree."""
    jumps = jitter(np.hstack(sinograms))
    shared = np.median(jumps, axis=1)
    own = deviation(jumps - shared[:, None])
    least = max(0.5 * own, 6 * own / sinograms[0].shape[1] ** 0.5, _DRIFT * shadow)
    return bool(deviation(shared) > least)
