"""pyGIMLi's unified data format: a block of sensors, then one of data, then perhaps topography."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from tomo._errors import InputError, warn
from tomo.io.tables.fields import BLANKS, Labels, Line, Parser
from tomo.io.tables.schema import OF_SENSORS, WITH_NUMBERS, Schema
from tomo.io.tables.table import Table


def is_unified(head: Sequence[Line]) -> bool:
    """Whether a count comes first, and then a comment that names coordinates."""
    texts = [text.strip() for _, text in head if text.strip()]
    first = next((k for k, text in enumerate(texts[:-1]) if text[0] != "#"), None)
    if first is None or not texts[first].split("#")[0].strip().isdecimal():
        return False
    names = _names(texts[first + 1])
    return bool(names) and all(name.split("/")[0] in ("x", "y", "z") for name in names)


def read_unified(text: Iterable[Line], labels: Labels) -> tuple[Table, Table]:
    """The sensors and the data."""
    lines = ((number, line.strip()) for number, line in text if line.strip())
    sensors = _block(lines, "sensors", OF_SENSORS, labels)
    data = _block(lines, "data", WITH_NUMBERS, labels)
    if (after := next(_rows(lines), None)) and len(after[1].split()) > 1:
        raise InputError(f"line {after[0]}: there are more data than the file's count says")
    return sensors, data


def _names(line: str) -> list[str]:
    return line[1:].split("#")[0].lower().split() if line.startswith("#") else []


def _rows(lines: Iterator[Line]) -> Iterator[Line]:
    return ((number, line.split("#")[0] + "\n") for number, line in lines if line[0] != "#")


def _block(lines: Iterator[Line], what: str, schema: Schema, labels: Labels) -> Table:
    number, text = next(_rows(lines), (0, ""))
    if not (text := text.strip()):
        raise InputError(f"the file ends before the count of {what}")
    if not text.isdecimal() or len(text) > 15 or not int(text):
        raise InputError(f"line {number} must count the {what}, but is {text[:40]!r}")
    count, names = int(text), _names(next(lines, (0, ""))[1])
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
    table = Parser(header, BLANKS, labels).table(islice(_rows(lines), count))
    if len(table.lines) < count:
        raise InputError(
            f"line {number} counts {count} {what}, but the file ends after {len(table.lines)}"
        )
    return table
