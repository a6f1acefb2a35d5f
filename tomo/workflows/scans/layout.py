"""What every reconstruction has, whatever its method: its data, its axis and its cells."""

import math

import numpy as np

from tomo._checks import Record
from tomo._errors import warn
from tomo.direct.fbp import missing_degrees
from tomo.geometry.grid import Grid
from tomo.records.result import IMAGE_AXES, Result
from tomo.records.scan import Scan
from tomo.workflows.execution.execution import Execution
from tomo.workflows.options import Request
from tomo.workflows.scans.angles import with_even_angles
from tomo.workflows.scans.artefacts.correction import Corrections
from tomo.workflows.scans.artefacts.diagnosis import advise
from tomo.workflows.scans.axis.finding import Axis, find_axis
from tomo.workflows.scans.axis.upright import upright
from tomo.workflows.scans.field_of_view import is_cone, nothing_usable, slice_grid, volume_grid
from tomo.workflows.scans.opening import describe_axis, given_center, given_tilt
from tomo.workflows.scans.volume import Volume
from tomo.workflows.summary import masked_note, times
from tomo.workflows.workflow import Workflow

_FEW_DEGREES = 15  # of directions may be missing, for back-projection to be a good start


class ScanLayout:
    """Making one finds the axis and the cells."""

    def __init__(self, recorded: Scan, request: Request, execution: Execution) -> None:
        options, self.recorded, self.execution = request.scan, recorded, execution
        center, tilt = given_center(options), given_tilt(options)

        def lay_out() -> Record:
            axis = find_axis(recorded, center, tilt)
            turned = upright(recorded, axis.center, axis.tilt)
            plane = slice_grid(turned, axis.center, options.size, request.cells.cell)
            return axis.record() | {"edges": plane.edges[0]}

        record = execution.once(lay_out)
        self.axis = axis = Axis.of(record)
        asked = Corrections(bool(options.rings), bool(options.air))
        self.corrections = asked.surveyed(recorded, axis, execution.once)
        correct = self.corrections.corrector(recorded, axis)
        #: What is reconstructed: the `recorded` scan, corrected and turned upright.
        self.scan = scan = upright(recorded, axis.center, axis.tilt, correct)
        self.beam = with_even_angles(scan.beam(axis.center))
        self.is_complete = missing_degrees(self.beam) <= _FEW_DEGREES
        self.size_sets_the_cell = options.size is not None and request.cells.cell is None
        #: One problem. Otherwise each row is one.
        self.is_whole = is_cone(scan) or scan.shape[1] == 1
        self.set_plane(Grid.from_edges(*[record["edges"]] * 2))

    def set_plane(self, plane: Grid) -> None:
        self.plane, self.grid = plane, volume_grid(self.scan, plane)
        #: Those of one solve, without its margins.
        self.cells = self.grid if is_cone(self.scan) else plane

    def volume(self, *, everywhere: bool = False) -> Volume:
        """As far as it is finished."""
        finished = self.execution.batches(together=self.is_whole).finished(everywhere=everywhere)
        return Volume(finished, self.grid, self.scan.shape)

    def blank_result(self) -> Result:
        unit = self.scan.unit
        return Result(grid=self.grid, axes=IMAGE_AXES, quantity="attenuation", length_unit=unit)

    def describe(self, flow: Workflow, volume: Volume) -> None:
        """The volume's data must have been counted."""
        scan, summary, count = self.scan, flow.summary, volume.count
        if not count:
            raise nothing_usable()
        flow.repeat_warnings(volume.warnings)
        if volume.dead:
            rows = [round(row) for row in scan.rows[volume.dead]]
            warn(f"detector rows {rows} have no usable count, so their slices are left at 0")
        masked = masked_note(math.prod(scan.shape), count)
        summary.add("data", f"{times(scan.shape)} (angle, row, bin){masked}", data_count=count)
        turn, kind = np.rad2deg(scan.radians), type(self.beam).__name__.removesuffix("Beam").lower()
        summary.add("beam", f"{kind}, from {turn.min():.5g}° to {turn.max():.5g}°")
        describe_axis(summary, scan, self.axis)
        self.corrections.describe(summary)
        advise(self.recorded, self.axis, self.corrections)
        cell = float(np.diff(self.plane.edges[0])[0])
        cells = f"{times(self.grid.shape)} (slice, row, column), cells of {cell:.5g} {scan.unit}"
        summary.add("model", cells.rstrip(), cell=cell)
