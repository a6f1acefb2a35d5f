"""Find the rotation axis in some rows of line integrals."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError
from tomo.workflows.scans.axis.estimate import Estimate, combined
from tomo.workflows.scans.axis.fan import from_fan
from tomo.workflows.scans.axis.line import Line, line_through
from tomo.workflows.scans.axis.mass import from_mass
from tomo.workflows.scans.axis.mirror import from_mirror
from tomo.workflows.scans.axis.opposites import opposites
from tomo.workflows.scans.axis.sinogram import cleaned
from tomo.workflows.scans.rows import SAMPLED_VIEWS, SOME, contrast, spread_over, strongest

_VAGUE = 0.02  # of the bins, plus one: a larger deviation says nothing
_FEWEST_ROWS, _MOST_ROWS, _ENOUGH_VALUES = 4, 8, 2**20


def find_center(
    data: ArrayLike, *, degrees: ArrayLike | None = None, radians: ArrayLike | None = None
) -> float:
    """Find the bin under the rotation axis of a parallel beam.

    Views half a turn apart are matched as mirror images. If the object stays in view, each view's
    centre of mass, which swings about the axis, is used too. The beam may fade or slope, and the
    detector may have stripes. `reconstruct` also reports the uncertainty, and can find a tilt.

    Parameters
    ----------
    data : array_like
        Line integrals, of shape (angle, bin) or (angle, row, bin). Masked ones are interpolated.
    degrees, radians : array_like
        The angles, in one of the two units.

    Returns
    -------
    float
        The bin, counted from 0, as `ParallelBeam` takes it.

    Raises
    ------
    InputError
        If the object leaves the view or is seen over less than 30°, and no views are opposite.

    Examples
    --------
    >>> import numpy as np
    >>> import tomo
    >>> beam = tomo.ParallelBeam(degrees=np.arange(180), bins=128, center=66)
    >>> data = tomo.Phantom.shepp_logan(50).integrals(beam)
    >>> round(tomo.find_center(data, degrees=beam.degrees), 1)
    66.0
    """
    angles = np.atleast_1d(_checks.angles(degrees, radians))
    masked = np.ma.getmask(data)
    values = _checks.finite_array("data", np.ma.filled(data, 0) if np.any(masked) else data)
    if values.ndim not in (2, 3) or values.shape[:1] != angles.shape or not values.size:
        raise InputError(
            f"data must have shape (angle, bin) or (angle, row, bin) for angles of shape "
            f"{angles.shape}, but has shape {values.shape}"
        )
    stack = np.ma.MaskedArray(values, masked).reshape(len(angles), -1, values.shape[-1])
    rows = strongest(contrast(stack[:: -(-len(angles) // SAMPLED_VIEWS)]), SOME)
    rows = rows_to_search(rows, stack[:, 0].size)
    if not (line := axis_line(stack[:, rows], rows, angles)):
        raise InputError(not_found(None))
    return line.at((stack.shape[1] - 1) / 2).center


def rows_to_search(rows: Array, values: int) -> Array:
    """Some of those that hold the sample: fewer if each has many `values`."""
    return spread_over(rows, min(max(_ENOUGH_VALUES // values, _FEWEST_ROWS), _MOST_ROWS))


def not_found(distance: float | None) -> str:
    needs = "an object that stays in view over at least 30°, or matching views half a turn apart"
    if distance is not None:
        needs = "matching rays from opposite sides, so half a turn plus the fan's angle"
    return f"cannot find the rotation axis: that needs {needs}; give the center yourself"


def axis_line(
    sample: Array, rows: Array, radians: Array, distance: float | None = None
) -> Line | None:
    """Through masked (angle, row, bin) integrals at `rows`. `distance` is as in `from_fan`."""
    for count in dict.fromkeys([len(rows), min(len(rows), 3), 1]):  # noisy rows are averaged
        groups = np.array_split(np.arange(len(rows)), count)
        found = {
            float(rows[group].mean()): estimate
            for group in groups
            if (estimate := _in_rows(sample[:, group[0] : group[-1] + 1], radians, distance))
        }
        if len(found) >= min(count, 3):
            return line_through(list(found), list(found.values()))
    return None


def _in_rows(rows: Array, radians: Array, distance: float | None) -> Estimate | None:
    if (sinogram := cleaned(rows, radians)) is None:
        return None
    if distance is None:
        swing = from_mass(sinogram)
        near = swing if swing and swing.std < 1 else None  # or else the air may be no air
        mirror = from_mirror(opposites(sinogram), near)
        ways = [mirror, near if mirror else swing]
    else:
        ways = [from_fan(sinogram, distance)]
    if not (found := [one for one in ways if one and one.std < 1 + _VAGUE * rows.shape[2]]):
        return None
    center, std = combined(found)
    return Estimate(center + sinogram.first, std) if -0.5 < center < rows.shape[2] - 0.5 else None
