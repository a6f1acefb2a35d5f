"""A measured scan, whose projections stay where they are until some rows are asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError, collecting_warnings, quietly, warn
from tomo.geometry.scans import ConeBeam, FanBeam, ParallelBeam
from tomo.records import calibration
from tomo.records.detector import Detector
from tomo.records.frames import AXES, Frames, Recording
from tomo.records.values import as_stated, brightest_level, doubt_stated, require_integrals


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Scan:
    """An X-ray scan, ready for `reconstruct`. `read_scan` makes one from a file.

    The projections are not copied, and only the rows that are being worked on are read.

    Parameters
    ----------
    projections : array_like
        Of shape (angle, row, bin), or (angle, bin) for one slice; a memory-mapped array or an h5py
        dataset serves too. With a `flat` they are counts. Without one they are line integrals.
        Values that are NaN or masked are not fitted.
    degrees, radians : array_like or slice
        The angles, in one of the two units. ``slice(first, end)`` means even steps up to `end`.
    flat, dark : array_like or float, optional
        The open beam, and the detector without a beam: several frames, one frame, or one level.
    values : {"counts", "transmission", "integrals"}, optional
        What the projections hold, in place of the guess. For counts without a flat, the brightest
        parts are taken as the open beam.
    axes : str or sequence of str, optional
        The order of "angle", "row" and "bin" in the projections.
    pitch : float, optional
        The width of a bin on the detector. By default lengths are in bins, or in the file's unit.
    source_origin, source_detector : float, optional
        For a fan or cone beam: the distances from the source to the axis and to the detector.
    rows : int or slice, optional
        Which of the detector's rows to use. By default all.
    binning : int
        Average that many bins, and as many rows.

    Attributes
    ----------
    radians : ndarray
        The angle of each view.
    pitch : float
        The width of a bin, after binning.
    unit : str
        Of lengths: "bin" for the width of one of the detector's, or "" if it is not stated.
    center : float or None
        The bin under the axis, after binning, if the file says.
    cell : float or None
        The cell size that the file suggests.
    files : tuple of Path
        Those that it is read from.
    warnings : tuple of str
        Those given so far. `reconstruct` adds them to its result.
    detector : object
        The engine's handle on the frames. Its members may change between releases.

    Examples
    --------
    >>> import numpy as np
    >>> import tomo
    >>> scan = tomo.Scan(np.full((90, 4, 32), 500), degrees=slice(0, 180), flat=1000, dark=0)
    >>> scan
    <Scan: 90 angles from 0° to 178°, 4 rows, 32 bins>
    >>> float(scan.integrals().mean().round(4))
    0.6931
    """

    radians: Array
    binning: int
    pitch: float
    unit: str
    source_origin: float | None
    source_detector: float | None
    center: float | None
    cell: float | None
    files: tuple[Path, ...]
    warnings: tuple[str, ...]
    detector: Detector

    def __init__(
        self,
        projections: Any,
        *,
        degrees: ArrayLike | slice | None = None,
        radians: ArrayLike | slice | None = None,
        flat: ArrayLike | None = None,
        dark: ArrayLike | None = None,
        values: str | None = None,
        axes: str | Sequence[str] | None = None,
        pitch: float | None = None,
        source_origin: float | None = None,
        source_detector: float | None = None,
        rows: int | slice | None = None,
        binning: int = 1,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        found = projections if isinstance(projections, Recording) else _recording(projections)
        found = as_stated(found, values, flat, dark)
        with collecting_warnings() as heard:
            frames, turn = calibration.frames_and_angles(found, degrees, radians, axes)
            full = calibration.mean_level("flat", found.flat if flat is None else flat, frames)
            zero = calibration.mean_level("dark", found.dark if dark is None else dark, frames)
            if flat is None and full is not None and found.flat_exposure != 1:
                offset = 0.0 if zero is None else zero
                full = offset + (full - offset) / found.flat_exposure
            binning = _checks.integer("binning", binning)
            if rows is None and found.source_row is not None:
                rows = calibration.rows_about(found.source_row, frames.shape[1], binning)
            members = calibration.row_members(frames.shape, rows, binning)
            if values is not None and (full is None or values != "counts"):
                doubt_stated(values, frames, members)
            if full is None and values == "counts":
                full = brightest_level(frames)
            elif full is None and values is None:
                require_integrals(found, frames, members, turn, has_dark=zero is not None)
            elif full is not None and zero is None and np.ptp(full):
                warn("the scan has no dark, so the dark level is taken as 0")
        own = found.geometry if source_origin is None else found.unmagnified or found.geometry
        optics = calibration.binned_optics(own, binning, pitch, source_origin, source_detector)
        vars(self).update(
            vars(optics),
            radians=turn,
            binning=binning,
            files=tuple(dict.fromkeys(file for file in found.files if file.is_file())),
            warnings=tuple(dict.fromkeys([*found.warnings, *heard])),
            detector=Detector(frames, full, zero, members, binning, partial(Scan, **given)),
        )
        self.beam()
        if self.source_origin is not None:
            calibration.require_centred(self.rows, frames.shape[1], binning, found.source_row)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(angle, row, bin), after binning."""
        return self.detector.shape

    @property
    def rows(self) -> Array:
        """Where on the detector each row is."""
        return self.detector.members.mean(axis=1)

    def beam(self, center: float | None = None) -> ParallelBeam | FanBeam | ConeBeam:
        """The rays of one row, or of all if they form a cone.

        Parameters
        ----------
        center : float, optional
            The bin under the axis, after binning. By default the file's, or else the middle.

        Returns
        -------
        ParallelBeam, FanBeam or ConeBeam
            For `projector`.
        """
        _, rows, bins = self.shape
        shared: dict[str, Any] = {"radians": self.radians, "bins": bins, "pitch": self.pitch}
        shared["center"] = self.center if center is None else center
        with quietly():  # the angles were judged when the scan was made
            if self.source_origin is None:
                return ParallelBeam(**shared)
            shared |= {"source_origin": self.source_origin, "source_detector": self.source_detector}
            return FanBeam(**shared) if rows == 1 else ConeBeam(rows=rows, **shared)

    def integrals(self, rows: slice = slice(None)) -> Array:
        """Read some rows, and turn their counts into line integrals.

        Parameters
        ----------
        rows : slice
            Among the scan's rows after binning. By default all.

        Returns
        -------
        numpy.ma.MaskedArray
            Of shape (angle, row, bin), masked where a pixel is dead or a count is unusable.
        """
        if not isinstance(rows, slice) or not len(chosen := np.arange(self.shape[1])[rows]):
            raise InputError(f"rows must be a slice of the {self.shape[1]} rows, but got {rows!r}")
        return next(self.detector.batches([chosen]))

    def __repr__(self) -> str:
        (angles, rows, bins), turn = self.shape, np.rad2deg(self.radians)
        span = f"from {turn.min():.5g}° to {turn.max():.5g}°"
        return (
            f"<Scan: {angles} angle{'s' * (angles > 1)} {span}, {rows} row{'s' * (rows > 1)}, "
            f"{bins} bin{'s' * (bins > 1)}>"
        )


def _recording(projections: Any) -> Recording:
    if np.ma.is_masked(projections):
        projections = np.ma.filled(projections.astype(np.result_type(projections, "f4")), np.nan)
    if not (hasattr(projections, "shape") and hasattr(projections, "dtype")):
        calibration.refuse_file("projections", projections)
        projections = _checks.real_array("projections", projections)
    axes = ("angle", "bin") if len(projections.shape) == 2 else AXES
    return Recording(Frames(projections, None, "projections", axes))
