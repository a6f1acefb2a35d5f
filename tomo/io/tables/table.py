"""Columns of numbers that remember which line of a file each row came from."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError
from tomo.io.tables.names import Column


@dataclass(frozen=True)
class Table:
    columns: dict[str, Array]
    lines: Array
    heads: dict[str, Column] = field(default_factory=dict)
    #: How many rows were left out, by reason.
    skipped: dict[str, int] = field(default_factory=dict)
    #: Of sensors: points on the ground that came with them, in metres.
    surface: Array | None = None

    def unit(self, name: str) -> str:
        return self.heads[name].unit if name in self.heads else ""

    def select(self, rows: Array) -> Self:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def require(self, name: str, valid: Array, expected: str, called: str = "") -> None:
        if not valid.all():
            row, head = int(np.argmin(valid)), self.heads.get(name)
            where = f"line {self.lines[row]}{f', column {head.place + 1}' if head else ''}"
            value = self.columns[name][row]
            raise InputError(f"{where}: {called or name} must be {expected}, but is {value:g}")


def sensor_ids(sensors: Table) -> Array:
    """Without a column of their own, they count from 1."""
    return sensors.columns.get("id", np.arange(1.0, len(sensors.lines) + 1))
