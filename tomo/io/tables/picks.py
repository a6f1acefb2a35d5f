"""Travel times or intensities along listed rays, from a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError, collecting_warnings, reading, warn
from tomo.geometry.great_circles import LON_LAT
from tomo.geometry.rays import Rays
from tomo.io.arrays import ARRAY_ENDINGS, KINDS, split_name
from tomo.io.reading import PathLike, as_path, text_lines
from tomo.io.tables import pairs
from tomo.io.tables.delimited import HEAD, NoHeaderError, read_delimited
from tomo.io.tables.fields import Labels
from tomo.io.tables.marks import Line, whole_rows
from tomo.io.tables.names import Column
from tomo.io.tables.paths import (
    arc_lengths,
    check_one_period,
    stations_as_named,
    times_from_velocities,
)
from tomo.io.tables.schema import OF_SENSORS, WITH_NUMBERS, WITH_PLACES, Schema
from tomo.io.tables.spreadsheet import SPREADSHEETS, read_workbook
from tomo.io.tables.table import Table, sensor_ids
from tomo.io.tables.unified import is_unified, read_unified
from tomo.io.tables.vertical import settle_vertical
from tomo.operators.xray import xray_data
from tomo.records.picks import SENSES, Picks, usable_rows
from tomo.records.units import LENGTHS, TIMES

Parse = Callable[[Iterator[Line]], Table]


def read_picks(
    path: PathLike,
    columns: str | Sequence[str] | None = None,
    *,
    sensors: PathLike | None = None,
    sheet: str | None = None,
    z: str | None = None,
) -> Picks:
    """Read travel times, or intensities, from a table.

    The table may be delimited text, GSLIB, an .xlsx workbook or pyGIMLi's unified format. Its
    header names the columns, with units in brackets if it likes: ``sx, sz, rx, rz, t [ms], sigma``.
    Rows that are marked not valid, of no length or with a time of 0 are left out and counted, and
    so are totals. A column such as ``error %`` gives sigma as a share of each time. A column
    ``dt`` in place of ``t`` holds changes of time, of either sign, and ``velocity`` the mean
    velocity along each ray, which is turned into a time. With ``source_lon``, ``source_lat``,
    ``receiver_lon`` and ``receiver_lat``, in degrees, the rays are great circles on the Earth.

    Beside `sensors`, the file may hold a matrix with a row for each source, a column for each
    receiver and NaN or nothing in its gaps: as text, a workbook, .npy, .npz or .mat.

    Parameters
    ----------
    path : str or Path
        The file.
    columns : str or sequence of str, optional
        The columns' names in order, in place of the header; "-" skips one. For a matrix, the name
        of its values and perhaps those of the sensors' columns, as in "t/us,x/m,y/m,z/m".
    sensors : str or Path, optional
        A table or an array of positions, where the picks have only the sensors' numbers or names,
        or are a matrix.
    sheet : str, optional
        Which sheet of a workbook.
    z : {"up", "down"}, optional
        Whether z is a height or a depth. By default it is a depth, unless it is named an elevation,
        is nowhere above 0, or comes from the unified format. A table with an elevation at one end
        of the rays and a depth at the other needs this, and the other kind then changes sign.

    Returns
    -------
    Picks
        With ``rays``, ``values``, ``sigma``, the units, and each pick's line in the file.

    Examples
    --------
    >>> import pathlib
    >>> import tomo
    >>> _ = pathlib.Path("picks.csv").write_text("sx,sz,rx,rz,t [ms]\\n0,1,10,1,5\\n0,2,10,4,5.2")
    >>> tomo.read_picks("picks.csv")
    <Picks: 2 travel times in ms, without sigma, on axes x, z>
    """
    names = columns.split(",") if isinstance(columns, str) else columns
    if names is not None and not (len(names) and all(isinstance(name, str) for name in names)):
        raise InputError(f"columns must be a list of names, but got {columns!r}")
    _checks.one_of("z", z, SENSES)
    with collecting_warnings() as heard:
        return _read_picks(path, names, sensors, sheet, z, heard)


def _read_picks(
    path: PathLike,
    names: Sequence[str] | None,
    sensors: PathLike | None,
    sheet: str | None,
    z: str | None,
    heard: list[str],
) -> Picks:
    labels, places, head, files = Labels(), None, None, []
    if sensors is not None:
        if names and pairs.names_a_matrix(names):
            head = pairs.value_column(names[0])
        other, variable = split_name(as_path(sensors))
        with reading(other, _kind(other)):
            places = _sensors(
                other, variable, (names[1:] or None) if names and head else None, labels
            )
        files.append(other)
    file, variable = split_name(as_path(path))
    with reading(file, _kind(file)):
        if file.suffix.lower() in ARRAY_ENDINGS:
            if not places or (names and not head) or sheet is not None:
                raise InputError(
                    "an array is read as a matrix of times, with a row for each source. It needs "
                    "--sensors, and takes no --sheet; --columns may name its unit, as in t/ms"
                )
            own, table = None, pairs.array_of_times(file, variable, places, head)
        elif places:
            own, table = _read(file, sheet, partial(_numbered, places, names, head, labels), labels)
        else:
            parse = partial(read_delimited, schema=WITH_PLACES, columns=names, labels=labels)
            own, table = _read(file, sheet, parse, labels)
        if own and (places or names):
            raise InputError("the unified format has its own sensors and columns; give neither")
        if places := own or places:
            table = _placed(table, places, labels)
        return _picks(table, [file, *files], z, heard, unified=own is not None)


def _kind(path: Path) -> str:
    return (
        "a workbook" if path.suffix.lower() in SPREADSHEETS else KINDS.get(path.suffix.lower(), "")
    )


def _sensors(
    path: Path, variable: str | None, names: Sequence[str] | None, labels: Labels
) -> Table:
    if path.suffix.lower() in ARRAY_ENDINGS:
        return pairs.array_of_sensors(path, variable, names)
    parse = partial(_table_or, pairs.text_of_sensors, OF_SENSORS, names, labels)
    table = _read(path, None, parse, None)[1]
    if "code" in table.columns:
        table.columns["id"], table.heads["id"] = table.columns.pop("code"), table.heads["code"]
    return table


def _numbered(
    sensors: Table,
    names: Sequence[str] | None,
    head: Column | None,
    labels: Labels,
    lines: Iterator[Line],
) -> Table:
    """Picks beside a file of sensors. With `head`, the user has said that they are a matrix."""
    matrix = partial(pairs.text_of_times, sensors=sensors, labels=labels, head=head)
    if head:
        return matrix(whole_rows(lines))
    return _table_or(matrix, WITH_NUMBERS, names, labels, lines)


def _table_or(
    otherwise: Parse,
    schema: Schema,
    names: Sequence[str] | None,
    labels: Labels,
    lines: Iterator[Line],
) -> Table:
    """`otherwise` gets the lines if they have no header."""
    first = list(islice(rows := whole_rows(lines), HEAD))
    try:
        return read_delimited(chain(first, rows), schema, names, labels)
    except NoHeaderError:
        with suppress(pairs.NoMatrixError):
            return otherwise(chain(first, rows))
        raise


def _read(
    path: Path, sheet: str | None, parse: Parse, labels: Labels | None
) -> tuple[Table | None, Table]:
    """The sensors, if the file has its own, and its table. Without `labels` it can have none."""
    if path.suffix.lower() in SPREADSHEETS:
        return None, read_workbook(path, sheet, parse)
    if sheet is not None:
        raise InputError("only an .xlsx workbook has sheets")
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError("this kind of workbook is not read; save it as .xlsx or .csv")
    with text_lines(path) as text:
        head = list(islice(lines := enumerate(text, 1), HEAD))
        if labels is not None and (path.suffix.lower() == ".sgt" or is_unified(head)):
            return read_unified(chain(head, lines), labels)
        return None, parse(chain(head, lines))


def _placed(table: Table, sensors: Table, labels: Labels) -> Table:
    """With coordinates in place of the sensors' numbers."""
    if "lon" in sensors.columns:
        sensors = stations_as_named(sensors, labels)
    count = len(sensors.lines)
    ids = sensor_ids(sensors)
    order = np.argsort(ids, kind="stable")
    if len(twice := np.flatnonzero(np.diff(ids[order]) == 0)):
        first, second = order[twice[0] : twice[0] + 2]
        raise InputError(
            f"the sensor {labels.text(ids[first])} is listed twice, on lines "
            f"{sensors.lines[first]} and {sensors.lines[second]} of the sensors' file"
        )
    columns, heads = dict(table.columns), dict(table.heads)
    for end in "sr":
        rows = order[np.searchsorted(ids[order], columns[end]).clip(max=count - 1)]
        is_valid = columns.get("valid", 1) != 0
        if len(unknown := np.flatnonzero((ids[rows] != columns[end]) & is_valid)):
            came = labels.text(columns[end][unknown[0]])
            is_named = "id" in sensors.columns
            wanted = "in the sensors' file" if is_named else f"a sensor's number from 1 to {count}"
            raise InputError(
                f"line {table.lines[unknown[0]]}, column {heads[end].place + 1}: {heads[end].text} "
                f"must be {wanted}, but is {came}"
            )
        for axis in sensors.columns.keys() & {*"xyz", *LON_LAT}:
            columns[end + axis], heads[end + axis] = (
                sensors.columns[axis][rows],
                sensors.heads[axis],
            )
    return replace(table, columns=columns, heads=heads, surface=sensors.surface)


def _in_one_unit(table: Table, names: Sequence[str], sizes: dict[str, float], usual: str) -> str:
    """Convert in place to `usual`, or else to the first unit named. Others are taken to have it."""
    unit = usual or next(filter(None, map(table.unit, names)), "")
    for name in names:
        if table.unit(name) not in ("", unit):
            table.columns[name] = table.columns[name] * sizes[table.unit(name)] / sizes[unit]
    return unit


def _absolute_sigma(table: Table) -> None:
    """In place, from a percentage."""
    given, heads = table.columns, table.heads
    if table.unit("sigma") == "%":
        name = next(name for name in ("t", "twt", "dt", "velocity", "i") if name in given)
        if name == "dt":
            raise InputError("a change of time may be 0, so its sigma cannot be in %")
        # Where the datum is not above 0, the row is left out, masked or refused for that.
        given["sigma"] = given["sigma"] * np.where(given[name] > 0, given[name], 1) / 100
        heads["sigma"] = heads["sigma"]._replace(unit=table.unit(name))
    if "i" in given and len(units := {*filter(None, map(table.unit, ("i0", "i", "sigma")))}) > 1:
        raise InputError(
            f"the intensities must have one unit, but are in {' and '.join(sorted(units))}"
        )


def _picks(
    table: Table, files: list[Path], z: str | None, heard: list[str], *, unified: bool
) -> Picks:
    given, heads = table.columns, table.heads
    if "velocity_sigma" in given:
        given["sigma"], heads["sigma"] = given.pop("velocity_sigma"), heads["velocity_sigma"]
    _absolute_sigma(table)
    if "twt" in given:
        given["t"], heads["t"] = given.pop("twt") / 2, heads["twt"]
        given |= {"sigma": given["sigma"] / 2} if "sigma" in given else {}
    if are_changes := "dt" in given:
        given["t"], heads["t"] = given.pop("dt"), heads["dt"]
    if not any(f"s{axis}" in given for axis in (*"xyz", "lon")):  # a vertical profile
        if "depth" in given:
            given["rz"], heads["rz"] = given.pop("depth"), heads["depth"]
        given["sz"] = np.zeros(len(table.lines))
        if "offset" in given:
            given["sx"], given["rx"], heads["sx"] = (
                given.pop("offset"),
                given["sz"],
                heads["offset"],
            )
    axes = LON_LAT if "slon" in given else "".join(a for a in "xyz" if f"s{a}" in given)
    length = _in_one_unit(table, [e + a for a in axes for e in "sr"], LENGTHS, "m" * unified)
    if axes == LON_LAT:
        lengths, length = arc_lengths(table), "km"
    else:
        lengths = np.linalg.norm(np.subtract(*_ends(table, axes)), axis=1)
    if "velocity" in given:
        times_from_velocities(table, lengths, length, on_the_earth=axes == LON_LAT)
    are_times = "t" in given
    if are_times and table.unit("sigma") and not (table.unit("t") or unified):
        raise InputError(f"sigma is in {table.unit('sigma')}, so t must state its unit too")
    timed = [name for name in ("t", "sigma") if name in given and are_times]
    time = _in_one_unit(table, timed, TIMES, "s" * (unified and are_times))
    table, skipped = _usable(table, lengths, are_changes=are_changes)
    if "period" in given:
        check_one_period(table)

    vertical, down = settle_vertical(table, axes, z, unified=unified)
    given = table.columns
    rays = Rays(*_ends(table, axes))
    if (sigma := given.get("sigma")) is not None:
        table.require("sigma", sigma > 0, "positive")
    if are_changes:
        values = given["t"]
    elif are_times:
        table.require("t", (values := given["t"]) > 0, "positive")
        if sigma is not None and np.median(sigma / values) > 1:
            warn(
                f"most errors in {heads['sigma'].text!r} exceed their times; if they are in % or "
                "in another unit, say so in the header or with --columns, or give --sigma"
            )
    else:
        values = xray_data(given["i"], given["i0"])
        if sigma is not None:
            sigma = sigma / np.where(np.ma.getmaskarray(values), 1, given["i"])
    return Picks(
        rays=rays,
        axes=axes,
        values=values,
        sigma=sigma,
        are_times=are_times,
        down=down,
        length_unit=length,
        time_unit=time,
        lines=table.lines,
        skipped=skipped,
        files=files,
        warnings=heard,
        vertical=vertical,
        are_changes=are_changes,
        surface=table.surface,
    )


def _usable(table: Table, lengths: Array, *, are_changes: bool) -> tuple[Table, dict[str, int]]:
    given = table.columns
    times = 1 if are_changes else given.get("t", 1)
    keep, skipped = usable_rows(lengths != 0, times, given.get("valid", 1))
    return table if keep.all() else table.select(keep), table.skipped | skipped


def _ends(table: Table, axes: Sequence[str]) -> tuple[Array, Array]:
    sources, receivers = (np.column_stack([table.columns[e + a] for a in axes]) for e in "sr")
    return sources, receivers
