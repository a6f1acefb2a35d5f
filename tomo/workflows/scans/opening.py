"""From a scan's options to the scan."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from tomo._errors import InputError
from tomo.io.arrays import split_name
from tomo.records.scan import Scan
from tomo.workflows.options import ScanOptions
from tomo.workflows.scans.axis.finding import Axis, Tilt, unbinned_center
from tomo.workflows.spelling import checksum, number, number_or_file, numbers
from tomo.workflows.summary import Summary
from tomo.workflows.workflow import Workflow

_SAMPLED_VIEWS = 16


def open_scan(flow: Workflow, given: Path | Scan) -> Scan:
    from tomo.io.scans.scan import read_scan, with_files_read  # h5py is slow to import

    flow.request.allow_only("a scan", "cell", *(one.name for one in fields(ScanOptions)))
    flow.note_options()
    keywords, files = _keywords(flow.request.scan), list[Path]()
    if not isinstance(given, Scan):
        scan = read_scan(given, **keywords)
    else:
        if keywords.keys() & {"degrees", "radians"}:
            keywords = {"degrees": None, "radians": None} | keywords
        scan = given.detector.reopen(**with_files_read(keywords, files)) if keywords else given
        flow.note_warnings(scan.warnings)
        flow.checksum = lambda: _checksum(scan)
    flow.outputs.protect([*scan.files, *files])
    return scan


def _keywords(options: ScanOptions) -> dict[str, Any]:
    """Those of `read_scan` that are given."""
    keywords = {
        "degrees": _angles("angles", options.angles),
        "radians": _angles("radians", options.radians),
        "flat": number_or_file(options.flat),
        "dark": number_or_file(options.dark),
        "values": options.values,
        "axes": options.axes,
        "pitch": options.pitch,
        "source_origin": options.source_origin,
        "source_detector": options.source_detector,
        "rows": _rows(options.rows),
        "binning": options.bin,
    }
    return {name: value for name, value in keywords.items() if value is not None}


def _angles(name: str, given: Any) -> Any:
    if not isinstance(given, str) or given.count(":") != 1 or split_name(Path(given))[0].exists():
        return given
    return slice(*numbers(name, given, ":"))


def _rows(given: Any) -> Any:
    if isinstance(given, range):
        return slice(given.start, given.stop, given.step)
    if not isinstance(given, str):
        return given
    try:
        parts = [int(part) if part else None for part in given.split(":")]
        return slice(*parts) if parts[1:] else parts[0]
    except (ValueError, TypeError):
        raise InputError(f"--rows must be a row, A:B or A:B:STEP, but is {given!r}") from None


def _checksum(scan: Scan) -> str:
    """Of its geometry and of some whole frames, since the frames may not fit in memory."""
    detector, frames = scan.detector, scan.detector.frames
    some = frames.only(frames.views[:: -(-frames.shape[0] // _SAMPLED_VIEWS)]).mean()
    lengths = [scan.binning, scan.pitch, scan.source_origin or 0, scan.source_detector or 0]
    levels = [level for level in (detector.flat, detector.dark) if level is not None]
    return checksum(scan.radians, detector.members, lengths, some, *levels)


def given_center(options: ScanOptions) -> float | None:
    return None if options.center is None else number("center", options.center)


def given_tilt(options: ScanOptions) -> Tilt:
    if options.tilt is None:
        return None
    return "auto" if str(options.tilt) == "auto" else number("tilt", options.tilt)


def describe_axis(summary: Summary, scan: Scan, axis: Axis) -> None:
    center = unbinned_center(scan, axis.center)
    line, facts = f"bin {center:.2f}", {"center": center}
    if axis.uncertainty is not None:
        facts["center_uncertainty"] = axis.uncertainty * scan.binning
        line += f" ± {facts['center_uncertainty']:.2f}"
    summary.add("axis", line + f" ({axis.how})" * bool(axis.how), **facts)
    describe_tilt(summary, axis)


def describe_tilt(summary: Summary, axis: Axis) -> None:
    if axis.tilt_uncertainty is not None:
        line = f"{axis.tilt:.3f}° ± {axis.tilt_uncertainty:.3f}° (found)"
        summary.add("tilt", line, tilt=axis.tilt, tilt_uncertainty=axis.tilt_uncertainty)
    elif axis.tilt is not None:
        summary.add("tilt", f"{axis.tilt:g}°", tilt=axis.tilt)
