"""A result's model as an MRC2014 volume, written a slice at a time."""

import math
from typing import BinaryIO

import numpy as np

from tomo._errors import InputError
from tomo.export.arrays import in_parts
from tomo.geometry.sphere import SphereGrid
from tomo.records.result import Result
from tomo.records.units import LENGTHS

_ANGSTROM = 1e-10  # metres
_FLOAT32, _VOLUME, _VERSION = 2, 1, 20141  # the format's mode, space group and version


def write_mrc(result: Result, file: BinaryIO) -> None:
    """x is the model's last axis. mrcfile itself writes only to a named file, and all at once."""
    from mrcfile.dtypes import HEADER_DTYPE

    grid, model = result.grid, result.model
    if isinstance(grid, SphereGrid):
        raise InputError(".mrc cannot hold the cells of a SphereGrid; write .nc or .csv")
    if grid is None or model is None or np.isnan(grid.spacing).any():
        raise InputError(".mrc needs a model on a grid of even cells; .h5 holds any result")
    scale = LENGTHS.get(result.length_unit, _ANGSTROM) / _ANGSTROM
    lacking = 3 - grid.ndim
    counts = *grid.shape[::-1], *[1] * lacking
    sides = scale * np.array([*grid.spacing[::-1], *[grid.spacing[-1]] * lacking])
    header = np.zeros((), HEADER_DTYPE.newbyteorder("<"))
    start = file.tell()
    file.write(header.tobytes())
    low, high, total, squares = math.inf, -math.inf, 0.0, 0.0
    for part in in_parts(model):
        for values in part if part.ndim == 3 else [part]:
            stored = np.ascontiguousarray(values, "<f4")
            file.write(stored.data)
            low, high = np.minimum(low, stored.min()), np.maximum(high, stored.max())
            total += stored.sum(dtype=float)
            squares += np.square(stored, dtype=float).sum()
    mean = total / grid.size
    figures = low, high, mean, math.sqrt(max(squares / grid.size - mean**2, 0))
    if not np.isfinite(figures).all():
        figures = 0, -1, -2, -1  # the format's way to say "not known"
    for names, entries in {
        "nx ny nz": counts,
        "mx my mz": counts,
        "mapc mapr maps": (1, 2, 3),
        "dmin dmax dmean rms": figures,
        "mode ispg nversion": (_FLOAT32, _VOLUME, _VERSION),
        "map machst": (b"MAP ", (0x44, 0x44, 0, 0)),
        "cella cellb": (tuple(sides * counts), (90, 90, 90)),
        "origin": [(*(scale * centers[0] for centers in grid.centers[::-1]), *[0] * lacking)],
    }.items():
        for name, entry in zip(names.split(), entries, strict=True):
            header[name] = entry
    file.seek(start)
    file.write(header.tobytes())
