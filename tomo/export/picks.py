"""A result's picks as a table, with what the model makes of each. `read_picks` reads it too."""

from typing import BinaryIO

import numpy as np

from tomo._checks import Array
from tomo.export.arrays import write_columns
from tomo.geometry.great_circles import LON_LAT, GreatCircles
from tomo.records.outliers import flagged
from tomo.records.result import CHANGE, Result, is_of_times


def write_picks(result: Result, file: BinaryIO) -> None:
    """With the coordinates as they were surveyed, and only the picks that were used."""
    surveyed = result.section or result
    rays, used = surveyed.rays, ~np.ma.getmaskarray(result.residuals)
    assert rays

    def headed(name: str, unit: str) -> str:
        return f"{name} ({unit})" if unit else name

    columns: dict[str, Array] = {} if result.lines is None else {"line": result.lines}
    for end, points in ("source", rays.sources), ("receiver", rays.receivers):
        # A plain z would be read back as a depth.
        rising = {} if result.down else {"z": f"{end} elevation"}
        names = (headed(rising.get(k, end[0] + k), result.length_unit) for k in surveyed.axes)
        if isinstance(rays, GreatCircles):
            names = (f"{end}_{axis}" for axis in LON_LAT)
        columns |= dict(zip(names, points.T, strict=True))
    datum = "dt" if result.quantity == CHANGE else "t" if is_of_times(result) else "integral"
    measured = {datum: result.data, "sigma": result.sigma}
    measured |= {"predicted": result.data - result.residuals, "residual": result.residuals}
    columns |= {headed(k, result.time_unit): v for k, v in measured.items() if v is not None}
    columns["outlier"] = flagged(result).astype(int)
    write_columns(file, list(columns), [[np.ma.getdata(one)[used] for one in columns.values()]])
