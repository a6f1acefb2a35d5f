"""Find the header, the delimiter and the first data in a table of text.

The header is the last line before the data whose names make a table, and it may be a comment.
What stands above it is a title. A line that is mostly numbers is never taken for one.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice

from tomo._errors import InputError, warn
from tomo.io.tables.body import Parser
from tomo.io.tables.fields import BLANKS, DELIMITERS, Labels, is_number, split
from tomo.io.tables.marks import Line, is_comment, whole_rows
from tomo.io.tables.schema import Schema
from tomo.io.tables.table import Table
from tomo.records.units import unit_named

HEAD = 1000  # lines, within which the data must begin
_SAMPLE, _LONGEST_HEADER = 30, 20_000
_OF_A_FIT = {"predicted", "residual", "outlier"}
_MARK = re.compile(r"^[\s#%/!]*")


class NoHeaderError(InputError):
    pass


def read_delimited(
    lines: Iterable[Line], schema: Schema, columns: Sequence[str] | None, labels: Labels
) -> Table:
    """`columns` stands in for the header."""
    lines = whole_rows(lines)
    head = list(islice(lines, HEAD))
    if not head:
        raise NoHeaderError("the file is empty")
    if all(is_comment(text) for _, text in head):  # some exports mark every line
        head = [(number, _bare(text)) for number, text in head]
        lines = ((number, _bare(text)) for number, text in lines)
    repeats: list[str] = []
    if gslib := _gslib_names(head):
        start, names = 2 + len(gslib), list(columns or _without_descriptions(gslib, schema))
        start -= head[0][0] != 1  # the title may be blank
    elif columns is None:
        start, repeats = _find_header(head, schema)
        repeats = ["#"] * _counts_rows(head[start - 1 :], len(repeats)) + repeats
        start, names = _with_units(head, start, repeats)
    else:
        start, names = 0, list(columns)
    header = schema.header(names, given=columns is not None)
    delimiter = _delimiter(head[start:], header.width)
    if columns is not None and not gslib:
        rows = (k for k, (_, text) in enumerate(head) if _is_data(text, delimiter, header.width))
        start = next(rows, len(head))
        while start and is_comment(head[start - 1][1]):  # it may be a row with a label
            start -= 1
    if unused := _strangers(header.unused):
        remedy = "--columns can name them" if schema.remedy else schema.expected
        warn(f"these columns are not used: {', '.join(unused)}; {remedy}")
    all_marked = all(is_comment(text) for _, text in head[start:])
    parser = Parser(header, delimiter, labels, repeats, has_strays=True, all_marked=all_marked)
    return parser.table(chain(head[start:], lines))


def _strangers(unused: list[str]) -> list[str]:
    """A table from --residuals has columns of its own, which are no sign of a misread header."""
    words = [text.partition(" ")[0] for text in unused]
    own = {"line", *_OF_A_FIT} if set(words) >= _OF_A_FIT else set()
    return [text for text, word in zip(unused, words, strict=True) if word not in own]


def _bare(text: str) -> str:
    return _MARK.sub("", text)


def _gslib_names(head: list[Line]) -> list[str]:
    """A title, the count of the variables, and a line for each one's name."""
    counts = [re.match(r"\s*(\d{1,8})(?![^\s,;])", text) for n, text in head[:2] if n == 2]
    if not counts or not counts[0]:
        return []
    count, rest = int(counts[0][1]), [text for number, text in head if number > 2]
    names = [text.strip().rstrip(",;") for text in rest[:count]]
    if len(rest) <= count or any(_mostly_numbers(re.split(r"[\s,;|]+", name)) for name in names):
        return []
    fits = any(
        len(row := split(rest[count], d)) == count and any(map(is_number, row)) for d in DELIMITERS
    )
    return names if count > 1 and fits else []


def _without_descriptions(names: list[str], schema: Schema) -> list[str]:
    """GSLIB lets any text follow a variable's name."""
    known = schema.recognise(names)
    short = [
        c.text if c.name else re.split(r"\s\s|\t|:|\s-\s|\s(?![(\[])", c.text)[0] for c in known
    ]
    if schema.fits(names) or not schema.fits(short):
        return names
    warn(f"the variables are taken to be {', '.join(short)}; --columns can name them and units")
    return short


def _counts_rows(lines: list[Line], width: int) -> bool:
    """Whether the # before a header's first tab names a column, and does not mark a comment."""
    rows = [split(text, "\t", width + 1) for _, text in lines[1:_SAMPLE]]
    firsts = [row[0].removeprefix("#") for row in rows if len(row) == width + 1]
    is_count = len(set(firsts)) == len(firsts) > 0 and all(map(str.isdecimal, firsts))
    return lines[0][1].startswith("#\t") and is_count


def _mostly_numbers(fields: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, fields)) > sum(map(bool, fields)) > 0


def _is_data(text: str, delimiter: str, width: int) -> bool:
    fields = [] if is_comment(text) else split(text, delimiter, width)
    numbers = sum(map(is_number, fields))
    return (len(fields) == width and numbers > 0) or (numbers > 1 and _mostly_numbers(fields))


def _names(text: str, delimiter: str, least: int) -> list[str]:
    names: list[str] = []
    for word in split(_bare(text) if is_comment(text) else text, delimiter, least):
        if delimiter == BLANKS and names and (word.startswith(("(", "[")) or word == "%"):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _find_header(head: list[Line], schema: Schema) -> tuple[int, list[str]]:
    """The place of the line after it, and its names."""
    found = None
    numeric: list[tuple[int, int]] = []  # the numbers and widths of such lines
    for k, (number, text) in enumerate(head):
        readings = [_names(text[:_LONGEST_HEADER], delimiter, 0) for delimiter in DELIMITERS]
        if "#" in text[1:] and not is_comment(text):  # as in "shot #1"
            readings += [_names(text[:_LONGEST_HEADER], d, len(text)) for d in DELIMITERS[:-1]]
        if names := next((names for names in readings if schema.fits(names)), None):
            if rows := [row for row, width in numeric if width == len(names)]:
                raise InputError(f"line {rows[0]} holds data, but the header is on line {number}")
            found = k + 1, names
        elif not is_comment(text):
            widths = [len(row) for row in readings if len(row) > 1 and _mostly_numbers(row)]
            if found and (widths or any(_is_data(text, d, len(found[1])) for d in DELIMITERS)):
                break
            if found and not is_comment(head[found[0] - 1][1]):
                break
            numeric += [(number, width) for width in widths]
            if len(numeric) > _SAMPLE:
                break
    if found:
        return found
    first = numeric[0][0] if numeric else head[0][0] + 1
    if not (above := [text for number, text in head if number < first]):
        raise NoHeaderError(
            f"line {first} must be a header such as {schema.example}, but holds numbers"
            f"{schema.remedy}"
        )
    shown = above[-1].strip()[:120]
    raise NoHeaderError(f"{schema.expected}, but are {shown!r}{schema.remedy}")


def _with_units(head: list[Line], start: int, names: list[str]) -> tuple[int, list[str]]:
    """Units may stand on a line of their own, under the names, and a ruler under those."""
    for _, text in head[start : start + 2]:
        readings = (split(_bare(text) if is_comment(text) else text, d) for d in DELIMITERS)
        for units in readings:
            known = [unit_named(unit) for unit in units]
            plain = all(k or not u.strip("-()[]") for k, u in zip(known, units, strict=True))
            if plain and any(known) and len(units) <= len(names):
                known += [""] * (len(names) - len(known))
                names = [f"{n} [{u}]" if u else n for n, u in zip(names, known, strict=True)]
                break
        else:
            if not re.fullmatch(r"[-=_+|:,;\s]+", text):
                break
        start += 1
    return start, names


def _delimiter(lines: list[Line], width: int) -> str:
    sample = [text for _, text in lines if not is_comment(text)] or [text for _, text in lines]
    sample = sample[:_SAMPLE] + sample[_SAMPLE:][-_SAMPLE:]

    def score(delimiter: str) -> tuple[int, ...]:
        rows = [split(text, delimiter, width) for text in sample]
        numbers = [sum(map(is_number, row)) for row in rows]
        whole = [n for n, row in zip(numbers, rows, strict=True) if len(row) == width]
        return sum(whole), len(whole) * (delimiter != BLANKS), sum(numbers)

    return max(DELIMITERS, key=score)
