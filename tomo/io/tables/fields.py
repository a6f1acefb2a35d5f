"""From a line of text to its fields, and from fields to numbers."""

import csv
import re
from collections import Counter
from contextlib import suppress

from tomo._errors import InputError
from tomo.io.tables.marks import ERROR_CELL
from tomo.io.tables.names import Column, units_of
from tomo.records.units import unit_named

BLANKS = " "
DELIMITERS = "\t", ";", ",", "|", BLANKS
LARGEST = 1e21  # GSLIB marks a missing value by more

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][-+−]?\d+)?", re.ASCII)
_AS_PYTHON = str.maketrans(",dD−", ".ee-")
_HALF_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
#: A point or a comma groups digits only where the other one follows.
_GROUPED = re.compile(
    r"[-+−]?[1-9]\d{0,2}"
    r"(?:(,)\d{3}(?:,\d{3})*\.\d+|(\.)\d{3}(?:\.\d{3})*,\d+"
    r"|([\xa0\u202f\u2009'’])\d{3}(?:\3\d{3})*(?:[.,]\d+)?|( )\d{3}(?: \d{3})*[.,]\d+)"
)
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d]+|%)")
_TRUTHS = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
_TRAILING_COMMENT = re.compile(rf"\s(?!{ERROR_CELL})#(?![,;|\t])(\S?)")
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_FIRST_LABEL = -(2.0**50)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def split(line: str, delimiter: str, least: int = 0) -> list[str]:
    """Without the empty fields at the end. A # within the `least` first is no comment."""
    if "#" in line:
        for comment in _TRAILING_COMMENT.finditer(line):
            before = line[: comment.start()]
            parts = _parts(before, delimiter)
            is_cell = len(parts) == least > 0 and not parts[-1].strip()
            if not before.count('"') % 2 and len(parts) >= least and not (is_cell and comment[1]):
                line = before
                break
    fields = [part.strip() for part in _parts(line, delimiter)]
    while fields and not fields[-1] and delimiter != BLANKS:
        fields.pop()
    return fields


def _parts(line: str, delimiter: str) -> list[str]:
    quoted = '"' in line
    if delimiter == BLANKS:
        return ["".join(groups) for groups in _WORD.findall(line)] if quoted else line.split()
    if quoted:
        with suppress(csv.Error):  # as they stand, the quotes make an error in a column in use
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


class Labels:
    """Sensors' numbers and names as floats, the same in each file that shares this."""

    def __init__(self) -> None:
        self._codes: dict[str, float] = {}
        #: Of the names, each as it was first written.
        self.spellings: dict[float, str] = {}

    def code(self, text: str) -> float:
        if is_number(text):
            return float(text.translate(_AS_PYTHON))
        code = self._codes.setdefault(text.casefold(), _FIRST_LABEL - len(self._codes))
        self.spellings.setdefault(code, text)
        return code

    def __contains__(self, text: str) -> bool:
        return text.casefold() in self._codes

    def text(self, code: float) -> str:
        return repr(self.spellings[code]) if code in self.spellings else f"{code:g}"


def says_no(text: str) -> bool:
    """Of a cell in the column `valid`."""
    value = float(text.translate(_AS_PYTHON)) if is_number(text) else _TRUTHS.get(text.lower())
    return value == 0


class Numbers:
    """Reads the cells of one table, which must agree on their decimal mark and their units."""

    def __init__(self, *, comma_is_decimal: bool) -> None:
        self.marks: dict[str, str] = {}  # where each decimal mark was first seen
        self.comma_is_decimal = comma_is_decimal
        self._units: dict[str, tuple[str, str]] = {}  # a column's first in a cell, and where
        self._with_unit: Counter[str] = Counter()

    def read(self, text: str, line: int, head: Column) -> float:
        plain = text if _NUMBER.fullmatch(text) else self._plain(text, line, head)
        value = float(plain.translate(_AS_PYTHON))
        if not abs(value) < LARGEST:
            wanted = f"{head.name} must be a finite number"
            if head.name.endswith(("lon", "lat")):
                wanted = f"{head.text} must be a number of degrees, negative to the west or south"
            raise InputError(f"{_place(line, head)}: {wanted}, but is {text[:40]!r}")
        mark = "," if "," in plain else "." if "." in plain else ""
        if mark and mark not in self.marks:
            self.marks[mark] = f"{_place(line, head)}: {text[:40]!r}"
            if len(self.marks) > 1:
                raise InputError(
                    f"{self.marks[mark]} has another decimal mark than "
                    f"{self.marks['.' if mark == ',' else ',']}; use one, and none for thousands"
                )
        if mark == "," and not self.comma_is_decimal:
            self.comma_is_decimal = not _THOUSANDS.fullmatch(plain)
        return value

    def _plain(self, text: str, line: int, head: Column) -> str:
        """Without a unit and without separators between thousands."""
        if head.name == "valid" and text.lower() in _TRUTHS:
            return f"{_TRUTHS[text.lower()]:g}"
        plain = text[:100].translate(_HALF_WIDTH)
        if (parts := _WITH_UNIT.fullmatch(plain)) and (unit := unit_named(parts[2])):
            where = f"{_place(line, head)}: {text[:40]!r}"
            if unit not in units_of(head.name):
                return "nan"
            if unit != (head.unit or self._units.setdefault(head.name, (unit, where))[0]):
                raise InputError(f"{where} must be in the same unit as the rest of its column")
            self._with_unit[head.name] += 1
            plain = parts[1]
        if grouped := _GROUPED.fullmatch(plain):
            plain = plain.replace(next(filter(None, grouped.groups())), "")
        return plain if is_number(plain) and len(text) <= 100 else "nan"

    def check_marks(self) -> None:
        if "," in self.marks and not self.comma_is_decimal:
            raise InputError(
                f"{self.marks[',']} may have a decimal comma or one between thousands; "
                "save the table with decimal points and no separators"
            )

    def with_unit(self, head: Column, rows: int) -> Column:
        """That of its cells, if the header has none."""
        if head.name not in self._units:
            return head
        unit, where = self._units[head.name]
        if self._with_unit[head.name] < rows:
            raise InputError(f"{where} has a unit, but others in its column have none")
        return head._replace(unit=unit)


def _place(line: int, head: Column) -> str:
    return f"line {line}, column {head.place + 1}"
