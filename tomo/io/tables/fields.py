"""From a line of text to its fields, and from fields to numbers."""

import csv
import math
import re
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError
from tomo.io.tables.names import LABELS, Column
from tomo.io.tables.schema import Header
from tomo.io.tables.table import Table

Line = tuple[int, str]
BLANKS = " "
DELIMITERS = "\t", ";", ",", "|", BLANKS
COMMENTS = "#", "%", "//", "!"

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][-+−]?\d+)?", re.ASCII)
_AS_PYTHON = str.maketrans(",dD−", ".ee-")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TRAILING_COMMENT = re.compile(r"\s#(?![A-Z/!?0]{3})")  # not a spreadsheet's #N/A or #DIV/0!
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LINES_AT_ONCE = 2**13
_LARGEST = 1e21  # GSLIB marks a missing value by more
_FIRST_LABEL = -(2.0**50)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(COMMENTS)


def split(line: str, delimiter: str) -> list[str]:
    """Without the empty fields at the end."""
    quoted = '"' in line
    if "#" in line and (comment := _TRAILING_COMMENT.search(line, line.rfind('"') + 1)):
        line = line[: comment.start()]
    if delimiter == BLANKS:
        return ["".join(groups) for groups in _WORD.findall(line)] if quoted else line.split()
    parts = line.split(delimiter)
    if quoted:
        with suppress(csv.Error):  # as they stand, the quotes make an error in a column in use
            parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    fields = [part.strip() for part in parts]
    while fields and not fields[-1]:
        fields.pop()
    return fields


class Labels:
    """Sensors' numbers and names as floats, the same in each file that shares this."""

    def __init__(self) -> None:
        self._codes: dict[str, float] = {}

    def code(self, text: str) -> float:
        if is_number(text):
            return float(text.translate(_AS_PYTHON))
        return self._codes.setdefault(text.casefold(), _FIRST_LABEL - len(self._codes))

    def text(self, code: float) -> str:
        return next((repr(k) for k, value in self._codes.items() if value == code), f"{code:g}")


class Parser:
    """For the body of one table."""

    def __init__(
        self, header: Header, delimiter: str, labels: Labels, repeats: Sequence[str] = ()
    ) -> None:
        """A line with the fields `repeats` is the header once more, as in joined files."""
        self._header, self._delimiter, self._labels = header, delimiter, labels
        self._repeats = list(repeats)
        self._marks: dict[str, str] = {}  # where each decimal mark was first seen
        self._comma_is_decimal = delimiter == ";"

    def table(self, lines: Iterable[Line]) -> Table:
        lines, first = iter(lines), self._header.records[0]
        parts: list[tuple[Array, Array]] = []
        while chunk := list(islice(lines, _LINES_AT_ONCE)):
            parts.append(self._at_once(chunk, len(parts)) or self._one_by_one(chunk))
        if not sum(len(numbers) for _, numbers in parts):
            raise InputError("there is a header but no data")
        if "," in self._marks and not self._comma_is_decimal:
            raise InputError(
                f"{self._marks[',']} may have a decimal comma or one between thousands; "
                "save the table with decimal points and no separators"
            )
        columns = {
            head.name: np.concatenate([values[:, k] for values, _ in parts])
            for k, head in enumerate(first)
        }
        numbers = np.concatenate([numbers for _, numbers in parts])
        return Table(columns, numbers, {head.name: head for head in first})

    def _at_once(self, chunk: list[Line], before: int) -> tuple[Array, Array] | None:
        """None unless the lines are plain, and their decimal mark is the one that is known."""
        numbers, texts = zip(*chunk, strict=True)
        header, text, delimiter = self._header, "".join(texts), self._delimiter
        if not before or len(header.records) > 1 or not text.strip():
            return None
        if any(mark in text for mark in ('"', *COMMENTS)):
            return None
        if "." in text and "." not in self._marks:
            return None
        if "," in text and delimiter != ",":
            if "." in text or "," not in self._marks or not self._comma_is_decimal:
                return None
            texts = tuple(line.replace(",", ".") for line in texts)
        try:
            parted = None if delimiter == BLANKS else delimiter
            values = np.loadtxt(texts, delimiter=parted, comments=None, ndmin=2)
        except ValueError:
            return None
        if values.shape != (len(texts), header.width):
            return None
        values = values[:, [head.place for head in header.records[0]]]
        return (values, np.array(numbers)) if (abs(values) < _LARGEST).all() else None

    def _one_by_one(self, chunk: list[Line]) -> tuple[Array, Array]:
        width, records, _ = self._header
        period, values, numbers = width // len(records), array("d"), array("q")
        for line, text in chunk:
            fields = [] if is_comment(text) else split(text.rstrip("\n\x1a"), self._delimiter)
            if not fields or fields == self._repeats:
                continue
            count = len(fields)
            if count < width and self._delimiter != BLANKS:
                fields += [""] * (min(text.count(self._delimiter) + 1, width) - count)
            if len(fields) > width or len(fields) % period:
                raise InputError(f"line {line} must have {width} fields, but has {len(fields)}")
            for record in records[: -(-count // period)]:
                values.extend(self._number(fields[head.place], line, head) for head in record)
                numbers.append(line)
        return np.reshape(values, (-1, len(records[0]))), np.array(numbers, np.int64)

    def _number(self, text: str, line: int, head: Column) -> float:
        if text and head.name in LABELS:
            return self._labels.code(text)
        value = float(text.translate(_AS_PYTHON)) if is_number(text) else math.nan
        mark = "," if "," in text else "." if "." in text else ""
        if not abs(value) < _LARGEST or (mark and mark not in self._marks):
            where = f"line {line}, column {head.place + 1}"
            if not abs(value) < _LARGEST:
                raise InputError(
                    f"{where}: {head.name} must be a finite number, but is {text[:40]!r}"
                )
            self._marks[mark] = f"{where}: {text[:40]!r}"
            if len(self._marks) > 1:
                raise InputError(
                    f"{self._marks[mark]} has another decimal mark than "
                    f"{self._marks['.' if mark == ',' else ',']}; use one, and none for thousands"
                )
        if mark == "," and not self._comma_is_decimal:
            self._comma_is_decimal = not _THOUSANDS.fullmatch(text)
        return value
