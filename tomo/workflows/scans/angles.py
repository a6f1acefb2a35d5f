"""A beam with its angles made even, or closer."""

import math
from typing import Any, TypeVar, cast

import numpy as np

from tomo._checks import Array
from tomo._errors import quietly
from tomo.geometry.scans import ConeBeam, FanBeam, ParallelBeam

Turning = TypeVar("Turning", bound=ParallelBeam | FanBeam | ConeBeam)
_ROUNDING = 2 * float(np.finfo(np.float32).eps)  # of the largest angle
_EXACT = 1e-12


def with_even_angles(beam: Turning) -> Turning:
    """If they were even before float32 rounded them. The grid's symmetries then save time."""
    angles = beam.radians
    if len(angles) < 3 or not (step := (angles[-1] - angles[0]) / (len(angles) - 1)):
        return beam
    step = 2 * np.pi / (round(2 * np.pi / step) or 1)
    first = round(2 * angles[0] / step) * step / 2
    even = first + step * np.arange(len(angles))
    if not _EXACT < abs(even - angles).max() <= _ROUNDING * abs(angles).max():
        return beam
    return _with_angles(beam, even)


def with_repeated_views(beam: Turning, widest: float) -> tuple[Turning, int]:
    """Each view so many times, spread over the usual step, to be `widest` radians apart at most."""
    angles = beam.radians
    steps = np.diff(np.unique(angles))
    step = float(np.median(steps)) if steps.size else 0.0
    if (count := math.ceil(step / widest)) < 2:
        return beam, 1
    shifts = step * (np.arange(count) - (count - 1) / 2) / count
    return _with_angles(beam, np.add.outer(angles, shifts).ravel()), count


def _with_angles(beam: Turning, radians: Array) -> Turning:
    kind: Any = type(beam)
    with quietly():
        return cast(Turning, kind(**beam.arguments() | {"radians": radians}))
