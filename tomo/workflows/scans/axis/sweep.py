"""One slice for each of a range of axes, to choose from by eye."""

import math
from typing import Any

import numpy as np

from tomo import _memory
from tomo._checks import Array, Record
from tomo._errors import InputError
from tomo.direct.fbp import DEFAULT_FILTER, FilteredBackProjection
from tomo.geometry.grid import Grid
from tomo.geometry.scans import ConeBeam, FanBeam, ParallelBeam
from tomo.records.result import IMAGE_AXES, Result
from tomo.records.scan import Scan
from tomo.workflows.options import Request
from tomo.workflows.scans.axis.finding import Axis, binned_center, find_axis
from tomo.workflows.scans.axis.upright import upright
from tomo.workflows.scans.field_of_view import is_cone, nothing_usable, slice_grid
from tomo.workflows.scans.opening import describe_tilt, given_tilt
from tomo.workflows.scans.rows import MUCH, nearest_the_middle, rows_with_sample
from tomo.workflows.spelling import flag, numbers
from tomo.workflows.summary import times
from tomo.workflows.workflow import Workflow

_MOST_SLICES = 100


def sweep_centers(flow: Workflow, scan: Scan) -> Result:
    """By filtered back-projection of the row nearest the middle that holds the object."""
    request, summary = flow.request, flow.summary
    _refuse_others(request)
    centers, step = _centers(request.scan.center_sweep)
    binned = [binned_center(scan, center, "each end of --center-sweep") for center in centers]
    tilt, middle = given_tilt(request.scan), float(np.median(centers))
    axis = Axis(middle, "")
    if tilt:
        record = flow.execution.once(lambda: find_axis(scan, middle, tilt, is_rough=True).record())
        axis = Axis.of(record)
    scan = upright(scan, axis.center, axis.tilt)
    plane = slice_grid(scan, float(np.median(binned)), request.scan.size, request.cells.cell)
    grid = Grid.from_edges(np.append(centers, centers[-1] + step) - step / 2, *plane.edges)
    _memory.require(8 * grid.size, f"{len(centers)} slices", "use a larger step, or --size")
    flow.outputs.protect([], grid.size)

    record = flow.execution.once(lambda: _slices(scan, plane, binned))
    row, model = float(record["row"]), record["model"]
    summary.add("data", f"row {row:g}: {times(scan.shape[::2])} (angle, bin)", row=row)
    line = f"bins {centers[0]:g} to {centers[-1]:g} in steps of {step:g}"
    summary.add("axis", f"{line}; give the sharpest as --center", centers=centers.tolist())
    describe_tilt(summary, axis)
    summary.add("model", f"{times(grid.shape)} (axis, row, column)", cell=plane.spacing[0])
    summary.add("solver", f"filtered back-projection, {DEFAULT_FILTER} filter")

    def draw() -> Any:
        from tomo.plot.sweep import sweep_figure

        return sweep_figure(model, centers)

    result = Result(
        grid=grid, model=model, axes=IMAGE_AXES, quantity="attenuation", length_unit=scan.unit
    )
    return flow.finish(result, model=draw)


def _slices(scan: Scan, plane: Grid, centers: list[float]) -> Record:
    # Only the level row of a cone is a fan.
    rows = np.arange(scan.shape[1]) if is_cone(scan) else rows_with_sample(scan.detector, MUCH)
    row = nearest_the_middle(rows, scan)
    sinogram = scan.integrals(slice(row, row + 1))[:, 0]
    if not np.ma.count(sinogram):
        raise nothing_usable()
    slices = [FilteredBackProjection(plane, _one_row(scan, center))(sinogram) for center in centers]
    return {"row": scan.rows[row], "model": np.stack(slices)}


def _refuse_others(request: Request) -> None:
    given = request.solving.given() | request.resuming.given()
    given |= dict.fromkeys(request.scan.given().keys() & {"rings", "air"}, True)
    if given.get("method") == "fbp":
        del given["method"]
    others = {"center": request.scan.center, "curve": request.outputs.curve}
    for name in *given, *(name for name, value in others.items() if value is not None):
        raise InputError(f"{flag(name)} does not apply to --center-sweep; leave out one of the two")


def _centers(given: Any) -> tuple[Array, float]:
    """From LOW to HIGH inclusive, and the step."""
    if isinstance(given, slice | range):
        given = given.start, given.stop, given.step
    values = numbers("center_sweep", given, ":")
    if len(values) != 3 or not np.isfinite(values).all() or values[0] > values[1] or values[2] <= 0:
        raise InputError(
            "--center-sweep must be LOW:HIGH:STEP, with LOW up to HIGH and a positive STEP, "
            f"but is {':'.join(f'{value:g}' for value in values)}"
        )
    low, high, step = values
    if (steps := (high - low) / step + 1e-6) >= _MOST_SLICES:
        raise InputError(f"--center-sweep draws at most {_MOST_SLICES} slices; use a larger step")
    return np.round(low + step * np.arange(math.floor(steps) + 1), 9), step


def _one_row(scan: Scan, center: float) -> ParallelBeam | FanBeam:
    beam = scan.beam(center)
    if not isinstance(beam, ConeBeam):
        return beam
    arguments: dict[str, Any] = {k: v for k, v in beam.arguments().items() if k != "rows"}
    return FanBeam(**arguments)
