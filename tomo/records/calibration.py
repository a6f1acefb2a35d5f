"""What turns frames into a scan: their angles, flat and dark, rows and distances, checked."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.geometry.angles import SAME_ANGLE, warn_if_degrees
from tomo.records import unwritten
from tomo.records.frames import AXES, Frames, Optics, Recording, images

_STEADIER = 5  # times, for the sums along one axis of a sinogram to tell it from the other


def frames_and_angles(
    found: Recording, degrees: Any, radians: Any, axes: str | Sequence[str] | None
) -> tuple[Frames, Array]:
    """The frames in their order of axes, and an angle for each in radians."""
    if degrees is not None and radians is not None:
        raise InputError("give the angles as either degrees= or radians=, and not both")
    given, turn = radians if degrees is None else degrees, found.radians
    refuse_file("the angles", given)
    if given is not None and not isinstance(given, slice):
        listed = _checks.finite_array("the angles", given).reshape(-1)
        turn = listed * (1 if degrees is None else np.pi / 180)
    frames = _in_order(found, turn, axes)
    frames.require_possible()
    count = frames.shape[0]
    if isinstance(given, slice):
        ends = _checks.finite_array("the angles", [given.start or 0, given.stop])
        even = np.linspace(ends[0], ends[1], count, endpoint=False)
        turn = even if degrees is None else np.deg2rad(even)
    if turn is None:
        if frames.path is None:
            raise InputError("give the angles as degrees= or radians=")
        if not found.is_scan:
            raise InputError(f"{frames.name} has no angles; if it is a scan, give --angles")
        warn(f"no angles are listed, so the {count} views are spread over 180°; see --angles")
        turn = np.arange(count) * np.pi / count
    kept = unwritten.written_views(frames)
    if len(turn) != len(kept) or len(kept) == count:  # a list may end where the scan broke off
        turn = _for_frames(turn, frames, found.angle_list if given is None else "")[kept]
    if lost := np.count_nonzero(np.ma.getmaskarray(turn)):
        some = "views are" if lost > 1 else "view is"
        remedy = f"see {frames.option('angles')}"
        warn(f"{lost:,} {some} left out, as no angle was ever written there; {remedy}")
        kept, turn = kept[~np.ma.getmaskarray(turn)], np.ma.compressed(turn)
    turn = _checks.finite_array("the angles", np.ma.getdata(turn))
    if len(kept) < count:
        frames = frames.only(frames.views[kept])
    if len(turn) > 2 and (span := np.rad2deg(np.ptp(turn))) < 7:
        remedy = "set their units or --radians" if frames.path else "give them as radians="
        warn(f"the angles span only {span:.3g}°; if they are radians, {remedy}")
    if radians is not None:
        warn_if_degrees(turn, "give them as degrees=" + " or --angles" * bool(frames.path))
    return frames, turn


def refuse_file(name: str, given: Any) -> None:
    if isinstance(given, str | os.PathLike):
        raise InputError(f"{name} must be numbers, but got {given!r}; tomo.read_scan takes files")


def _in_order(found: Recording, turn: Array | None, axes: str | Sequence[str] | None) -> Frames:
    """Unless the order is known, the angles' axis is the first that is as long as their list."""
    frames, shape = found.frames, tuple(found.frames.array.shape)
    if axes is not None:
        words = axes.split(",") if isinstance(axes, str) else axes
        order = tuple(str(word).strip().lower() for word in words)
        if sorted(order) != sorted(frames.axes):
            raise InputError(f"axes must be {','.join(frames.axes)} in some order, but is {axes!r}")
        keyed, count = (shape[one.index("angle")] for one in (frames.axes, order))
        if frames.chosen is not None and count != keyed:
            raise InputError(
                f"image_key counts {keyed} frames, but axes={axes!r} makes {count} of {shape}"
            )
        return replace(frames, axes=order)
    if found.ordered or turn is None or len(turn) not in shape:
        return frames
    others, place = list(frames.axes[1:]), shape.index(len(turn))
    others.insert(place, "angle")
    is_open = place == 2 or (place == 1 and shape[2:] == (len(turn),))
    if (is_open and 1 not in shape) or (shape == (len(turn),) * 2 and _looks_transposed(frames)):
        warn(
            f"{frames.name} of shape {shape} is taken as {','.join(others)}, but its axes may be "
            f"in another order; give {frames.option('axes')}"
        )
    return replace(frames, axes=tuple(others))


def _looks_transposed(sinogram: Frames) -> bool:
    """Every view sees the same object, so its sum over the bins hardly changes."""
    values = np.ma.masked_invalid(sinogram.read(np.arange(1))[:, 0].astype(float)).filled(0)
    with np.errstate(all="ignore"):
        return bool(values.sum(axis=1).std() > _STEADIER * values.sum(axis=0).std())


def _for_frames(radians: Array, frames: Frames, source: str) -> Array:
    """A list may repeat its first and last angles for the flats and darks taken there."""
    count = frames.shape[0]
    if len(radians) > count > 1:
        moving = np.flatnonzero(abs(np.diff(radians)) > SAME_ANGLE)
        if len(moving) and moving[-1] - moving[0] + 2 == count:
            first = int(moving[0])
            warn(
                f"{len(radians)} angles are listed for {count} projections; numbers {first + 1} to "
                f"{first + count} are used, as the others repeat the first and the last"
            )
            return radians[first : first + count]
    if len(radians) != count:
        hint = f"; {source} must hold {count} angles" * bool(source)
        hint += f"; see {frames.option('axes')}" * (len(radians) in frames.shape)
        raise InputError(
            f"there are {count} projections, but {len(radians)} angles are listed{hint}"
        )
    return radians


def mean_level(role: str, given: Any, frames: Frames) -> Array | None:
    """The mean flat or dark, as (row, bin), from `Frames`, an array or one level."""
    own, shape = given, frames.shape[1:]
    refuse_file(role, given)
    if given is None:
        return None
    if not isinstance(given, Frames):
        array = _checks.real_array(role, given)
        if not array.ndim:
            return np.broadcast_to(_checks.number(role, given), shape)
        own = images(array, None, role)
    if own.array is frames.array:  # as in NeXus
        return unwritten.mean_of_written(role, replace(own, axes=frames.axes))
    usual = own.axes
    if shape[0] == 1 and usual == AXES[1:]:  # of a sinogram, in which each line is a frame
        usual = "angle", "bin"
    alike = tuple(axis for axis in frames.axes if axis in usual)
    orders = [usual] if own.is_labelled or len(alike) != len(usual) else [usual, alike]
    # What lies in a file was more likely saved as the projections were.
    tried = (replace(own, axes=one) for one in dict.fromkeys(orders[:: -1 if own.path else 1]))
    if not (fitting := [one for one in tried if one.shape[1:] == shape]):
        raise InputError(
            f"{own.name} must hold frames of shape {shape}, but has shape {own.array.shape}"
        )
    if fitting[1:] and not np.allclose(fitting[0].mean(), fitting[1].mean(), equal_nan=True):
        first, second = (",".join(one.axes) for one in fitting)
        warn(
            f"the axes of the {role} are taken as {first}; if they are {second}, give "
            f"{frames.option(role)} a transposed copy"
        )
    return unwritten.mean_of_written(role, fitting[0])


def row_members(shape: tuple[int, int, int], rows: int | slice | None, binning: int) -> Array:
    _, count, bins = shape
    if binning > bins:
        raise InputError(f"binning must be at most the {bins} bins, but is {binning}")
    if rows is not None and not isinstance(rows, slice):
        rows = slice(first := _checks.integer("rows", rows, least=0), first + 1)
    rows = rows or slice(None)
    first, end = (_checks.integer("rows", n or 0, -np.inf) for n in (rows.start, rows.stop))
    _checks.integer("the step of rows", 1 if rows.step is None else rows.step)
    chosen = np.arange(count)[rows]
    if not len(chosen) or max(first + 1, end, -first) > count:
        raise InputError(f"rows must be among the detector's, which are 0 to {count - 1}")
    depth = min(binning, len(chosen))
    return chosen[: len(chosen) // depth * depth].reshape(-1, depth)


def binned_optics(
    own: Optics, binning: int, pitch: Any, source_origin: Any, source_detector: Any
) -> Optics:
    """What is given overrides the file's own."""
    named = {"pitch": pitch, "source_origin": source_origin, "source_detector": source_detector}
    given = {k: _checks.number(k, v, "positive") for k, v in named.items() if v is not None}
    optics = replace(own, **given, cell=None if given else own.cell)  # type: ignore[arg-type]
    if (optics.source_origin is None) != (optics.source_detector is None):
        raise InputError("a fan or cone needs both source_origin and source_detector")
    return replace(
        optics,
        unit="" if pitch is not None and own.source_origin is None else own.unit,
        pitch=optics.pitch * binning,
        center=None if own.center is None else (own.center + 0.5) / binning - 0.5,
    )


def rows_about(level: float, count: int, binning: int) -> slice:
    """As many as can be centred on the row that is level with the source."""
    first, end = max(round(2 * level) + 1 - count, 0), min(round(2 * level) + 1, count)
    spare = (end - first) % binning // 2 if end - first > binning else 0
    warn(
        f"the detector's offset puts the source level with row {level:.1f}, so only the rows "
        f"{first}:{end} about it are used; --rows picks among them without this warning"
    )
    return slice(first + spare, end)


def require_centred(rows: Array, count: int, binning: int, level: float | None) -> None:
    """About the row at `level`, or else about the middle of the detector's `count`."""
    place = "the detector's middle" if level is None else f"row {level:.1f}"
    middle = (count - 1) / 2 if level is None else round(2 * level) / 2
    if abs(rows.mean() - middle) > 0.5 * binning or np.any(np.diff(rows) != binning):
        raise InputError(
            f"the source is level with {place}, so the rows of a cone beam must be next to each "
            "other and centred on it"
        )
