"""A scan's axis and its tilt: as given, or found, with a warning if either is in doubt."""

import math
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from tomo._checks import Array, Record
from tomo._errors import InputError, warn
from tomo.geometry.angles import SAME_ANGLE
from tomo.records.scan import Scan
from tomo.workflows.scans.axis.center import axis_line, not_found, rows_to_search
from tomo.workflows.scans.axis.line import Line
from tomo.workflows.scans.axis.sinogram import cleaned
from tomo.workflows.scans.axis.turning import is_full_turn, is_reversed, scaled_angles
from tomo.workflows.scans.axis.upright import all_rows, heights, turned_detector
from tomo.workflows.scans.field_of_view import nothing_usable
from tomo.workflows.scans.rows import SOME, rows_with_sample

Tilt = float | Literal["auto"] | None

_STEEPEST = 45  # degrees
_HARMFUL = 0.4  # bins, by which a lean may move the axis in the outermost rows
_ASTRAY = 0.75  # bins, by which a given axis may miss the one that is found
_SURE = 2  # uncertainties, for either to be beyond doubt
_DOUBTFUL = 1.0  # bins of uncertainty
_SETTLED = 0.03  # bins, by which a step of the tilt moves the axis in the outermost rows
_MOST_STEPS = 8
_CHECKED_VIEWS, _AT_AN_END = 60, 4  # in half a turn, where the axis is given
_TRIAL = math.radians(5)  # the most that is turned just to see how the rows respond
_LEAST_SHOWN = 0.25  # of a turn, in the line through the rows' axes


class Axis(NamedTuple):
    """Uncertainties hold the truth 95 times in 100, and are None for what was not found."""

    center: float  # in the scan's bins, after binning; with a tilt, in the detector's middle row
    how: str  # "found", "assumed", or "" if the user or the file gave it
    uncertainty: float | None = None
    tilt: float | None = None  # degrees; positive if the axis's bin grows with the row
    tilt_uncertainty: float | None = None

    def record(self) -> Record:
        return {name: value for name, value in self._asdict().items() if value is not None}

    @classmethod
    def of(cls, record: Record) -> Self:
        values: dict[str, Any] = {
            k: np.asarray(record[k]).item() for k in cls._fields if k in record
        }
        return cls(**values)


def find_axis(
    scan: Scan, center: float | None, tilt: Tilt = None, *, is_rough: bool = False
) -> Axis:
    """`center` counts the detector's own bins. Unless it `is_rough`, the data must bear it out."""
    given = scan.center if center is None else binned_center(scan, center)
    _check_tilt(scan, tilt)
    axis = Axis((scan.shape[2] - 1) / 2, "assumed") if given is None else Axis(given, "")
    search = _AxisSearch(scan, for_tilt=tilt == "auto", only_checks=given is not None)
    found = search.with_tilt(axis) if tilt == "auto" else search.at_tilt(axis, tilt)
    if given is None:
        axis = found
    else:
        axis = axis._replace(tilt=found.tilt, tilt_uncertainty=found.tilt_uncertainty)
        if not is_rough:
            _compare(scan, given, found)
    if axis.how == "assumed":
        warn(
            f"{not_found(scan.source_origin)}. The detector's middle is assumed, and if that is "
            "wrong so is the image"
        )
    elif (axis.uncertainty or 0) > _DOUBTFUL:
        warn(
            f"the axis is known only to ± {(axis.uncertainty or 0) * scan.binning:.1f} bins; look "
            "at --center-sweep, and give the best as --center"
        )
    return axis if tilt in (None, "auto") else axis._replace(tilt=tilt)


def _compare(scan: Scan, given: float, found: Axis) -> None:
    if found.uncertainty and abs(found.center - given) > _ASTRAY + _SURE * found.uncertainty:
        warn(
            f"the axis is given as bin {unbinned_center(scan, given):.6g}, but the data put it at "
            f"{unbinned_center(scan, found.center):.2f} ± {found.uncertainty * scan.binning:.2f}; "
            "a wrong one blurs the image, so give that as --center, or look at --center-sweep"
        )


def unbinned_center(scan: Scan, center: float) -> float:
    return center if scan.binning == 1 else (center + 0.5) * scan.binning - 0.5


def binned_center(scan: Scan, center: float, name: str = "center") -> float:
    bins = scan.detector.frames.shape[2]
    if not -0.5 <= center <= bins - 0.5:
        raise InputError(f"{name} must be a bin from 0 to {bins - 1}, but is {center:g}")
    return center if scan.binning == 1 else (center + 0.5) / scan.binning - 0.5


def _check_tilt(scan: Scan, tilt: Tilt) -> None:
    if isinstance(tilt, float) and not abs(tilt) <= _STEEPEST:
        raise InputError(
            f"--tilt must be from -{_STEEPEST} to {_STEEPEST} degrees, but is {tilt:g}"
        )
    if tilt and all_rows(scan.detector).shape[1] < 2:
        raise InputError("--tilt needs a detector with several rows, but this one has one")


def _few_views(radians: Array) -> Array:
    """Those at both ends, and even steps between them, so that opposite views stay together."""
    order = np.argsort(radians, kind="stable")
    turn = radians[order] - radians.min()
    wanted = np.arange(0, min(turn[-1], 2 * np.pi), np.pi / _CHECKED_VIEWS)
    steps = np.searchsorted(turn, wanted - SAME_ANGLE)
    return np.unique([*order[steps], *order[:_AT_AN_END], *order[-_AT_AN_END:]])


class _AxisSearch:
    """In a few rows that hold the object. Making one checks how the scan turned."""

    def __init__(self, scan: Scan, *, for_tilt: bool, only_checks: bool) -> None:
        detector = all_rows(scan.detector) if for_tilt else scan.detector
        held, views = rows_with_sample(detector, SOME), np.arange(scan.shape[0])
        if only_checks and not (for_tilt or scan.source_origin):  # a fan's views are interpolated
            detector = detector.in_views(views := _few_views(scan.radians))
        self._detector, self._radians, self._listed = detector, scan.radians[views], scan.radians
        self._rows = rows_to_search(held, 1 if for_tilt else scan.shape[0] * scan.shape[2])
        self._heights = heights(detector)[self._rows]
        self._ends = heights(detector)[held[[0, -1]]]
        self._recorded = next(detector.batches([self._rows]))
        if np.ma.getmaskarray(self._recorded).all():
            raise nothing_usable()
        self._distance = scan.source_detector and scan.source_detector / scan.pitch
        self._check_turning()

    def at_tilt(self, axis: Axis, degrees: float | None) -> Axis:
        """With None, the axis is taken as upright, and a lean that matters gets a warning."""
        radians = math.radians(degrees or 0)
        if not (line := self._line(axis.center, radians)):
            return axis
        if degrees is None:
            self._warn_of_lean(line)
        center, uncertainty = line.at(self._ends.mean())
        return Axis(center, "found", uncertainty)

    def with_tilt(self, axis: Axis) -> Axis:
        """A leaning row cuts the object aslant, so what is left is found again after turning."""
        upright = self._line(axis.center, 0)
        if not upright or not (found := self._settled(upright)):
            warn(
                "cannot find the tilt: that needs the axis of features at several heights; "
                "give --tilt in degrees. The axis is taken as upright"
            )
            return self.at_tilt(axis, 0.0)._replace(tilt=0.0)
        doubt = found.tilt_uncertainty or 0
        if math.radians(doubt) * np.ptp(self._ends) / 2 > _HARMFUL:
            warn(
                f"the tilt is known only to ± {doubt:.2g}°; find the axis of a low and a high row "
                "with --center-sweep and --rows, and give --tilt in degrees"
            )
        return found

    def _settled(self, upright: Line) -> Axis | None:
        """None if the rows do not show the tilt, as with one ball, which looks alike at any."""
        if not math.isfinite(upright.slope_uncertainty):
            return None
        reach, center = np.ptp(self._ends) / 2, upright.center - upright.slope * upright.row
        trial = max(abs(math.atan(upright.slope)), min(1 / reach, _TRIAL))
        radians = math.copysign(trial, upright.slope)
        if not (line := self._line(center, radians)) or math.isinf(line.slope_uncertainty):
            line, radians, shown = upright, 0.0, 1.0
        elif (shown := min((upright.slope - line.slope) / radians, 1)) < _LEAST_SHOWN:
            return None
        for _ in range(_MOST_STEPS):
            step = math.atan(line.slope) / shown
            center, radians = line.center - line.slope * line.row, radians + step
            if abs(step) * reach < _SETTLED or abs(line.slope) < line.slope_uncertainty / 2:
                break
            if not (after := self._line(center, radians)) or math.isinf(after.slope_uncertainty):
                break
            line = after
        doubt = math.hypot(line.slope_uncertainty / shown, step / 2)
        if abs(radians) > math.radians(_STEEPEST) or doubt > _TRIAL:
            return None
        if abs(radians) <= max(doubt * (1 if upright.leans else _SURE), _SETTLED / reach):
            doubt += abs(radians)
            return Axis(upright.center, "found", upright.uncertainty, 0.0, math.degrees(doubt))
        uncertainty = math.hypot(line.uncertainty, line.row * doubt)
        return Axis(center, "found", uncertainty, math.degrees(radians), math.degrees(doubt))

    def _line(self, center: float, radians: float) -> Line | None:
        """Once the projections are turned by so much about that bin."""
        sample: Array = self._recorded
        if radians:
            sample = next(turned_detector(self._detector, center, radians).batches([self._rows]))
        return axis_line(sample, self._heights, self._radians, self._distance)

    def _warn_of_lean(self, line: Line) -> None:
        shift = abs(line.slope) * np.ptp(self._ends) / 2
        if shift > _HARMFUL and abs(line.slope) > _SURE * line.slope_uncertainty:
            warn(
                f"the axis leans by about {math.degrees(math.atan(line.slope)):.2g}°, and is "
                f"{shift * self._detector.binning:.1f} bins off in the outermost rows, which blurs "
                "them; give --tilt auto"
            )

    def _check_turning(self) -> None:
        row = np.argmin(abs(self._heights))  # in a cone, only level rays are seen from both ends
        if not (sinogram := cleaned(self._recorded[:, row : row + 1], self._radians)):
            return
        if is_full_turn(sinogram, self._distance):
            warn(
                "the scan seems to be a full turn, as the second half of its views mirrors the "
                "first, and the image is wrong with angles of half a turn; give "
                + scaled_angles(self._listed, 2, "doubled")
            )
            self._radians = 2 * self._radians
        elif self._distance and is_reversed(sinogram, self._distance):
            self._distance = -self._distance
            warn(
                "the scan seems to have turned the other way: opposite rays agree only with the "
                "angles' signs changed, and the image is blurred without; give "
                + scaled_angles(self._listed, -1, "negated")
            )
