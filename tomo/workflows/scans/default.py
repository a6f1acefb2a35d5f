"""What `reconstruct` does when it is given neither a weight nor a limit."""

from typing import Literal

import numpy as np

from tomo.inversion.formulation import Formulation
from tomo.inversion.settings import Settings
from tomo.records.scan import Scan
from tomo.workflows.scans.field_of_view import field_in_bins, pixel_at_axis
from tomo.workflows.scans.smoothing import DENSE

#: Refine the back-projection with a chosen smoothing; solve to the minimum with that smoothing;
#: stop early; do as told; or minimize with total variation, from the back-projection.
Route = Literal["refine", "smooth", "stop", "given", "sharpen"]

# From that start, the error in the image is within a few per cent of the minimum's.
_STEPS, _BOUNDED_STEPS = 10, 30
SHARPENING_TOL = 2e-3  # the error in the image has levelled off by then
_COARSE = 2.5  # bins a cell; back-projection gives the means of wider cells better than a fit does
# Further steps would let noise into wide cells, or with few views their mismatch with the sample.
_WIDE, _FEW_STEPS = 1.25, 2


def route_of(
    given: Formulation,
    settings: Settings,
    *,
    names_a_penalty: bool,
    is_complete: bool,
    is_dense: bool,
) -> Route:
    if settings.max_iter is not None or settings.tol is not None:
        return "given"
    if given.is_regularized:
        is_plain = given.misfit == 2 and given.data_covariance is None and settings.method is None
        has_tv = "tv" in given.open_weights or np.any(given.tv)
        return "sharpen" if has_tv and is_plain and is_complete and is_dense else "given"
    if given.misfit != 2:  # its first steps are least squares, so stopping early would undo it
        return "smooth"
    method = settings.method, settings.relaxation, settings.blocks, settings.normal_equations
    is_told = names_a_penalty or any(one is not None for one in (*method, given.data_covariance))
    return "stop" if is_told or not is_complete else "refine"


def has_dense_views(scan: Scan, center: float, cell: float) -> bool:
    """About as many as cells across, or more."""
    return scan.shape[0] >= DENSE * field_in_bins(scan, center) / max(cell / pixel_at_axis(scan), 1)


def refining_steps(scan: Scan, center: float, cell: float, smoothed: Formulation) -> int:
    if smoothed.bounds is not None:
        return _BOUNDED_STEPS
    width, is_dense = cell / pixel_at_axis(scan), has_dense_views(scan, center, cell)
    if width > _COARSE and is_dense:
        return 0
    is_noisy = smoothed.smooth_order == 2  # second differences are chosen against noise
    return _FEW_STEPS if width > _WIDE and (is_noisy or not is_dense) else _STEPS
