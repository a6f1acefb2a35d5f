"""Whether a fit's residuals are far above their noise, and why that may be.

Cells cannot follow a sharp edge, so even a clean scan leaves residuals there, which change sign
from bin to bin. Data that contradict each other leave broad ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from tomo._checks import Array
from tomo._errors import warn
from tomo.direct.gaps import filled
from tomo.inversion.robust import deviation
from tomo.records.scan import Scan
from tomo.workflows.options import Request
from tomo.workflows.scans.noise import jitter
from tomo.workflows.spelling import flag

_FEWEST = 8  # views and bins
_BLUR = 2.0  # bins, the deviation of a Gaussian that leaves the broad residuals
_FAR_ABOVE, _MOST_TOLD = 3.0, 100  # times the noise
_SMOOTHER = 7.0  # times the noise from bin to bin, which a blurring detector lowers
_MOSTLY = 0.5  # of the residuals' size
# Shares of the data that a clean scan's misfit stays below: its broad part, and all of it.
_BROAD, _ANY = 0.01, 0.06
_EDGES = 0.6  # over the number of bins: the broad share that edges leave on a small detector
_IF_ROUGH = 4  # times as much broad misfit comes of an early stop, or of a margin
_LIMITS = (
    *("iterations", "tol", "size", "cell", "bin", "damp", "smooth", "tv", "bounds", "misfit"),
    *("prior_covariance", "prior_precision"),
)


class Excess(NamedTuple):
    ratio: float  # to the noise
    broad: float  # the share of the residuals' size


def misfit_remark(
    scan: Scan, residuals: list[Array], relative: float, request: Request, rough: list[str]
) -> str:
    """For the summary, from some rows' residuals and the `relative` residual of all.

    It is a warning too, unless the misfit may come of the cells, of the user's own limits on the
    fit, or of what is `rough` about the fit that was chosen.
    """
    order = np.argsort(scan.radians, kind="stable")
    ratio, broad = max(excess(row[order]) for row in residuals)
    if ratio <= _FAR_ABOVE:
        return ""
    size = f"{ratio:.0f}" if ratio < _MOST_TOLD else f"over {_MOST_TOLD}"
    size += " times the noise"
    if broad < _MOSTLY and relative < _ANY:
        return f", {size}: mostly from sharp edges, or else from bad pixels"
    given, causes = request.spelled(), _causes(scan, request)
    own = [flag(name) for name in _LIMITS if given.get(name, "auto") != "auto"]
    usual = max(_BROAD, _EDGES / scan.shape[2]) * (_IF_ROUGH if rough else 1)
    if own or (relative * broad < usual and relative < _ANY):
        likeliest = " or ".join(own or rough or ["sharp edges"])
        return f", {size}: from {likeliest}, or else {', '.join(causes)}"
    warn(
        f"the image misses {100 * relative:.2g} % of the data, which is {size}. Likely causes: "
        + "; ".join(causes)
    )
    return f", {size}"


def excess(residuals: Array) -> Excess:
    """The noise is what neighbouring views do not share, so they must be in order."""
    values, usable = filled(residuals[:, None], across_rows=False)
    values = values[usable[:, 0], 0].astype(float)
    if min(values.shape) < _FEWEST or not (size := values.std()):
        return Excess(0.0, 0.0)
    broad = gaussian_filter1d(values, _BLUR)
    ratios = [_over_the_noise(views, jitter(views)) for views in (values, broad)]
    # Views that wobble or are out of order differ from each other as if by noise, but smoothly.
    if (along_views := _over_the_noise(values, np.diff(values, 2) / 6**0.5)) > _SMOOTHER:
        ratios.append(along_views)
    return Excess(max(ratios), float(broad.std() / size))


def _over_the_noise(views: Array, changes: Array) -> float:
    """Counts are noisier in the sample's shadow, so each bin has its own."""
    noise = np.sqrt(np.mean(deviation(changes, axis=0) ** 2))
    return float(views.std() / max(noise, views.std() / _MOST_TOLD / 2, np.finfo(float).tiny))


def _causes(scan: Scan, request: Request) -> list[str]:
    causes = ["a wrong axis (--center, --tilt)", "wrong angles (--angles)"]
    if scan.source_origin is not None:
        causes += ["a scan that turned the other way (negate the angles)", "wrong distances"]
    causes += ["values that are not line integrals (--flat, --values)", "a sample that moved"]
    causes += ["a drifting beam (--air)"] * (not request.scan.air)
    causes += ["bad pixels (--rings)"] * (not request.scan.rings)
    causes += ["outliers (--misfit huber)"] * (request.solving.misfit is None)
    return [*causes, "beam hardening"]
