"""Travel times or intensities along listed rays, from a comma-separated table."""

import csv
import math
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.geometry.rays import Rays
from tomo.operators.xray import xray_data

_NAMES = ("sx", "sy", "sz", "rx", "ry", "rz", "t", "sigma", "i0", "i")
_SKIP = "-"
_Line = tuple[int, list[str]]


@dataclass(frozen=True)
class Picks:
    rays: Rays
    axes: str  # the letters of the coordinates, such as "xz"
    values: Array  # times, or −log(i/i0) with unusable counts masked
    sigma: Array | None
    are_times: bool


def read_picks(path: Path, columns: Sequence[str] | None = None) -> Picks:
    """`columns` names the columns in order, in place of a header; "-" skips one."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            table, line_numbers = _table(_lines(csv.reader(file, strict=True)), columns)
        return _picks(table, line_numbers)
    except UnicodeDecodeError:
        raise InputError(f"{path} must be comma-separated text in UTF-8, but is not") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _lines(reader: Any) -> Iterator[_Line]:
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield reader.line_num, fields
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from None


def _table(
    lines: Iterator[_Line], columns: Sequence[str] | None
) -> tuple[dict[str, Array], Sequence[int]]:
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
            numbers.append(_number(fields[place], line, name))
        line_numbers.append(line)
    if not numbers:
        raise InputError("there is a header but no data")
    table = np.reshape(numbers, (-1, len(wanted))).T
    return {name: column for (_, name), column in zip(wanted, table, strict=True)}, line_numbers


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _number(text: str, line: int, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise InputError(f"line {line}: {name} must be a finite number, but is {text[:40]!r}")
    return value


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


def _picks(table: dict[str, Array], line_numbers: Sequence[int]) -> Picks:
    def require(name: str, valid: Array, expected: str) -> None:
        if not valid.all():
            row = int(np.argmin(valid))
            raise InputError(
                f"line {line_numbers[row]}: {name} must be {expected}, but is {table[name][row]:g}"
            )

    axes = "".join(axis for axis in "xyz" if f"s{axis}" in table)
    rays = Rays(*(np.column_stack([table[end + axis] for axis in axes]) for end in "sr"))
    sigma = table.get("sigma")
    if sigma is not None:
        require("sigma", sigma > 0, "positive")
    if "t" in table:
        times = table["t"]
        require("t", (times > 0) | ((times == 0) & (rays.lengths == 0)), "positive")
        return Picks(rays, axes, times, sigma, are_times=True)
    values = xray_data(table["i"], table["i0"])
    if sigma is not None:
        sigma = sigma / np.where(values.mask, 1, table["i"])
    return Picks(rays, axes, values, sigma, are_times=False)
