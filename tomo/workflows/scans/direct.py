"""`reconstruct` by filtered back-projection: one pass over the rows, and nothing to choose."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tomo import _checks, _memory
from tomo._checks import Array, Record
from tomo._errors import InputError, collecting_warnings, warn
from tomo._progress import progress_bar
from tomo.direct.fbp import DEFAULT_FILTER, SLICES_AT_ONCE, FilteredBackProjection, missing_degrees
from tomo.direct.filters import FILTERS
from tomo.geometry.grid import Grid
from tomo.records.result import Result
from tomo.records.scan import Scan
from tomo.workflows.options import Request
from tomo.workflows.scans.field_of_view import is_cone
from tomo.workflows.scans.layout import ScanLayout
from tomo.workflows.workflow import Workflow

_CONE_ROWS, _CONE_BYTES = 128, 2**27  # the most that are filtered at once
_FEW_DEGREES = 5  # may be missing without a remark


def is_direct(request: Request) -> bool:
    """Whether `--method fbp` is asked for. Options that do not go with the answer are refused."""
    if not (isinstance(request.solving.method, str) and request.solving.method == "fbp"):
        if request.scan.filter is not None:
            raise InputError("--filter needs --method fbp")
        return False
    _checks.one_of("filter", request.scan.filter, (None, *FILTERS))
    subject = "--method fbp, which fits nothing; leave out one of the two"
    replace(request.solving, method=None).refuse(subject)
    for flag, given in ("--curve", request.outputs.curve), ("--split", request.ranks.split):
        if given:
            raise InputError(f"{flag} does not apply to {subject}")
    return True


def back_project(flow: Workflow, layout: ScanLayout) -> Result:
    """Ranks share a stack; the first does all of a cone."""
    name, size = flow.request.scan.filter or DEFAULT_FILTER, 4 * layout.grid.size
    flow.outputs.protect([], layout.grid.size, size)
    fbp = FilteredBackProjection(layout.cells, layout.beam, name)
    if (missing := missing_degrees(layout.beam)) > _FEW_DEGREES:
        warn(
            f"the scan lacks {missing:.0f}° of directions, so back-projection gives streaks and "
            "wrong values; --tv auto --nonnegative in place of --method fbp does better"
        )

    def so_far(models: list[Array]) -> Result | None:
        done = layout.volume()
        return replace(layout.blank_result(), model=done.model) if done.rows else None

    def records(batches: list[Array], show: bool) -> Iterator[Record]:
        if not is_cone(layout.scan):
            yield from _slices(fbp, layout.scan, batches)
        else:
            yield _cone(fbp, layout.scan, layout.grid, show) if flow.execution.is_first else {}

    with flow.working(so_far, size):
        batches = flow.execution.batches(together=layout.is_whole)
        batches.solve(layout.scan.shape[1], SLICES_AT_ONCE, records)
    return _described(flow, layout, name)


def _described(flow: Workflow, layout: ScanLayout, name: str) -> Result:
    is_script, summary = not flow.request.is_command, flow.summary
    if not (is_script or flow.execution.is_first):
        return Result()
    volume = layout.volume(everywhere=is_script)
    volume.count_data()
    layout.describe(flow, volume)
    method = "FDK" if is_cone(layout.scan) else "filtered back-projection"
    summary.add("solver", f"{method}, {name} filter", iterations=0, converged=True)
    summary.settings |= {"filter": name, "center": summary.facts["center"]}
    model = volume.model_array(flow.outputs.paths) if is_script else volume.model
    return replace(layout.blank_result(), model=model, beam=layout.beam)


def _slices(fbp: FilteredBackProjection, scan: Scan, batches: list[Array]) -> Iterator[Record]:
    reader = scan.detector.batches(batches)
    for rows in batches:
        with collecting_warnings() as heard:
            integrals = next(reader)
        unused = np.ma.getmaskarray(integrals).swapaxes(0, 1)
        counts = np.array([row.size - np.count_nonzero(row) for row in unused])
        yield _record(rows[0], fbp(integrals), counts.sum(), rows[counts == 0], heard)


def _cone(fbp: FilteredBackProjection, scan: Scan, grid: Grid, show: bool) -> Record:
    """Only the volume must fit in memory, and not the data."""
    _memory.require(8 * grid.size, f"a volume of {grid.shape} cells", "use --bin or --rows")
    (views, rows, bins), volume, count = scan.shape, np.zeros(grid.shape, np.float32), 0
    step = min(max(_CONE_BYTES // (4 * views * bins), SLICES_AT_ONCE), _CONE_ROWS)
    parts = np.array_split(np.arange(rows), math.ceil(rows / step))
    with (
        collecting_warnings() as heard,
        progress_bar("reconstructing", rows, "rows", show=show) as advance,
    ):
        for part, integrals in zip(parts, scan.detector.batches(parts), strict=True):
            fbp.add_rows(integrals, int(part[0]), volume)
            count += np.ma.count(integrals)
            advance(len(part))
    return _record(0, volume, count, np.zeros(0, int), heard)


def _record(first: int, model: Array, count: int, dead: Array, heard: list[str]) -> Record:
    warnings = np.array(heard, str)
    return {"first": first, "model": model, "count": count, "dead": dead, "warnings": warnings}
