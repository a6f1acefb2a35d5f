"""Named columns of picks, from comma-separated text."""

import csv
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from tomo._errors import InputError, warn
from tomo.io.table import Line, Table, parse_number

_NAMES = ("sx", "sy", "sz", "rx", "ry", "rz", "t", "sigma", "i0", "i")
_SKIP = "-"


def _lines(reader: Any) -> Iterator[Line]:
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield reader.line_num, fields
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from None


def read_csv(text: Iterable[str], columns: Sequence[str] | None) -> Table:
    """`columns` names the columns in order, in place of a header; "-" skips one."""
    lines = _lines(csv.reader(text, strict=True))
    first = next(lines, None)
    if first is None:
        raise InputError("the file is empty")
    has_header = not any(map(_is_number, first[1]))
    if columns is None and not has_header:
        raise InputError(
            f"line {first[0]} must be a header such as sx,sz,rx,rz,t,sigma, but holds numbers; "
            "name the columns with --columns"
        )
    names = [name.strip().lower() for name in (first[1] if columns is None else columns)]
    _check_names(names, from_header=columns is None)

    wanted = [(place, name) for place, name in enumerate(names) if name in _NAMES]
    numbers, line_numbers = array("d"), array("q")
    for line, fields in lines if has_header else chain([first], lines):
        if len(fields) != len(names):
            raise InputError(f"line {line} must have {len(names)} fields, but has {len(fields)}")
        for place, name in wanted:
            numbers.append(parse_number(fields[place], line, name))
        line_numbers.append(line)
    if not numbers:
        raise InputError("there is a header but no data")
    table = np.reshape(numbers, (-1, len(wanted))).T
    return Table(dict(zip((name for _, name in wanted), table, strict=True)), line_numbers)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _check_names(names: list[str], *, from_header: bool) -> None:
    known = [name for name in names if name in _NAMES]
    unknown = [name for name in names if name not in (*_NAMES, _SKIP, "")]
    sources, receivers = ({a for a in "xyz" if end + a in known} for end in "sr")
    measured = {"t", "i0", "i"}.intersection(known)
    if repeated := [name for name in known if known.count(name) > 1]:
        raise InputError(f"the column {repeated[0]} must appear once, but appears more often")
    if (
        not sources
        or sources != receivers
        or measured not in ({"t"}, {"i0", "i"})
        or (unknown and not from_header)
    ):
        raise InputError(
            "the columns, separated by commas, must be the same coordinates of the source "
            "(sx, sy, sz) and the receiver (rx, ry, rz), then t or else i0 and i, and perhaps "
            f"sigma, but are {','.join(names)[:120]!r}; name them with --columns, where - skips one"
        )
    if unknown:
        warn(f"these columns are not used: {', '.join(unknown)}; --columns can name them")
