"""Nikon's (X-Tek's) cone-beam scans: NAME.xtekct, and the frames NAME_0001.tif and on.

Nikon has not published the format. Its signs are those of the Core Imaging Library's reader, and
where the frames can tell, they are checked against those.
"""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, reading, warn
from tomo.io.reading import text_lines
from tomo.io.scans import file_names
from tomo.io.scans.angles import as_number
from tomo.io.scans.opposite_rays import best_signs
from tomo.io.tables.fields import is_number
from tomo.records.frames import AXES, Frames, Optics, Recording
from tomo.records.units import unit_named

ENDING = ".xtekct"
#: Settings that Nikon's own reconstruction would apply, and the values at which they do nothing.
_UNUSED = {"ObjectRoll": 0, "ObjectTilt": 0, "Scattering": 0, "CoefX1": 1}
_UNUSED |= dict.fromkeys(("CoefX0", "CoefX2", "CoefX3", "CoefX4"), 0)
#: A projection's number and its angle, which has a decimal comma only if no comma parts the two.
_LISTED = re.compile(r"(\d+)(?:\s*:?\s*,\s*([^\s,;]+)|[\s:;]+([^\s;]+))")
_EMPTY_CELL = re.compile(r"\d+ *([\t;]) *\1")


class _Parameters:
    """The section [XTekCT]. Names are in any letter case."""

    def __init__(self, path: Path) -> None:
        self._values: dict[str, set[str]] = {}
        section = ""
        with reading(path), text_lines(path) as lines:
            for line in map(str.strip, lines):
                name, is_setting, value = line.partition("=")
                if heading := re.fullmatch(r"\[(.*)\]", line):
                    section = heading[1].strip().lower()
                elif is_setting and section == "xtekct" and value.strip():
                    self._values.setdefault(name.strip().lower(), set()).add(value.strip(' \t"'))
        if not self._values:
            raise InputError(f"{path.name} has no settings under [XTekCT]")

    def text(self, name: str, default: str = "") -> str:
        first, *others = sorted(self._values.get(name.lower(), [default]))
        if others:
            raise InputError(f"{name} is set twice, to {first} and to {others[0]}")
        return first

    def number(self, name: str, default: float | None = None) -> float:
        if not (text := re.split(r"\s+[#;]", self.text(name))[0]):
            if default is None:
                raise InputError(f"{name} is missing under [XTekCT]")
            return default
        if not is_number(text) or not math.isfinite(value := as_number(text)):
            raise InputError(f"{name} must be a number, but is {text[:40]!r}")
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) <= 0:
            raise InputError(f"{name} must be positive, but is {value:g}")
        return value


def settings_file(path: Path) -> Path | None:
    """The .xtekct that `path` is, or that it holds as a folder."""
    if not path.is_dir():
        return path if path.suffix.lower() == ENDING else None
    inside = filter(file_names.is_shown, sorted(path.iterdir()))
    found = [one for one in inside if one.suffix.lower() == ENDING]
    if found[1:]:
        raise InputError(f"it holds {len(found)} {ENDING} files; name one, such as {found[0]}")
    return found[0] if found else None


def read_nikon(path: Path, given: Collection[str]) -> Recording:
    from tomo.io.scans.pages import Pages  # tifffile is slow to import

    own = _Parameters(path)
    name = own.text("Name", path.stem)
    numbered = _frame_files(path, own, name)
    frames = Frames(Pages(list(numbered.values())), path, "the frames", AXES)
    if frames.shape[0] != len(numbered):
        raise InputError(
            f"each file must hold one frame, but {len(numbered)} hold {frames.shape[0]}"
        )
    found = Recording(frames, files=[path, *numbered.values()], dark=0.0)
    found.flat = None if "flat" in given else own.positive("WhiteLevel")
    found.geometry = _optics(own, frames.shape, given)
    rows, pitch = frames.shape[1], own.positive("DetectorPixelSizeX", 1.0)
    level = (rows - 1) / 2 + own.number("DetectorOffsetY", 0) / pitch
    if not 0 <= level <= rows - 1:
        raise InputError("DetectorOffsetY puts the source above or below the whole detector")
    if abs(level - (rows - 1) / 2) > 0.25:
        found.source_row = level
    _warn_of_unused(own, pitch)
    if "angles" in given:
        return found
    # The stage turns the other way than our angles do.
    found.radians = -np.deg2rad(_degrees(path, own, name, np.array(list(numbered)), found.files))
    if not {"pitch", "source_detector"} & set(given):
        _check_signs(found, round(level))
    return found


def _frame_files(path: Path, own: _Parameters, name: str) -> dict[int, Path]:
    """By the number of the projection, counted from 0."""
    inner = own.text("InputFolderName").replace("\\", "/").rstrip("/").rpartition("/")[2]
    folder = path.parent / inner if (path.parent / inner).is_dir() else path.parent
    prefix = name + own.text("InputSeparator", "_")
    pattern, numbered = re.compile(rf"{re.escape(prefix)}(\d+)", re.IGNORECASE), dict[int, Path]()
    for file in file_names.tiff_files(folder):
        if (match := pattern.fullmatch(file.stem)) and (
            first := numbered.setdefault(int(match[1]), file)
        ) != file:
            raise InputError(f"{first.name} and {file.name} have the same number; remove one")
    if len(numbered) < 2:
        raise InputError(
            f"its frames {prefix}0001.tif and on are not in {folder}; Name must be the start of "
            "their names"
        )
    start, planned = int(0 not in numbered), round(own.positive("Projections", len(numbered)))
    if max(numbered) - start > planned:  # one more may close the turn
        raise InputError(f"Projections is {planned}, but there is a {numbered[max(numbered)].name}")
    if lost := planned - sum(number - start < planned for number in numbered):
        warn(f"{lost:,} of the {planned:,} frames of {path.name} are missing, and are left out")
    return {number - start: numbered[number] for number in sorted(numbered)}


def _optics(own: _Parameters, shape: tuple[int, int, int], given: Collection[str]) -> Optics:
    def length(name: str, keyword: str) -> float:
        return own.positive(name, 1.0 if keyword in given else None)

    _, rows, bins = shape
    stated = own.number("DetectorPixelsY", rows), own.number("DetectorPixelsX", bins)
    if stated != (rows, bins) and "pitch" not in given:
        raise InputError(
            f"the detector has {stated[0]:g} rows of {stated[1]:g} pixels, but the frames have "
            f"{rows} of {bins}; if they were binned or cropped about the middle, give --pitch"
        )
    pitch, near = length("DetectorPixelSizeX", "pitch"), length("SrcToObject", "source_origin")
    far, unit = length("SrcToDetector", "source_detector"), own.text("Units", "mm")
    axis = (own.number("CentreOfRotationTop", 0) + own.number("CentreOfRotationBottom", 0)) / 2
    axis = own.number("ObjectOffsetX", 0) * far / near or axis
    offset = (axis - own.number("DetectorOffsetX", 0)) / pitch
    if abs(offset) > bins / 2 and "pitch" not in given:
        raise InputError(
            f"its offsets put the axis {abs(offset):.0f} bins from the middle of {bins}"
        )
    return Optics(
        pitch=pitch,
        unit=unit_named(unit) or unit,
        source_origin=near,
        source_detector=far,
        # Offsets of 0 mean that the axis was never measured.
        center=(bins - 1) / 2 + offset if offset and "pitch" not in given else None,
        cell=max(own.number("VoxelSizeX", 0), 0) or None,
    )


def _warn_of_unused(own: _Parameters, pitch: float) -> None:
    unused = [name for name, idle in _UNUSED.items() if own.number(name, idle) != idle]
    if abs(own.number("CentreOfRotationTop", 0) - own.number("CentreOfRotationBottom", 0)) > pitch:
        unused.append("the lean from CentreOfRotationTop to CentreOfRotationBottom")
    if not math.isclose(own.number("DetectorPixelSizeY", pitch), pitch, rel_tol=1e-4):
        unused.append("a DetectorPixelSizeY other than DetectorPixelSizeX")
    if unused:
        warn(
            f"these settings are not applied: {', '.join(unused)}; if they matter, correct the "
            "frames and give them to tomo.Scan"
        )


def _degrees(path: Path, own: _Parameters, name: str, views: Array, files: list[Path]) -> Array:
    """As the stage counts them. A list that is used is added to `files`."""
    names = f"{name}_ctdata.txt", "_ctdata.txt", f"{name}.ang", f"{path.stem}.ang"
    beside = {one.name.lower(): one for one in path.parent.iterdir()}
    first = own.number("InitialAngle", 0)
    if not (file := next((beside[one] for one in map(str.lower, names) if one in beside), None)):
        if not (step := own.number("AngularStep")):
            raise InputError("AngularStep is 0, and no _ctdata.txt or .ang lists the angles")
        return first + step * views
    files.append(file)
    with reading(file):
        listed = _listed(file)
        start = int(0 not in listed)
        if lost := [view + start for view in views if view + start not in listed]:
            raise InputError(f"it has no angle for projection {lost[0]}; give --angles")
    degrees = np.unwrap([listed[view + start] for view in views], period=360)
    # An .ang may count the other way, and a list may start at 0 wherever the stage did.
    if np.median(np.diff(degrees)) * own.number("AngularStep", 0) < 0:
        degrees = -degrees
    return degrees + first * (listed.get(start) == 0)


def _listed(path: Path) -> dict[int, float]:
    """Lines of a projection's number and its angle. They follow the last heading."""
    listed: dict[int, float] = {}
    with text_lines(path) as text:
        lines = [(n, line.replace('"', "").strip(" \t\n\x1a;")) for n, line in enumerate(text, 1)]
    headings = [n for n, line in lines if re.search(r"angle", line, re.IGNORECASE)]
    rows = {n: line for n, line in lines[max(headings, default=0) :] if line[:1].isdigit()}
    gaps = [number for number, line in rows.items() if _EMPTY_CELL.match(line)]
    if 0 < len(gaps) < len(rows):  # the next column would be taken for the angle
        raise InputError(f"line {gaps[0]} has an empty cell in place of its angle")
    for number, line in rows.items():
        if not (match := _LISTED.match(line)) or not is_number(angle := match[2] or match[3]):
            raise InputError(f"line {number} must be a number and an angle, but is {line[:40]!r}")
        if listed.setdefault(int(match[1]), as_number(angle)) != as_number(angle):
            raise InputError(f"line {number} gives projection {match[1]} a second angle")
    return listed


def _check_signs(found: Recording, row: int) -> None:
    optics, frames, radians = found.geometry, found.frames, found.radians
    assert radians is not None
    assert optics.source_detector is not None
    counts = np.nan_to_num(frames.read(np.array([row]))[:, 0].astype(float), posinf=0)
    sinogram = -np.log(counts.clip(1e-4 * counts.max() if counts.max() > 0 else 1))
    turn, center = best_signs(
        sinogram, radians, optics.center, optics.source_detector / optics.pitch
    )
    if turn < 0:
        found.radians = -radians
        warn(
            "the frames fit only if the stage turned the other way than Nikon's do, so that is "
            "assumed; if the frames were flipped instead, the volume is a mirror image"
        )
    if center != optics.center:
        found.geometry = replace(optics, center=center)
        warn(
            f"the offsets put the axis at bin {optics.center:.2f}, but the frames fit the opposite "
            f"sign, so bin {center:.2f} is used; --center sets another"
        )
