"""Columns of numbers that remember which line of a file each row came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError

Line = tuple[int, list[str]]  # its number, and its fields


@dataclass(frozen=True)
class Table:
    columns: dict[str, Array]
    line_numbers: Sequence[int]

    def require(self, name: str, valid: Array, expected: str) -> None:
        if not valid.all():
            row = int(np.argmin(valid))
            line, value = self.line_numbers[row], self.columns[name][row]
            raise InputError(f"line {line}: {name} must be {expected}, but is {value:g}")


def parse_number(text: str, line: int, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise InputError(f"line {line}: {name} must be a finite number, but is {text[:40]!r}")
    return value
