"""Reconstruct a parallel-beam scan row by row, on one shared 2-D operator."""

from dataclasses import dataclass

import numpy as np

from tomo import _memory
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo._progress import progress_bar
from tomo.geometry.grid import Grid
from tomo.geometry.scans import ParallelBeam
from tomo.inversion.center import find_center
from tomo.inversion.least_squares import least_squares
from tomo.inversion.objective import Objective
from tomo.inversion.settings import Settings
from tomo.operators.data import Data
from tomo.operators.projector import projector
from tomo.operators.tiling import lane_batches, lane_count
from tomo.operators.xray import xray_data
from tomo.solvers.reason import CONVERGED, Reason

_ROWS_FOR_CENTER = 16


@dataclass(frozen=True)
class Counts:
    """A scan as measured: counts (angle, row, bin), and a flat and a dark (row, bin)."""

    counts: Array
    flat: Array
    dark: Array
    radians: Array

    def integrals(self, rows: slice) -> Array:
        return xray_data(self.counts[:, rows], self.flat[rows], self.dark[rows])


@dataclass(frozen=True)
class Volume:
    """Attenuation per detector bin's width, as (slice, row, column)."""

    model: Array
    grid: Grid
    center: float
    data_count: int
    iterations: int
    reason: Reason
    relative_residual: float


def slice_geometry(scan: Counts, center: float | None, size: int) -> tuple[Grid, ParallelBeam]:
    """The `size`² cells of a slice span the detector's width, about the axis."""
    _, rows, bins = scan.counts.shape
    if center is None:
        step = -(-rows // _ROWS_FOR_CENTER)
        sample = scan.integrals(slice(step // 2, None, step))
        if np.ma.getmaskarray(sample).all():
            raise _nothing_usable()
        center = find_center(sample, radians=scan.radians)
    elif not -0.5 <= center <= bins - 0.5:
        raise InputError(f"center must be a bin from 0 to {bins - 1}, but is {center:g}")
    return Grid((size, size), bins / size), ParallelBeam(
        radians=scan.radians, bins=bins, center=center
    )


def reconstruct(scan: Counts, center: float | None, size: int | None, iterations: int) -> Volume:
    _, rows, bins = scan.counts.shape
    size = size or bins
    _memory.require(4 * rows * size**2, f"a volume of {rows} × {size}² cells", "use a smaller size")
    grid, beam = slice_geometry(scan, center, size)
    A = projector(grid, beam, np.float32)

    lanes, model = lane_count(A.dtype), np.zeros((rows, size, size), A.dtype)
    settings = Settings(tol=0.0, max_iter=iterations, progress=rows <= lanes)
    endings, dead, count, misfit, total = [], [], 0, 0.0, 0.0
    with progress_bar("reconstructing", rows, "slices", show=rows > lanes) as advance:
        for batch in lane_batches(rows, A.dtype):
            sets = {}
            for row, sinogram in enumerate(
                scan.integrals(slice(batch.start, batch.stop)).swapaxes(0, 1), batch.start
            ):
                if np.ma.getmaskarray(sinogram).all():
                    dead.append(row)
                else:
                    sets[row] = Data(A.data_shape, sinogram, None, None)
            fits = least_squares(Objective(A), list(sets.values()), settings) if sets else []
            for (row, data), fit in zip(sets.items(), fits, strict=True):
                model[row] = fit.model
                endings.append((fit.reason not in CONVERGED, fit.iterations, fit.reason))
                count += data.count
                misfit += fit.chi2 * data.count
                total += np.sum(data.values**2)
            advance(len(batch))
    if not endings:
        raise _nothing_usable()
    if dead:
        warn(f"detector rows {dead} have no usable count, so their slices are left at 0")
    _, steps, reason = max(endings)
    residual = float(np.sqrt(misfit / total)) if total else 0.0
    return Volume(model, grid, beam.center, count, steps, reason, residual)


def _nothing_usable() -> InputError:
    return InputError("no count is usable: each count and each flat must be above the dark")
