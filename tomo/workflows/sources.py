"""From an input and its options to an operator, with the lines that describe it."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomo._errors import InputError, reading, warn
from tomo.export.vtk import require_upright
from tomo.geometry.covering import covering_grid
from tomo.geometry.grid import Grid
from tomo.geometry.section import is_oblique
from tomo.inversion.formulation import Formulation
from tomo.inversion.settings import Settings
from tomo.io import arrays
from tomo.io.tables.picks import read_picks
from tomo.operators.operator import Operator, as_operator
from tomo.records.picks import Picks, down_for
from tomo.records.result import CHANGE, IMAGE_AXES, Result
from tomo.workflows.options import TableOptions
from tomo.workflows.solving import sigma_of
from tomo.workflows.spelling import checksum, numbers
from tomo.workflows.summary import masked_note, times
from tomo.workflows.surveys.bent.opening import Ground, describe_rays
from tomo.workflows.surveys.description import describe_grid, describe_picks, describe_readings
from tomo.workflows.surveys.layout import Layout
from tomo.workflows.surveys.repeats import sigma_with_repeats
from tomo.workflows.surveys.survey import Survey
from tomo.workflows.workflow import Workflow

_SCAN_ENDINGS = ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".tif", ".tiff"


@dataclass(frozen=True)
class Source:
    A: Operator
    #: A result with nothing yet but the grid and what the model means.
    blank: Result
    survey: Survey | None = None  # a bare matrix has no data
    layout: Layout | None = None  # of picks
    matrix: Any = None  # as it was read

    @property
    def picks(self) -> Picks | None:
        return self.layout.surveyed if self.layout else None

    @property
    def sigma(self) -> Any:
        return self.survey and self.survey.sigma

    @property
    def mask(self) -> Any:
        return self.survey and ~self.survey.data.used


def load_any(flow: Workflow, path: Path, most_cells: int | None = None, **purpose: bool) -> Source:
    """`most_cells` is across a scan, unless the options say. The `purpose` is for `load_picks`."""
    from tomo.io.matrices import MATRIX_ENDINGS

    file, name = arrays.split_name(path)
    if flow.request.table.sensors is not None and file.suffix.lower() in arrays.ARRAY_ENDINGS:
        return load_picks(flow, path, **purpose)  # a matrix of times
    is_scan = file.is_dir() or file.suffix.lower() in _SCAN_ENDINGS
    if file.suffix.lower() in arrays.ARRAY_ENDINGS:
        from tomo.io.scans.variables import SINOGRAMS

        with reading(file, arrays.KINDS[file.suffix.lower()]):
            has_sinogram = not name and any(arrays.named(arrays.variables(file), SINOGRAMS))
        is_scan = has_sinogram or bool(flow.request.scan.given())
    if is_scan:
        return _load_slice(flow, path, most_cells)
    if file.name.lower().endswith(MATRIX_ENDINGS):
        return load_matrix(flow, path)
    return load_picks(flow, path, **purpose)


def settled(flow: Workflow, source: Source, given: Formulation, *, may_smooth: bool) -> Formulation:
    """With every weight a number."""
    curve = None
    if source.survey:
        may_smooth &= not flow.request.solving.names_a_penalty
        given, curve = source.survey.settle(given, Settings(), may_smooth=may_smooth)
        if source.survey.shortfall:
            warn(source.survey.shortfall)
    elif given.open_weights:
        raise InputError("a matrix alone has no data to choose a weight by; tomo solve takes them")
    flow.summary.add_weights(given, curve)
    return given


def load_matrix(flow: Workflow, path: Path) -> Source:
    from tomo.io.matrices import named_matrix

    flow.request.allow_only("a matrix", "shape")
    flow.request.ranks.refuse("a matrix")
    flow.note_options()
    (matrix, name), grid = named_matrix(path), None
    if (shape := flow.request.cells.shape) is not None:
        counts = numbers("shape", shape)
        if np.prod(counts) != matrix.shape[1] or any(n % 1 or n < 1 for n in counts):
            raise InputError(f"--shape must be counts whose product is {matrix.shape[1]}")
        grid = Grid([int(count) for count in counts], origin=-0.5)
    with reading(arrays.split_name(path)[0]):
        A = as_operator(matrix, grid)
    line = times(A.shape) + f", from the variable {name}" * bool(name)
    flow.summary.add("matrix", line, data_count=A.shape[0], shape=A.model_shape)
    axes = ("i", "j", "k")[: grid.ndim] if grid and grid.ndim > 1 else ("unknown",)
    return Source(A, Result(grid=grid or Grid(A.shape[1], origin=-0.5), axes=axes), matrix=matrix)


def load_picks(
    flow: Workflow, given: Path | Picks, *, inverts: bool = False, bends: bool = True
) -> Source:
    """For a caller that `inverts` them, sigma may come from repeats. Rays bend if it `bends`."""
    request, summary = flow.request, flow.summary
    tabular = (one.name for one in fields(TableOptions))
    request.allow_only("picks", "cell", "extent", "section", "rays", *tabular)
    flow.note_options()
    extent, z = request.cells.extent, request.table.z
    extent = None if extent is None else np.array(numbers("extent", extent))
    picks = _picks(flow, given)
    down = down_for(z, picks.vertical, picks.axes) if z else picks.down
    kind = (request.cells.rays or "auto") if bends else "straight"
    layout = Layout(picks, down, as_section=request.cells.section, rays=kind)
    picks, down = layout.surveyed, layout.down
    if flow.outputs.wants(".vtr"):
        require_upright(layout.section)
    # Rounding in map coordinates must not add a column of cells.
    slack = 0.02 * is_oblique(layout.section)
    ground = Ground(layout, request, extent) if layout.is_bent else None
    grid = ground.grid if ground else covering_grid(layout.rays, request.cells.cell, extent, slack)
    flow.outputs.protect(picks.files, grid.size)
    blank = Result(
        grid=grid,
        axes=layout.axes,
        down=down * (down in layout.axes),
        quantity=CHANGE if picks.are_changes else "slowness" if picks.are_times else "attenuation",
        length_unit=picks.length_unit,
        time_unit=picks.time_unit,
        section=layout.section,
    )
    describe_picks(summary, picks)
    layout.describe(summary)
    describe_grid(summary, blank)
    describe_readings(summary, request, picks, down)
    sigma = sigma_of(request.solving, picks)
    if bends:
        describe_rays(summary, layout)
    if inverts:
        sigma = sigma_with_repeats(summary, layout, sigma, request)
    values, sigma = layout.in_section(picks.values), layout.in_section(sigma)
    if ground:
        survey = ground.survey(values, sigma, flow.execution.comm)
        return Source(survey.A, blank, survey, layout)
    A = flow.execution.projector(grid, layout.rays)
    return Source(A, blank, Survey(A, values, sigma, are_changes=picks.are_changes), layout)


def _picks(flow: Workflow, given: Path | Picks) -> Picks:
    table = flow.request.table
    if not isinstance(given, Picks):
        return read_picks(given, table.columns, sensors=table.sensors, sheet=table.sheet, z=table.z)
    replace(table, z=None).refuse("picks that have been read already")
    flow.note_warnings(given.warnings)
    errors = () if given.sigma is None else given.sigma
    flow.checksum = lambda: checksum(given.rays.sources, given.rays.receivers, given.values, errors)
    return given


def _load_slice(flow: Workflow, path: Path, most_cells: int | None) -> Source:
    """A scan's middle row."""
    # These are slow to import, and a survey needs none of them.
    from tomo.workflows.scans.axis.finding import find_axis
    from tomo.workflows.scans.axis.upright import upright
    from tomo.workflows.scans.field_of_view import is_cone, slice_grid
    from tomo.workflows.scans.opening import describe_axis, given_center, given_tilt, open_scan

    scan, request = open_scan(flow, path), flow.request
    if is_cone(scan):
        raise InputError("this command takes one row of a cone beam; give the middle one to --rows")
    (angles, rows, bins), size, cell = scan.shape, request.scan.size, request.cells.cell
    axis = find_axis(scan, given_center(request.scan), given_tilt(request.scan))
    scan = upright(scan, axis.center, axis.tilt)
    if size is None and cell is None and bins > (most_cells or bins):
        size = most_cells
    grid, row = slice_grid(scan, axis.center, size, cell), (rows - 1) // 2
    A = flow.execution.projector(grid, scan.beam(axis.center), np.float32)
    survey = Survey(A, scan.integrals(slice(row, row + 1))[:, 0], sigma_of(request.solving))

    used = survey.data.count
    line = f"row {scan.rows[row]:g}: {angles} × {bins}{masked_note(angles * bins, used)}"
    flow.summary.add("data", line, data_count=used)
    describe_axis(flow.summary, scan, axis)
    flow.summary.add("grid", f"{times(grid.shape)} cells", shape=grid.shape)
    blank = Result(grid=grid, axes=IMAGE_AXES[1:], quantity="attenuation", length_unit=scan.unit)
    return Source(A, blank, survey)
