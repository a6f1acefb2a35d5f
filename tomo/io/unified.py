"""Travel times in pyGIMLi's unified data format: a block of sensors, then a block of data."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from tomo._errors import InputError, warn
from tomo.io.table import Table, parse_number

_Lines = Iterator[tuple[int, str]]


def read_unified(text: Iterable[str]) -> Table:
    """The columns that a CSV of the same picks would have, with times in seconds."""
    lines = ((number, line.strip()) for number, line in enumerate(text, 1) if line.strip())
    sensors, data = _block(lines, "sensors"), _block(lines, "data")
    if not set(sensors.columns) <= set("xyz"):
        raise InputError(f"sensors must have x, y or z, but have {' '.join(sensors.columns)}")
    if (after := next(_rows(lines), None)) and len(after[1]) > 1:
        raise InputError(f"line {after[0]}: there are more data than the file's count says")
    given = dict(data.columns)
    for name in "t", "err":
        if f"{name}/ms" in given:
            given[name] = given.pop(f"{name}/ms") / 1000
        elif f"{name}/s" in given:
            given[name] = given.pop(f"{name}/s")
    if not {"s", "g", "t"} <= set(given):
        raise InputError(f"travel times need the columns s g t, but these are {' '.join(given)}")
    if unused := set(given) - {"s", "g", "t", "err", "valid"}:
        warn(f"these columns are not used: {', '.join(sorted(unused))}")

    columns = {"t": given["t"]} | ({"sigma": given["err"]} if "err" in given else {})
    count = len(sensors.line_numbers)
    for name, end in ("s", "s"), ("g", "r"):
        known = np.isin(given[name], np.arange(1, count + 1))
        data.require(name, known, f"a sensor's number from 1 to {count}")
        for axis, positions in sensors.columns.items():
            columns[end + axis] = positions[given[name].astype(np.int64) - 1]
    keep = given.get("valid", np.ones(len(data.line_numbers))) != 0
    if not keep.all():
        warn(f"{np.sum(~keep):,} data are marked as not valid, and are left out")
    kept = {name: column[keep] for name, column in columns.items()}
    return Table(kept, np.array(data.line_numbers)[keep].tolist())


def _rows(lines: _Lines) -> Iterator[tuple[int, list[str]]]:
    return ((number, line.split("#")[0].split()) for number, line in lines if line[0] != "#")


def _block(lines: _Lines, what: str) -> Table:
    number, fields = next(_rows(lines), (0, []))
    if not fields:
        raise InputError(f"the file ends before the count of {what}")
    if len(fields) > 1 or not fields[0].isdecimal() or len(fields[0]) > 15 or not int(fields[0]):
        raise InputError(f"line {number} must count the {what}, but is {' '.join(fields)[:40]!r}")
    count, header = int(fields[0]), next(lines, (0, ""))[1]
    names = header[1:].split("#")[0].lower().split()
    if not header.startswith("#") or not names or len(set(names)) < len(names):
        raise InputError(f"after line {number}, a # line must name each column of the {what} once")
    rows, line_numbers = [], []
    for line, fields in islice(_rows(lines), count):
        if len(fields) != len(names):
            raise InputError(f"line {line} must have {len(names)} fields, but has {len(fields)}")
        rows.append([parse_number(f, line, name) for f, name in zip(fields, names, strict=True)])
        line_numbers.append(line)
    if len(rows) < count:
        raise InputError(
            f"line {number} counts {count} {what}, but the file ends after {len(rows)}"
        )
    return Table(dict(zip(names, np.transpose(rows), strict=True)), line_numbers)
