"""Travel times, or intensities, along listed rays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError, collecting_warnings, warn
from tomo.geometry.great_circles import EARTH_RADIUS, LON_LAT, GreatCircles
from tomo.geometry.ground import as_surface
from tomo.geometry.rays import Rays
from tomo.geometry.sphere import great_circles
from tomo.records.speeds import report_speeds
from tomo.records.units import LENGTHS, TIMES, unit_named

USUAL_AXES = {1: "z", 2: "xz", 3: "xyz"}
SENSES = None, "up", "down"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Picks:
    """Travel times along rays, ready for `invert`. `read_picks` makes them from a file.

    Rays of no length and times of 0, which often mark a missing pick, are left out with a warning.

    Parameters
    ----------
    rays : Rays
        A source and a receiver for each pick.
    times : array_like
        One for each ray, and positive. Those that a masked array masks are not fitted.
    sigma : float or array_like, optional
        The times' standard deviation: one value, or one for each.
    axes : str or ("lon", "lat"), optional
        A letter for each coordinate. By default "z", "xz" or "xyz". With ``("lon", "lat")`` the
        coordinates are degrees on the Earth, the rays are great circles, and lengths are in km.
    down : str, optional
        The letter of the coordinate that is a depth, or "" if there is none. Pictures draw it
        downwards. By default "z", unless no sensor has a z above 0.
    length_unit : {"", "m", "km", "cm", "mm", "µm", "ft"}
        Of the coordinates. Units label the results; nothing is converted.
    time_unit : {"", "s", "ms", "µs", "ns", "ps"}
        Of the times. Either unit may be spelled as in a header, such as "us" or "metres".
    values, are_times : optional
        For intensities: −log(I/I₀) as `values`, in place of `times`, with ``are_times=False``.
    lines, skipped, files, warnings : optional
        What a reader knows of the picks' origin; see below.
    vertical : str, optional
        The letter of the coordinate that is a depth or a height, or "" on a map. By default that of
        `down`, or else "z" if there is one.
    are_changes : bool
        The times are changes between two visits, like a file's column ``dt``. They may be 0 or
        negative, and `invert` gives the change of slowness.
    surface : array_like, shape (n, ndim), optional
        Points on the ground, in the sensors' coordinates. Bent rays stay below it. By default it
        goes through the sensors, if they stand on the ground.

    Attributes
    ----------
    values : ndarray
        The times, or −log(I/I₀) with unusable counts masked.
    lines : ndarray
        For each pick, its line in the file, or else its index in the given arrays.
    skipped : dict
        How many were left out, by reason.
    files : tuple of Path
        Those that were read.
    warnings : tuple of str
        Those given so far. `invert` adds them to its result.

    Examples
    --------
    >>> import tomo
    >>> rays = tomo.Rays([[0, 1], [0, 2]], [[10, 1], [10, 4]])
    >>> tomo.Picks(rays, [5.0, 5.2], sigma=0.1, length_unit="m", time_unit="ms")
    <Picks: 2 travel times in ms, with sigma, on axes x, z>
    """

    rays: Rays
    axes: Sequence[str]
    values: Array
    sigma: Array | None
    are_times: bool
    down: str
    length_unit: str
    time_unit: str
    lines: Array
    skipped: dict[str, int]
    files: tuple[Path, ...]
    warnings: tuple[str, ...]
    vertical: str
    are_changes: bool
    surface: Array | None

    def __init__(
        self,
        rays: Rays,
        times: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        *,
        axes: Sequence[str] | None = None,
        down: str | None = None,
        length_unit: str = "",
        time_unit: str = "",
        values: ArrayLike | None = None,
        are_times: bool = True,
        lines: ArrayLike | None = None,
        skipped: Mapping[str, int] | None = None,
        files: Sequence[Path] = (),
        warnings: Sequence[str] = (),
        vertical: str | None = None,
        are_changes: bool = False,
        surface: ArrayLike | None = None,
    ) -> None:
        if not isinstance(rays, Rays):
            raise InputError(f"rays must be a tomo.Rays, but got {type(rays).__name__}")
        if (times is None) == (values is None):
            raise InputError("give either times, or values for data that are not times")
        if are_changes and not are_times:
            raise InputError("are_changes is for times, so are_times must be True")
        are_positive = are_times and not are_changes
        name, count = "values" if times is None else "times", len(rays)
        given = _one_each(name, values if times is None else times, count, scalar=False)
        used, plain = ~np.ma.getmaskarray(given), np.ma.getdata(given)
        _checks.require(name, plain, np.isfinite(plain) | ~used, "finite or masked")
        numbers = np.arange(count) if lines is None else _checks.real_array("lines", lines)
        numbers = _checks.flatten("lines", numbers, (count,))
        axes = _axes(
            LON_LAT if axes is None and isinstance(rays, GreatCircles) else axes, rays.ndim
        )
        length_unit = _unit("length_unit", length_unit, LENGTHS)
        if isinstance(rays, GreatCircles) and axes != LON_LAT:
            raise InputError(f"these rays are on a sphere, so axes must be {LON_LAT}")
        if axes == LON_LAT:
            rays, length_unit = _on_a_sphere(rays, length_unit)
        keep, left_out = usable_rows(rays.lengths > 0, given if are_positive else 1)
        if are_positive:
            _checks.require(name, plain, (plain > 0) | ~(used & keep), "positive")
        errors = None
        if sigma is not None:
            errors = np.ma.filled(_one_each("sigma", sigma, count, scalar=True), np.nan)
            valid = (errors > 0) & (errors < np.inf)
            _checks.require("sigma", errors, valid | ~(used & keep), "positive and finite")
        time_unit = _unit("time_unit", time_unit, TIMES)
        if down is None:
            down = usual_down(rays, axes) if vertical in (None, "z") else ""
        _checks.one_of("down", down, ("", *axes))
        _checks.one_of("vertical", vertical, (None, "", *axes))

        with collecting_warnings() as heard:
            if left_out:
                warn(f"picks are left out: {in_words(left_out)}; picks.lines numbers the others")
                rays, given, numbers, used = rays[keep], given[keep], numbers[keep], used[keep]
                errors = None if errors is None else errors[keep]
            if are_positive and used.any():
                where = "on line" if files else "at index"
                speeds = rays.lengths[used], np.ma.compressed(given), numbers[used]
                report_speeds(*speeds, where, length_unit, time_unit)
        earlier = dict(skipped or {})
        vars(self).update(
            rays=rays,
            axes=axes,
            values=given,
            sigma=errors,
            are_times=bool(are_times),
            down=down,
            length_unit=length_unit,
            time_unit=time_unit,
            lines=numbers,
            skipped=earlier | {why: n + earlier.get(why, 0) for why, n in left_out.items()},
            files=tuple(files),
            warnings=tuple(dict.fromkeys([*warnings, *heard])),
            vertical=down or ("z" * ("z" in axes) if vertical is None else vertical),
            are_changes=bool(are_changes),
            surface=None if surface is None else as_surface(surface, rays.ndim),
        )

    @property
    def times(self) -> Array | None:
        """The values, if they are travel times or their changes."""
        return self.values if self.are_times else None

    def __repr__(self) -> str:
        errors = "without" if self.sigma is None else "with"
        return f"<Picks: {described(self)}, {errors} sigma, on axes {', '.join(self.axes)}>"


def _one_each(name: str, value: Any, count: int, *, scalar: bool) -> Array:
    """A float64 copy, which keeps a mask."""
    array = _checks.real_array(name, np.ma.getdata(value) if np.ma.isMA(value) else value)
    flat = np.broadcast_to(_checks.flatten(name, array, (count,), scalar=scalar), count)
    own = flat.astype(float)
    return np.ma.MaskedArray(own, np.ma.getmaskarray(value).copy()) if np.ma.isMA(value) else own


def _unit(name: str, given: str, known: Mapping[str, float]) -> str:
    if isinstance(given, str) and (usual := unit_named(given)) in known:
        return usual
    _checks.one_of(name, given, ("", *known))
    return given


def _on_a_sphere(rays: Rays, unit: str) -> tuple[Rays, str]:
    """The Earth, unless the rays have come from another sphere."""
    if isinstance(rays, GreatCircles) and rays.radius != EARTH_RADIUS:
        return rays, unit
    unit = unit or "km"
    return great_circles(rays, EARTH_RADIUS * LENGTHS["km"] / LENGTHS[unit]), unit


def _axes(given: Sequence[str] | None, ndim: int) -> Sequence[str]:
    if isinstance(given, tuple | list) and tuple(given) == LON_LAT:
        return LON_LAT
    axes = USUAL_AXES[ndim] if given is None else given
    if not (isinstance(axes, str) and axes.isalpha() and len(axes) == len(set(axes)) == ndim):
        other = f"; for degrees, give {LON_LAT}" * (ndim == 2)
        raise InputError(f"axes must be {ndim} different letters, but is {given!r}{other}")
    return axes


def usual_down(rays: Rays, axes: Sequence[str]) -> str:
    """A z that is nowhere above 0 is a height."""
    if "z" not in axes:
        return ""
    return "z" * bool(np.max([rays.sources, rays.receivers], axis=(0, 1))[axes.index("z")] > 0)


def down_for(z: str, vertical: str, axes: Sequence[str]) -> str:
    """What `Picks.down` is, where the user has said which way z grows."""
    if not vertical:
        raise InputError(f"--z does not apply to picks that have only {' and '.join(axes)}")
    return vertical * (z == "down")


def usable_rows(
    has_length: Array, times: Array | int, valid: Array | int = 1
) -> tuple[Array, dict[str, int]]:
    """Which to keep, and how many are left out for each reason."""
    keep, skipped = np.ones(len(has_length), bool), {}
    for reason, rows in {
        "marked not valid": valid == 0,
        "of no length": ~has_length,
        "with a time of 0": np.ma.filled(times == 0, False),
    }.items():
        if count := int(np.count_nonzero(keep & rows)):
            skipped[reason], keep = count, keep & ~rows
    if not keep.any():
        raise InputError(f"no row is usable: {in_words(skipped)}")
    return keep, skipped


def in_words(skipped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())


def described(picks: Picks) -> str:
    one, many = ("travel time", "travel times") if picks.are_times else ("intensity", "intensities")
    if picks.are_changes:
        one, many = "change of time", "changes of time"
    kind = one if len(picks.rays) == 1 else many
    return f"{len(picks.rays):,} {kind}{f' in {picks.time_unit}' * bool(picks.time_unit)}"
