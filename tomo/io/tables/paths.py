"""The columns of a map's tables: longitudes and latitudes, stations, velocities and periods."""

import re
from dataclasses import replace

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.geometry.great_circles import EARTH_RADIUS, arcs_between, are_antipodes
from tomo.io.tables.fields import Labels
from tomo.io.tables.table import Table
from tomo.records.units import LENGTHS, TIMES, speed_in_si

_FASTEST = 20  # km/s, beyond any wave in the Earth
_SAME_PERIOD = 1.2  # longest over shortest; measured periods scatter about the nominal one


def stations_as_named(stations: Table, labels: Labels) -> Table:
    """Each once, though data centres list every epoch, and as NET.STA where the picks say so."""
    if "id" not in (given := stations.columns):
        return stations
    ids = given["id"].copy()
    for code, name in list(labels.spellings.items()) if "network" in given else ():
        if len(parts := re.split("[._]", name)) == 2:
            network, station = map(labels.code, parts)
            ids[(given["network"] == network) & (given["id"] == station)] = code
    first = np.unique([ids, given["lon"], given["lat"]], axis=1, return_index=True)[1]
    return replace(stations, columns=given | {"id": ids}).select(np.sort(first))


def check_one_period(table: Table) -> None:
    periods = table.columns["period"]
    if periods.size and periods.max() > _SAME_PERIOD * periods.min():
        warn(
            f"{table.heads['period'].text!r} runs from {periods.min():g} to {periods.max():g}, and "
            "all rows go into one map; surface waves are dispersive, so keep one period in a file"
        )


def arc_lengths(table: Table) -> Array:
    """In km. Rows that are marked not valid may hold anything."""
    given = table.columns
    is_unused = np.asarray(given.get("valid", 1) == 0)
    for end in "sr":
        for axis, most, expected in (
            ("lat", 90, "a latitude, from -90 to 90 (are the columns swapped?)"),
            ("lon", 360, "a longitude, from -360 to 360"),
        ):
            is_sound = (abs(given[name := end + axis]) <= most) | is_unused
            table.require(name, is_sound, expected, table.heads[name].text)
    ends = (np.column_stack([given[end + "lon"], given[end + "lat"]]) for end in "sr")
    angles = arcs_between(*map(np.nan_to_num, ends))["angle"]
    if len(opposite := np.flatnonzero(are_antipodes(angles) & ~is_unused)):
        raise InputError(
            f"line {table.lines[opposite[0]]}: the source and the receiver are antipodes, which no "
            "one great circle joins; leave the row out"
        )
    return EARTH_RADIUS * angles


def times_from_velocities(table: Table, lengths: Array, length: str, *, on_the_earth: bool) -> None:
    """In place, with their sigma. `length` is the unit of `lengths`, if it is known.

    A velocity of 0 marks a missing pick, as a time of 0 does.
    """
    given, heads = table.columns, table.heads
    speeds, unit = given["velocity"], table.unit("velocity")
    table.require("velocity", (speeds >= 0) | (given.get("valid", 1) == 0), "positive")
    if on_the_earth and not unit:
        unit = "m/s" if speeds.any() and np.median(speeds[speeds != 0]) > _FASTEST else "km/s"
        if unit == "m/s":
            warn(
                f"{heads['velocity'].text!r} is too large for km/s, so it is taken to be in m/s; "
                "say so in the header or with --columns, as in velocity (m/s)"
            )
    # Without the coordinates' unit the times have none, and the model is in the velocity's own.
    own_length, _, time = unit.partition("/") if length else ("", "", "")
    factor = LENGTHS[length] / LENGTHS[own_length] if time else 1.0
    slowness = np.divide(1, speeds, out=np.zeros(len(speeds)), where=speeds > 0)
    given["t"] = factor * lengths * slowness
    heads["t"] = heads["velocity"]._replace(unit=time)
    if "sigma" not in given or table.unit("sigma") in TIMES:
        return
    if (own := table.unit("sigma")) and not unit:
        raise InputError(f"sigma is in {own}, so velocity must state its unit too")
    shares = given["sigma"] * slowness * (speed_in_si(own) / speed_in_si(unit) if own else 1)
    given["sigma"], heads["sigma"] = shares * given["t"], heads["sigma"]._replace(unit=time)
