"""Travel times or intensities along listed rays, from a text file."""

import codecs
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.rays import Rays
from tomo.io.csv_table import read_csv
from tomo.io.table import Table
from tomo.io.unified import read_unified
from tomo.operators.xray import xray_data


@dataclass(frozen=True)
class Picks:
    rays: Rays
    axes: str  # the letters of the coordinates, such as "xz"
    values: Array  # times, or −log(i/i0) with unusable counts masked
    sigma: Array | None
    are_times: bool
    down: str  # the letter of the coordinate that is a depth, if any


def read_picks(path: Path, columns: Sequence[str] | None = None) -> Picks:
    """From a .sgt file, or else a CSV, for which `columns` may stand in for the header."""
    try:
        with path.open("rb") as file:
            wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            text = io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", newline="")
            if path.suffix.lower() != ".sgt":
                return _picks(read_csv(text, columns), down="z")
            if columns is not None:
                raise InputError("a .sgt file names its own columns; leave out --columns")
            return _picks(read_unified(text), down="")
    except UnicodeError:
        raise InputError(f"{path} must be text in UTF-8 or UTF-16, but is not") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _picks(table: Table, down: str) -> Picks:
    given = table.columns
    axes = "".join(axis for axis in "xyz" if f"s{axis}" in given)
    rays = Rays(*(np.column_stack([given[end + axis] for axis in axes]) for end in "sr"))
    sigma = given.get("sigma")
    if sigma is not None:
        table.require("sigma", sigma > 0, "positive")
    if "t" in given:
        times = given["t"]
        table.require("t", (times > 0) | ((times == 0) & (rays.lengths == 0)), "positive")
        return Picks(rays, axes, times, sigma, are_times=True, down=down)
    values = xray_data(given["i"], given["i0"])
    if sigma is not None:
        sigma = sigma / np.where(values.mask, 1, given["i"])
    return Picks(rays, axes, values, sigma, are_times=False, down=down)
