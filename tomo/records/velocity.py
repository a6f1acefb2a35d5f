"""A model of slowness as velocity, in the unit that its field uses."""

from typing import NamedTuple

import numpy as np

from tomo._checks import Array
from tomo.records.result import Result
from tomo.records.units import speed_in_si

#: The deviations of slowness among a result's maps.
SPREADS = "posterior_std", "noise_std"
#: The term that holds the model in a result of `tomo appraise`, whose numbers are its maps.
APPRAISED = "appraised_model"
_RADAR, _ROCK = 1e7, 1e3  # the least velocities, in m/s
_FEWEST_POSITIVE = 0.75  # of the cells


class SpeedUnit(NamedTuple):
    name: str
    #: From a length over a time, in the picks' units.
    factor: float


def speed_unit(typical: float, length: str, time: str) -> SpeedUnit:
    """m/ns for radar; otherwise the picks' own m/s or km/s, or the one that suits their size."""
    if not (size := speed_in_si(own := f"{length}/{time}")):
        return SpeedUnit(own if length and time else "", 1.0)
    if typical * size >= _RADAR:
        name = "m/ns"
    elif own in ("m/s", "km/s"):
        name = own
    else:
        name = "km/s" if typical * size >= _ROCK else "m/s"
    return SpeedUnit(name, float(f"{size / speed_in_si(name):.12g}"))


class Velocity(NamedTuple):
    #: In the picks' units, and NaN where the slowness is not positive.
    values: Array
    unit: SpeedUnit

    def spread(self, of_slowness: Array) -> Array:
        """A standard deviation, to first order."""
        return of_slowness * self.values**2


def velocity_of(result: Result) -> Velocity | None:
    """None unless it is a slowness, and positive in all but a few cells of the ground."""
    slowness = result.terms.get(APPRAISED) if result.model is None else result.model
    if result.quantity != "slowness" or slowness is None:
        return None
    if (is_positive := slowness > 0).sum() < _FEWEST_POSITIVE * np.sum(~np.isnan(slowness)):
        return None
    values = 1 / np.where(is_positive, slowness, np.nan)
    typical = float(np.nanmedian(values))
    return Velocity(values, speed_unit(typical, result.length_unit, result.time_unit))
