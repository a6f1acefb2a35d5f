"""A scan's angles, from a dataset or from a list."""

from pathlib import Path
from typing import Any

import numpy as np

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.io import hdf5
from tomo.io.arrays import read_vector

_DEGREES, _RADIANS = ("deg", "degree", "degrees", "°"), ("rad", "radian", "radians")
_SAME = np.deg2rad(2e-3)


def from_dataset(node: Any, count: int) -> Array:
    if node.shape != (count,):
        raise InputError(
            f"{node.name} must hold {count} angles, one for each frame, but has shape {node.shape}"
        )
    units = hdf5.attribute(node, "units", hdf5.attribute(node, "unit", "degrees")).lower()
    if units not in _DEGREES + _RADIANS:
        raise InputError(f"{node.name} must be in degrees or radians, but has units {units!r}")
    theta = _checks.real_array(node.name, hdf5.values(node)).astype(float)
    return theta if units in _RADIANS else np.deg2rad(theta)


def from_list(path: Path) -> Array:
    return np.deg2rad(read_vector(path))


def for_frames(radians: Array, count: int) -> Array:
    """A list may repeat its first and last angles for the flats and darks taken there."""
    if len(radians) > count > 1:
        moving = np.flatnonzero(abs(np.diff(radians)) > _SAME)
        if len(moving) and moving[-1] - moving[0] + 2 == count:
            first = int(moving[0])
            warn(
                f"{len(radians)} angles are listed for {count} projections; numbers {first + 1} to "
                f"{first + count} are used, as the others repeat the first and the last"
            )
            return radians[first : first + count]
    if len(radians) != count:
        raise InputError(f"there are {count} projections, but {len(radians)} angles are listed")
    return radians


def report_span(radians: Array) -> None:
    if len(radians) > 2 and (span := np.rad2deg(np.ptp(radians))) < 7:
        warn(f"the angles span only {span:.3g}°; if they are radians, set their units or --radians")
