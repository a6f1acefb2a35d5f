"""Images in a file or an array, in whatever order of axes it keeps them."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from tomo import _memory
from tomo._checks import Array
from tomo._errors import InputError, reading

AXES = "angle", "row", "bin"
MOST = {"angle": 10**6, "row": 10**5, "bin": 10**5}
_BYTES_AT_ONCE = 2**26


@dataclass(frozen=True, kw_only=True)
class Holes:
    """What a file's structure says of values that were never written."""

    #: What is read in their place, besides 0 and NaN.
    fills: tuple[float, ...] = ()
    #: Whether there are some, and why if that is a fault.
    are_known: bool = False
    cause: str = ""
    #: Whether a row of every frame can be read without unpacking them all.
    are_cheap_to_find: bool = False


@dataclass(frozen=True)
class Frames:
    """`array` has a shape and a dtype, and gives an ndarray for a tuple of slices."""

    array: Any
    path: Path | None
    name: str
    axes: tuple[str, ...]
    #: Which of the frames, if not all.
    chosen: Array | None = None
    #: None if the format has no room for frames that were never written.
    holes: Holes | None = None
    #: Whether the file itself names the axes.
    is_labelled: bool = False

    def __post_init__(self) -> None:
        shape, dtype = self.array.shape, np.dtype(self.array.dtype)
        if len(shape) != len(self.axes):
            raise InputError(f"{self.name} must be ({', '.join(self.axes)}), but has shape {shape}")
        if dtype.kind not in "iuf" or not all(shape):
            raise InputError(f"{self.name} must hold numbers, but is {dtype} of shape {shape}")
        if max(shape) > MOST["angle"]:
            self._refuse_size()

    def _refuse_size(self) -> None:
        raise InputError(
            f"{self.name} claims the shape {self.array.shape}, but a scan may have at most "
            + ", ".join(f"{most:,} {axis}s" for axis, most in MOST.items())
        )

    def require_possible(self) -> None:
        if any(count > most for count, most in zip(self.shape, MOST.values(), strict=True)):
            self._refuse_size()
        _memory.require(32 * self.shape[1] * self.shape[2], "one such frame", "check the header")

    @property
    def shape(self) -> tuple[int, int, int]:
        sizes = dict(zip(self.axes, self.array.shape, strict=True))
        count = sizes.get("angle", 1) if self.chosen is None else len(self.chosen)
        return count, sizes.get("row", 1), sizes["bin"]

    @property
    def views(self) -> Array:
        """The frames' numbers in the array."""
        return np.arange(self.shape[0]) if self.chosen is None else self.chosen

    def option(self, name: str) -> str:
        """For messages: the flag if the frames are in a file, and else the keyword of `Scan`."""
        return f"--{name}" if self.path else f"{'degrees' if name == 'angles' else name}="

    def only(self, chosen: Array) -> Self:
        return replace(self, chosen=chosen)

    def read(self, rows: Array) -> Array:
        views = self.views
        out = np.empty((len(views), len(rows), self.shape[2]), self.array.dtype)
        missing = tuple(axis for axis in AXES if axis not in self.axes)
        order = [(self.axes + missing).index(axis) for axis in AXES]
        with reading(self.path, "a scan") if self.path else nullcontext():
            for place, angle in _runs(views):
                for level, row in _runs(rows):
                    index = {"angle": angle, "row": row, "bin": slice(None)}
                    part = np.asarray(self.array[tuple(index[axis] for axis in self.axes)])
                    out[place, level] = part[(..., *[None] * len(missing))].transpose(order)
        return out

    def in_parts(self) -> Iterator[Array]:
        """Whole frames, a few at a time."""
        count, rows, bins = self.shape
        step = _BYTES_AT_ONCE // (8 * rows * bins) + 1
        for first in range(0, count, step):
            yield self.only(self.views[first : first + step]).read(np.arange(rows))

    def mean(self) -> Array:
        with np.errstate(all="ignore"):  # a pixel that is not finite gets masked
            total = sum(part.sum(axis=0, dtype=float) for part in self.in_parts())
        return np.asarray(total) / self.shape[0]


def _runs(numbers: Array) -> Iterator[tuple[slice, slice]]:
    """Evenly spaced runs of ascending numbers: where they stand, and the numbers."""
    steps = np.diff(numbers)
    step = int(steps.min()) if len(steps) else 1
    for start, stop in pairwise([0, *(np.flatnonzero(steps != step) + 1), len(numbers)]):
        yield slice(start, stop), slice(int(numbers[start]), int(numbers[stop - 1]) + 1, step)


def images(array: Any, path: Path | None, name: str) -> Frames:
    """Flats or darks: a stack of frames, one frame, or one row."""
    return Frames(array, path, name, AXES[-max(len(array.shape), 1) :])


@dataclass(frozen=True, kw_only=True)
class Optics:
    """The attributes of `Scan` of these names."""

    pitch: float = 1.0
    unit: str = "bin"
    source_origin: float | None = None
    source_detector: float | None = None
    center: float | None = None
    cell: float | None = None


@dataclass
class Recording:
    """What a file holds. Whatever it leaves open, the user may give."""

    frames: Frames
    flat: Frames | float | None = None
    dark: Frames | float | None = None
    #: That of `flat`, over that of the projections and darks.
    flat_exposure: float = 1.0
    #: Masked where an angle was never written.
    radians: Array | None = None
    #: Where they are from, for messages.
    angle_list: str = ""
    #: False if nothing in the file says in which order the frames' axes are.
    ordered: bool = True
    #: What is said if there is no flat. Without it, the frames may be line integrals.
    lacks_flat: str = ""
    #: False if nothing says that this is a scan at all, so that its angles are not guessed.
    is_scan: bool = True
    geometry: Optics = field(default_factory=Optics)
    #: For a fan or cone, if `geometry` has the pixel's size at the sample and not on the detector.
    unmagnified: Optics | None = None
    #: The detector's row that is level with a cone's source, if that is not the middle one.
    source_row: float | None = None
    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
