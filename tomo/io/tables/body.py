"""The rows under a table's header: which of them are data, and their numbers."""

import re
from array import array
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.io.tables.fields import BLANKS, LARGEST, Labels, Numbers, is_number, says_no, split
from tomo.io.tables.marks import COMMENTS, NUMBERED, STATISTIC, TOTAL, Line, is_comment
from tomo.io.tables.names import LABELS, Column
from tomo.io.tables.schema import Header
from tomo.io.tables.table import Table

_LINES_AT_ONCE, _FIRST_LINES = 2**13, 2**9  # the first are always read one by one
_FEWEST_SUMMED = 5  # fewer rows may add up to the next by chance
_LINES_SHOWN = 5
_FILLERS, _UNITS = re.compile(r"[\s#%/!]"), re.compile(r"\(.*?\)|\[.*?\]")
_PLAIN_COMMENT = re.compile(r"\s*[#%/!]+\s")


class Parser:
    """For the body of one table."""

    def __init__(
        self,
        header: Header,
        delimiter: str,
        labels: Labels,
        repeats: Sequence[str] = (),
        *,
        has_strays: bool = False,
        all_marked: bool = False,
    ) -> None:
        """A line with the fields `repeats` is the header once more, as in joined files.

        With `has_strays`, people may have added labels and totals. With `all_marked`, each row
        begins as a comment does.
        """
        self._header, self._delimiter, self._labels = header, delimiter, labels
        self._repeats, self._has_strays, self._all_marked = list(repeats), has_strays, all_marked
        self._numbers = Numbers(comma_is_decimal=delimiter == ";")
        self._heads = {head.place: head for record in header.records for head in record}
        self._unused = [k for k in range(header.width) if k not in self._heads]
        self._named = [k for k, head in self._heads.items() if head.name in LABELS]
        self._valid = next((k for k, c in enumerate(header.records[0]) if c.name == "valid"), None)
        # The lines of rows that are not plain:
        self._totals: list[int] = []
        self._labelled: list[int] = []
        self._commented: list[int] = []
        self._statistics: dict[int, str] = {}

    def table(self, lines: Iterable[Line]) -> Table:
        lines, first = iter(lines), self._header.records[0]
        parts: list[tuple[Array, Array]] = []
        while chunk := list(islice(lines, _LINES_AT_ONCE if parts else _FIRST_LINES)):
            parts.append(self._at_once(chunk, len(parts)) or self._one_by_one(chunk))
        if not sum(len(numbers) for _, numbers in parts):
            raise InputError("there is a header but no data")
        self._numbers.check_marks()
        columns = {
            head.name: np.concatenate([values[:, k] for values, _ in parts])
            for k, head in enumerate(first)
        }
        numbers = np.concatenate([numbers for _, numbers in parts])
        table = Table(columns, numbers)
        if self._has_strays:
            table = self._without_strays(table)
        rows = np.count_nonzero(table.columns.get("valid", table.lines))
        heads = {head.name: self._numbers.with_unit(head, int(rows)) for head in first}
        skipped = {"with totals": len(self._totals)} if self._totals else {}
        return Table(table.columns, table.lines, heads, skipped)

    def _at_once(self, chunk: list[Line], before: int) -> tuple[Array, Array] | None:
        """None unless the lines are plain, and their decimal mark is the one that is known."""
        numbers, texts = zip(*chunk, strict=True)
        header, text, delimiter = self._header, "".join(texts), self._delimiter
        marks = self._numbers.marks
        if not before or len(header.records) > 1 or not text.strip():
            return None
        if any(mark in text for mark in ('"', *COMMENTS)):
            return None
        if "." in text and "." not in marks:
            return None
        if "," in text and delimiter != ",":
            if "." in text or "," not in marks or not self._numbers.comma_is_decimal:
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
        return (values, np.array(numbers)) if (abs(values) < LARGEST).all() else None

    def _one_by_one(self, chunk: list[Line]) -> tuple[Array, Array]:
        width, records, _ = self._header
        period, values, numbers = width // len(records), array("d"), array("q")
        for line, text in chunk:
            fields = split(text.rstrip("\n\x1a").lstrip("\ufeff"), self._delimiter, period)
            if not fields or fields == self._repeats:
                continue
            if not is_number(fields[-1]):
                self._refuse_other_units(line, fields)
            count = len(fields)
            if count < width and self._delimiter != BLANKS:
                fields += [""] * (min(text.count(self._delimiter) + 1, width) - count)
            if is_comment(text) and not (
                self._has_strays and self._is_labelled(line, text, fields)
            ):
                continue
            if self._has_strays and self._is_total(line, fields):
                self._totals.append(line)
                continue
            if len(fields) > width or len(fields) % period:
                raise InputError(f"line {line} must have {width} fields, but has {len(fields)}")
            for record in records[: -(-count // period)]:
                if self._valid is not None and says_no(fields[record[self._valid].place]):
                    values.extend([0.0] * len(record))  # whatever it holds, it is left out
                else:
                    values.extend([self._number(fields[head.place], line, head) for head in record])
                numbers.append(line)
        return np.reshape(values, (-1, len(records[0]))), np.array(numbers, np.int64)

    def _refuse_other_units(self, line: int, fields: list[str]) -> None:
        """Joined files may repeat the header, even as a comment, but its units must stay."""
        own, first = (_FILLERS.sub("", "".join(one)).casefold() for one in (fields, self._repeats))
        if first and own != first and _UNITS.sub("", own) == _UNITS.sub("", first):
            raise InputError(
                f"line {line} repeats the header with other units; "
                "bring all rows to the same units, and keep one header"
            )

    def _number(self, text: str, line: int, head: Column) -> float:
        if text and head.name in LABELS:
            return self._labels.code(text)
        return self._numbers.read(text, line, head)

    def _is_labelled(self, line: int, text: str, fields: list[str]) -> bool:
        """Whether a line that begins as a comment does is a row, whose first field is a label."""
        place = next(k for k, field in enumerate(fields) if field)
        label, head = fields[place], self._heads.get(place)
        if (head and head.name not in LABELS) or len(fields) < 2:
            return False
        if head and head.name != "id":  # the sensors have been read
            are_marked = all(k < len(fields) and fields[k][:1] == "#" for k in self._named)
            if label in self._labels or (are_marked and label[1:2].isalnum()):
                return True
            if NUMBERED.fullmatch(label) and len(fields) == self._header.width:
                self._commented.append(line)
            return False
        numbers, wanted = sum(map(is_number, fields)), len(self._heads) - len(self._named)
        if not (numbers >= wanted or (numbers and len(fields) == self._header.width)):
            return False
        if len(fields) == self._header.width and (self._all_marked or text.lstrip()[0] == '"'):
            return True
        if NUMBERED.fullmatch(label):
            self._labelled.append(line)
            return True
        if len(fields) == self._header.width and not _PLAIN_COMMENT.match(text):
            self._commented.append(line)
        return False

    def _is_total(self, line: int, fields: list[str]) -> bool:
        """Those that are in doubt are noted, and judged when all the rows are known."""
        if len(fields) != self._header.width:  # only blanks let empty cells vanish
            return self._delimiter == BLANKS and any(map(STATISTIC.fullmatch, fields[:2]))
        for place in self._named:
            if TOTAL.fullmatch(fields[place]) and fields[place] not in self._labels:
                return True
        if not (fields[0] and 0 in self._unused) and not is_number(fields[0]):
            place = next(k for k, field in enumerate(fields) if field)
            if place in self._heads and place not in self._named:
                return bool(STATISTIC.fullmatch(fields[place]))
        for place in self._unused:
            if STATISTIC.fullmatch(word := fields[place]):
                if place == self._unused[0] < min(self._heads) and TOTAL.fullmatch(word):
                    return True
                if not all(fields[k] for k in self._heads):
                    return True
                if place < min(self._heads) or TOTAL.fullmatch(word) or word.lower()[:3] == "sum":
                    self._statistics[line] = word.casefold()
        return False

    def _without_strays(self, table: Table) -> Table:
        """Statistics end a table, and each comes once. A sum is known by its values too."""
        count, words = len(table.lines), list(self._statistics.values())
        while count > 1 and words.count(self._statistics.get(table.lines[count - 1], "")) == 1:
            count -= 1
        if (
            count > _FEWEST_SUMMED
            and not self._named
            and table.columns.keys() & {"t", "twt", "dt", "i"}
        ):
            sums = (
                (v[: count - 1].sum(), v[count - 1])
                for k, v in table.columns.items()
                if k != "valid"
            )
            count -= all(np.isclose(total, last, rtol=1e-4, atol=0) for total, last in sums)
        self._totals += table.lines[count:].tolist()
        for lines, remark in (
            (sorted(self._totals), "totals or statistics, and left out"),
            (self._labelled, "data with a label such as #4; a blank after the # makes a comment"),
            (self._commented, "comments, not labelled rows; a blank after the mark says so"),
        ):
            if lines:
                listed = ", ".join(map(str, lines[:_LINES_SHOWN])) + ", ..." * (
                    len(lines) > _LINES_SHOWN
                )
                where = f"lines {listed} are" if lines[1:] else f"line {listed} is"
                warn(f"{where} taken for {remark}")
        return table if count == len(table.lines) else table.select(np.arange(count))
