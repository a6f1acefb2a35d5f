"""What the sensors' positions say: that a survey is a section, or that its rays must bend."""

from dataclasses import replace
from typing import Any

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.rays import Rays
from tomo.geometry.section import Section, is_oblique, nearest_section, own_axes, projected
from tomo.geometry.sensors import on_the_surface, sensors_of
from tomo.records.picks import Picks
from tomo.records.result import Result
from tomo.workflows.summary import Summary

_NEAR = 0.1  # the sensors' distance from a plane, over their spread along it
_ASKEW, _ACROSS = 0.2, 0.4  # the RMS sine of the rays' angles to it
_ROUNDING = 1e-8  # of the survey's size
_DIVING = 1.1  # the apparent velocity of long rays over that of short ones


class Layout:
    """Of picks as they are inverted: with `as_section`, in their plane if they have one."""

    def __init__(self, picks: Picks, down: str, *, as_section: bool, rays: str) -> None:
        if rays == "bent" and _lacks_heights(picks):
            picks, down = _on_level_ground(picks), "z"
        self.surveyed, self.down, self.topography = picks, down, picks.surface
        self.sensors, self.ends = sensors_of(picks.rays)
        #: Whether the rays are the great circles of surface waves, which neither dive nor turn.
        self.is_map = isinstance(picks.rays, GreatCircles)
        if self.is_map and as_section:
            raise InputError("--section does not apply to longitudes and latitudes")
        nearest = None
        if not self.is_map:
            nearest = nearest_section(picks.rays, self.sensors, picks.axes, picks.vertical)
        self.section = nearest if as_section else None
        self.rays, self.axes = picks.rays, tuple(picks.axes)
        #: Each ray's length over that of its projection. The ground is the same across a section.
        self.stretch: Array | None = None
        #: Why no model on this layout may fit the picks. Each has had its warning.
        self.faults: list[str] = []
        if self.section:
            self._project(self.section)
        self.is_on_the_surface = self._is_on_the_surface(down)
        obstacle = self._obstacle_to_bending()
        if rays == "bent" and obstacle:
            raise InputError(f"--rays bent needs {obstacle}")
        #: Whether they can, and the user has left the choice open.
        self.may_bend = rays == "auto" and not obstacle
        self.is_bent = rays == "bent" or (self.may_bend and self.is_on_the_surface)
        if self.is_on_the_surface and not self.is_bent:
            self.faults.append("straight rays cannot follow the waves along the surface")
            remedy = "tomo invert --rays bent images it"
            if obstacle and not _lacks_heights(picks):
                remedy = f"bent rays need {obstacle}"
            warn(
                "the sensors all stand on the surface, so straight rays cannot image this survey: "
                "its waves dive and turn. The model holds only apparent velocities; " + remedy
            )
        if self.is_bent and nearest and not is_oblique(nearest) and self._offset(nearest) == "in":
            return  # one layer of cells is as good as a section
        if nearest and not as_section and self._is_near(nearest):
            if is_oblique(nearest) and not self.faults:
                self.faults.append("the cells do not follow the sensors' plane, so give --section")
            warn(
                f"{self._flatness(nearest)}; --section inverts them in {len(nearest.directions)}-D"
            )

    def _project(self, section: Section) -> None:
        self.rays, self.axes = projected(section), own_axes(section)
        if _askew(section, self.rays) > _ACROSS or not self.rays.lengths.all():
            raise InputError(
                f"--section needs sensors near one vertical plane, but they lie "
                f"{self._offset(section)} the best one, and rays run across it; "
                "leave it out, or give the picks of one plane"
            )
        if not self._is_near(section):
            warn(
                f"the sensors lie {self._offset(section)} the section, so it "
                "holds only for ground that changes little across it; without --section it is 3-D"
            )
        if self.topography is not None:
            self.topography = (self.topography - section.origin) @ section.directions.T
        stretch = section.rays.lengths / self.rays.lengths
        self.stretch = stretch if abs(stretch - 1).max() > 1e-9 else None

    def _obstacle_to_bending(self) -> str:
        picks = self.surveyed
        if not picks.are_times or picks.are_changes:
            return "travel times, and neither their changes nor intensities"
        if self.is_map or self.rays.ndim == 1:
            return "two or three coordinates that are lengths"
        return "the vertical coordinate to be the last" * (picks.vertical in self.axes[:-1])

    def _is_near(self, section: Section) -> bool:
        width = np.ptp(self.sensors @ section.directions[0])
        if (off := section.off_plane) > _NEAR * width:
            return False
        return not off or _askew(section, projected(section)) <= _ASKEW

    def _is_on_the_surface(self, down: str) -> bool:
        picks, sensors = self.surveyed, self.sensors
        if not picks.are_times or picks.rays.ndim == 1 or self.is_map:
            return _lacks_heights(picks) and _dive(picks)
        up = picks.axes.index(picks.vertical) if picks.vertical else -1
        places, heights = np.delete(sensors, up, axis=1), sensors[:, up] * (-1 if down else 1)
        if not on_the_surface(places, heights, self.ends):
            return False
        *across, along = np.linalg.eigvalsh(np.atleast_2d(np.cov(places.T)))
        # Sensors that spread over a level area may as well ring a pillar. Their times tell.
        return sum(across) < _NEAR**2 * along or _dive(picks)

    def _offset(self, section: Section) -> str:
        """In words, to go before "it" or the name of a plane."""
        if (off := section.off_plane) < _ROUNDING * np.ptp(self.sensors, axis=0).max():
            return "in"
        return f"up to {off:.3g} {self.surveyed.length_unit}".rstrip() + " off"

    def _flatness(self, section: Section) -> str:
        if is_oblique(section) or self._offset(section) != "in":
            return f"the sensors lie {self._offset(section)} one vertical plane"
        lost = (axis for axis in section.axes if axis not in own_axes(section))
        return f"the sensors all have the same {' and '.join(lost)}"

    def in_section(self, values: Any) -> Any:
        """Times or their errors, as they would be along the projected rays."""
        if values is None or self.stretch is None:
            return values
        if np.size(values) not in (1, len(self.stretch)):
            raise InputError(
                f"sigma must have 1 or {len(self.stretch):,} values, but has {np.size(values):,}"
            )
        return np.ravel(values) / self.stretch

    def as_surveyed(self, result: Result) -> Result:
        """With the picks' own lines and times. Their residuals over sigma stay as they are."""
        result = replace(result, lines=self.surveyed.lines if self.surveyed.files else None)
        if (stretch := self.stretch) is None or "slopes" in result.terms:  # fitted so already
            return result
        given = {name: getattr(result, name) for name in ("data", "residuals", "sigma")}
        result = replace(result, **{k: v * stretch for k, v in given.items() if v is not None})
        result.terms["slopes"] = stretch
        return result

    def describe(self, summary: Summary) -> None:
        if not (section := self.section):
            return
        facts = {"origin": section.origin.tolist(), "off_plane": section.off_plane}
        kept = zip(section.axes, section.origin, section.directions.T, strict=True)
        line = "at " + ", ".join(f"{axis} = {x:.10g}" for axis, x, run in kept if not run.any())
        if is_oblique(section):
            is_level = section.directions[1] == 0
            east, north = section.directions[0][is_level]
            facts["azimuth"] = azimuth = float(np.degrees(np.arctan2(east, north)) % 360)
            start = ", ".join(f"{x:.10g}" for x in section.origin[is_level])
            line = f"from ({start}) at an azimuth of {azimuth:.1f}°"
        summary.add("section", f"{line}; the sensors lie {self._offset(section)} it", section=facts)


def _lacks_heights(picks: Picks) -> bool:
    return picks.axes in ("x", "y") and picks.are_times and not picks.are_changes


def _on_level_ground(picks: Picks) -> Picks:
    ends = (np.pad(end, ((0, 0), (0, 1))) for end in (picks.rays.sources, picks.rays.receivers))
    return replace(picks, rays=Rays(*ends), axes=f"{picks.axes}z", down="z", vertical="z")


def _askew(section: Section, flat: Rays) -> float:
    return float(np.mean(1 - np.minimum(flat.lengths / section.rays.lengths, 1) ** 2) ** 0.5)


def _dive(picks: Picks) -> bool:
    """Whether the waves get faster with distance, by more than a late trigger would explain."""
    used = ~np.ma.getmaskarray(picks.values)
    order = np.argsort(lengths := picks.rays.lengths[used])
    if picks.are_changes or len(order) < 12:
        return False
    pairs = np.column_stack([lengths, np.ma.compressed(picks.values)])[order]
    dx, dt = np.diff([part.mean(axis=0) for part in np.array_split(pairs, 3)], axis=0).T
    return bool(dx[1] * dt[0] > _DIVING * dx[0] * dt[1])
