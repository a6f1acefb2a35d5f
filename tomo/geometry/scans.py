"""X-ray scans.

With X along an image's columns and Y against its rows, bins run along (cos θ, sin θ) and rays
along (−sin θ, cos θ). A point (X, Y) has the coordinates (−Y, X).
"""

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array, Shape
from tomo._errors import InputError
from tomo.geometry.rays import RaySet, cos_sin


class _Scan(RaySet):
    __slots__ = ("_across", "_along", "_bins", "_center", "_pitch", "_radians")

    def __init__(self, radians: Array, bins: int, pitch: float, center: float | None) -> None:
        if radians.ndim > 1 or not radians.size:
            raise InputError(f"the angles must be a non-empty list, but have shape {radians.shape}")
        self._radians = _checks.frozen(np.atleast_1d(radians))
        self._bins = _checks.integer("bins", bins)
        self._pitch = _checks.number("pitch", pitch, "positive")
        self._center = (self._bins - 1) / 2 if center is None else _checks.number("center", center)
        cos, sin = cos_sin(self._radians)
        self._across = np.column_stack([-sin, cos])
        self._along = np.column_stack([-cos, -sin])

    @property
    def radians(self) -> Array:
        return self._radians

    @property
    def degrees(self) -> Array:
        return np.rad2deg(self._radians)

    @property
    def bins(self) -> int:
        return self._bins

    @property
    def pitch(self) -> float:
        """The distance between bins, on the detector."""
        return self._pitch

    @property
    def center(self) -> float:
        """The bin under the rotation axis, counted from 0."""
        return self._center

    def _frame(self, view: Array, column: Array) -> tuple[Array, Array]:
        """Each bin's displacement along the detector, and the direction of its view."""
        shift = (column - self._center) * self._pitch
        return shift[:, None] * self._across[view], self._along[view]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with data of shape {self.data_shape}>"


class ParallelBeam(_Scan):
    """Unbounded parallel rays. Data are (angle, bin), or with `rows` (angle, row, bin).

    Detector rows are `pitch` apart, centred on 0 along the first axis of a 3-D grid.
    """

    __slots__ = ("_rows",)

    def __init__(
        self,
        *,
        degrees: ArrayLike | None = None,
        radians: ArrayLike | None = None,
        bins: int,
        pitch: float = 1.0,
        center: float | None = None,
        rows: int | None = None,
    ) -> None:
        super().__init__(_checks.angles(degrees, radians), bins, pitch, center)
        self._rows = None if rows is None else _checks.integer("rows", rows)

    @property
    def rows(self) -> int | None:
        return self._rows

    @property
    def ndim(self) -> int:
        return 2 if self._rows is None else 3

    @property
    def data_shape(self) -> Shape:
        rows = () if self._rows is None else (self._rows,)
        return (len(self._radians), *rows, self._bins)

    def _segments(self, start: int, stop: int, reach: float) -> Array:
        index = np.unravel_index(np.arange(start, stop), self.data_shape)
        shift, along = self._frame(index[0], index[-1])
        ends = np.empty((stop - start, 2, self.ndim))
        ends[:, 0, -2:] = shift - 2 * reach * along
        ends[:, 1, -2:] = shift + 2 * reach * along
        if self._rows is not None:
            ends[:, :, 0] = ((index[1] - (self._rows - 1) / 2) * self._pitch)[:, None]
        return ends


class FanBeam(_Scan):
    """Rays from a point source through a flat detector. Data are (angle, bin).

    Both distances are measured from the source. Rays go on past the detector, so it may be a
    virtual one inside the grid.
    """

    __slots__ = ("_source_detector", "_source_origin")

    def __init__(
        self,
        *,
        degrees: ArrayLike | None = None,
        radians: ArrayLike | None = None,
        bins: int,
        pitch: float = 1.0,
        source_origin: float,
        source_detector: float,
        center: float | None = None,
    ) -> None:
        super().__init__(_checks.angles(degrees, radians), bins, pitch, center)
        self._source_origin = _checks.number("source_origin", source_origin, "positive")
        self._source_detector = _checks.number("source_detector", source_detector, "positive")
        if self._source_detector < self._source_origin:
            raise InputError(
                f"source_detector is measured from the source and must be at least source_origin "
                f"({source_origin}), but is {source_detector}"
            )

    @property
    def source_origin(self) -> float:
        return self._source_origin

    @property
    def source_detector(self) -> float:
        return self._source_detector

    @property
    def ndim(self) -> int:
        return 2

    @property
    def data_shape(self) -> Shape:
        return (len(self._radians), self._bins)

    def _segments(self, start: int, stop: int, reach: float) -> Array:
        shift, along = self._frame(*np.divmod(np.arange(start, stop), self._bins))
        # A distant source is moved up along its ray, which keeps the digits near the grid.
        depths = (-min(self._source_origin, 2 * reach), 2 * reach)
        ends = [
            depth * along + shift * ((self._source_origin + depth) / self._source_detector)
            for depth in depths
        ]
        return np.stack(ends, axis=1)
