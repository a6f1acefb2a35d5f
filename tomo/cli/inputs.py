"""From a file and its options to an operator, with the lines that describe it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomo._errors import InputError
from tomo.cli.report import Report, masked_note, times
from tomo.geometry.covering import covering_grid
from tomo.inversion.slices import slice_geometry
from tomo.inversion.survey import Survey, Weights
from tomo.io.matrices import MATRIX_ENDINGS, read_matrix
from tomo.io.picks import Picks, read_picks
from tomo.operators.operator import Operator

SCAN_ENDINGS = ".h5", ".hdf5", ".hdf"


class Layout(NamedTuple):
    """The options that say how a file becomes a grid and rays. Each is named as its flag."""

    columns: list[str] | None
    cell: float | None
    extent: list[float] | None
    center: float | None
    size: int | None

    def allow_only(self, kind: str, *names: str) -> None:
        for name, value in self._asdict().items():
            if value is not None and name not in names:
                raise InputError(f"--{name} does not apply to {kind}")


class Source(NamedTuple):
    A: Operator
    survey: Survey | None = None  # a bare matrix has no data
    axes: str = "j"
    depth: str = "j"
    quantity: str = "the unknown"
    is_image: bool = False
    matrix: Any = None  # as it was read

    def weights(self, damp: float | None, smooth: float | None) -> Weights:
        if self.survey is None:
            return Weights(damp or 0.0, smooth or 0.0)
        return self.survey.weights(damp, smooth)

    @property
    def errors(self) -> dict[str, Any]:
        if self.survey is None:
            return {}
        return {"sigma": self.survey.sigma, "mask": ~self.survey.data.used}


def load_any(report: Report, path: Path, layout: Layout, most_cells: int | None = None) -> Source:
    name = path.name.lower()
    if name.endswith(MATRIX_ENDINGS):
        layout.allow_only("a matrix")
        A, matrix = read_matrix(path)
        report.add("matrix", times(A.shape), data_count=A.shape[0], shape=A.model_shape)
        return Source(A, matrix=matrix)
    if name.endswith(SCAN_ENDINGS):
        survey = load_slice(report, path, layout, most_cells)
        return Source(survey.A, survey, "XY", "", "attenuation", is_image=True)
    picks, survey = load_picks(report, path, layout)
    quantity = "slowness" if picks.are_times else "attenuation"
    return Source(survey.A, survey, picks.axes, picks.down, quantity)


def load_picks(report: Report, path: Path, layout: Layout) -> tuple[Picks, Survey]:
    layout.allow_only("picks", "columns", "cell", "extent")
    picks = read_picks(path, layout.columns)
    extent = None if layout.extent is None else np.array(layout.extent)
    grid = covering_grid(picks.rays, layout.cell, extent)
    survey = Survey(grid, picks.rays, picks.values, picks.sigma)

    total, used = len(picks.rays), survey.data.count
    kind = "travel times" if picks.are_times else "intensities"
    report.add("data", f"{total:,} {kind}{masked_note(total, used)}", data_count=used)
    spans = zip(picks.axes, grid.edges, strict=True)
    limits = ", ".join(f"{axis} {faces[0]:.10g} to {faces[-1]:.10g}" for axis, faces in spans)
    sizes = times(list(dict.fromkeys(f"{faces[1] - faces[0]:.4g}" for faces in grid.edges)))
    report.add("grid", f"{times(grid.shape)} cells of {sizes} on {limits}", shape=grid.shape)
    return picks, survey


def load_slice(report: Report, path: Path, layout: Layout, most_cells: int | None) -> Survey:
    """A scan's middle row."""
    from tomo.io.exchange import read_exchange  # h5py is slow to import

    layout.allow_only("a scan", "center", "size")
    scan = read_exchange(path)
    angles, rows, bins = scan.counts.shape
    grid, beam = slice_geometry(scan, layout.center, layout.size or min(bins, most_cells or bins))
    row = (rows - 1) // 2
    survey = Survey(grid, beam, scan.integrals(slice(row, row + 1))[:, 0], None, np.float32)

    used = survey.data.count
    report.add(
        "data", f"row {row}: {angles} × {bins}{masked_note(angles * bins, used)}", data_count=used
    )
    report.add(
        "axis", f"bin {beam.center:.2f}{' (found)' * (layout.center is None)}", center=beam.center
    )
    report.add("grid", f"{times(grid.shape)} cells", shape=grid.shape)
    return survey


def describe_weights(report: Report, weights: Weights) -> None:
    damp, smooth, rule = weights
    text = f"damp {damp:g}, smooth {smooth:g}{f' (chosen: {rule})' if rule else ''}"
    report.add("weights", text, damp=damp, smooth=smooth)
