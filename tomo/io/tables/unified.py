"""pyGIMLi's unified data format: a block of sensors, then one of data, then perhaps topography."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.io.tables.body import Parser
from tomo.io.tables.fields import BLANKS, Labels
from tomo.io.tables.marks import Line, is_comment
from tomo.io.tables.schema import OF_SENSORS, WITH_NUMBERS, Schema
from tomo.io.tables.table import Table
from tomo.records.units import LENGTHS


def is_unified(head: Sequence[Line]) -> bool:
    """Whether a count comes first, and a count is followed by a comment that names columns."""
    texts = [text.strip() for _, text in head if text.strip()]
    if not _is_count(next((text for text in texts if text[0] != "#"), "")):
        return False
    headers = (_names(after) for text, after in pairwise(texts) if _is_count(text))
    return any(
        (names and all(name.split("/")[0] in ("x", "y", "z") for name in names))
        or WITH_NUMBERS.fits(names)
        for names in headers
    )


def _is_count(text: str) -> bool:
    return text.split("#")[0].strip().isdecimal()


def read_unified(text: Iterable[Line], labels: Labels) -> tuple[Table, Table]:
    """The sensors, with any topography, and the data."""
    lines = ((number, line.strip()) for number, line in text if line.strip())
    sensors = _block(lines, "sensors", OF_SENSORS, labels)
    data = _block(lines, "data", WITH_NUMBERS, labels)
    if (after := next(_rows(lines), None)) and len(after[1].split()) > 1:
        raise InputError(f"line {after[0]}: there are more data than the file's count says")
    if sensors.columns.keys() >= set("xyz") and not sensors.columns["z"].any():
        # pyGIMLi saves three coordinates even of a section, whose height is then y.
        sensors = replace(sensors, columns={k: v for k, v in sensors.columns.items() if k != "z"})
    if after and after[1].strip().isdecimal() and int(after[1]):
        try:
            points = _block(chain([after], lines), "topography", OF_SENSORS, labels)
            sensors = replace(sensors, surface=_surface(points, sensors))
        except InputError as error:
            warn(f"the topography is not used: {error}")
    return sensors, data


def _surface(points: Table, sensors: Table) -> Array | None:
    """None if the points only carry the line on beyond its sensors."""
    axes = [axis for axis in "xyz" if axis in sensors.columns]
    if missing := [axis for axis in axes if axis not in points.columns]:
        raise InputError(f"it lacks the sensors' column {missing[0]}")

    def in_metres(table: Table) -> Array:
        units = (table.unit(axis) or sensors.unit(axis) or "m" for axis in axes)
        sizes = [LENGTHS[unit] / LENGTHS["m"] for unit in units]
        return np.column_stack([table.columns[axis] for axis in axes]) * sizes

    surface, places = in_metres(points), in_metres(sensors)[:, :-1]
    is_among = (surface[:, :-1] >= places.min(axis=0)) & (surface[:, :-1] <= places.max(axis=0))
    has_wells = len(np.unique(places, axis=0)) < len(places) / 2
    return surface if has_wells or is_among.all(axis=1).any() else None


def _names(line: str) -> list[str]:
    return line.lstrip("#").split("#")[0].lower().split() if line.startswith("#") else []


def _rows(lines: Iterator[Line]) -> Iterator[Line]:
    for number, line in lines:
        if line[0] != "#":
            yield number, line.split("#")[0] + "\n"
        elif not is_comment(line):
            yield number, line


def _block(lines: Iterator[Line], what: str, schema: Schema, labels: Labels) -> Table:
    number, text = next(_rows(lines), (0, ""))
    if not (text := text.strip()):
        raise InputError(f"the file ends before the count of {what}")
    if not text.isdecimal() or len(text) > 15 or not int(text):
        raise InputError(f"line {number} must count the {what}, but is {text[:40]!r}")
    count, comments, first = int(text), [], []
    for line in lines:
        if not (line[1][0] == "#" and is_comment(line[1])):
            first = [line]
            break
        comments.append(_names(line[1]))
    names = next(filter(schema.fits, comments), comments[0] if comments else [])
    if schema is OF_SENSORS and first and not comments:
        names = ["x", "y", "z"][: len(first[0][1].split("#")[0].split())]
    if not names:
        raise InputError(f"after line {number}, a # line must name each column of the {what}")
    if not schema.fits(names):
        wanted = "sensors need the columns x, y or z"
        if schema is WITH_NUMBERS:
            wanted = "the file holds no travel times, which need the columns s g t"
        raise InputError(f"{wanted}, but these are {' '.join(names)[:120]}")
    header = schema.header(names, given=False)
    if header.unused:
        warn(f"these columns are not used: {', '.join(header.unused)}")
    table = Parser(header, BLANKS, labels).table(islice(_rows(chain(first, lines)), count))
    if len(table.lines) < count:
        raise InputError(
            f"line {number} counts {count} {what}, but the file ends after {len(table.lines)}"
        )
    return table
