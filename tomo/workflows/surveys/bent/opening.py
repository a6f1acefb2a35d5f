"""From picks to their survey along bent rays, with the ground, the cells and the start chosen."""

from typing import Any

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.geometry.covering import covering_grid
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays
from tomo.nonlinear.bent.upright import Upright
from tomo.operators.data import Data
from tomo.records.result import Result
from tomo.workflows.options import Request
from tomo.workflows.summary import Summary
from tomo.workflows.surveys.bent.gradient import best_gradient
from tomo.workflows.surveys.bent.ground import grid_under, surface_of
from tomo.workflows.surveys.bent.survey import BentSurvey
from tomo.workflows.surveys.layout import Layout

_FEW = 0.02  # of the rays
_RELIEF = 0.02  # of the longest ray


class Ground:
    """Its own points have a depth for their last coordinate. The `grid` is in the survey's."""

    def __init__(self, layout: Layout, request: Request, extent: Array | None) -> None:
        picks, self._layout, self._request = layout.surveyed, layout, request
        if request.terms.anisotropy:
            raise InputError(
                "--anisotropy needs straight rays; leave it out, or give --rays straight"
            )
        has_depth, own = picks.vertical in layout.axes, layout.rays
        self._signs = signs = np.append(np.ones(own.ndim - 1), 1 if layout.down else -1)
        self._rays = rays = Rays(own.sources * signs, own.receivers * signs)
        self._surface = None
        if has_depth and (layout.is_on_the_surface or layout.topography is not None):
            known = layout.topography
            self._surface = surface_of(rays, None if known is None else known * signs)
        if layout.is_on_the_surface and layout.down and not request.table.z:
            _report_depths(rays)
        data = Data((len(rays),), layout.in_section(picks.values), None, None)
        self._gradient = best_gradient(
            rays,
            data,
            self._surface if layout.is_on_the_surface else None,
            has_delay=request.terms.delay,
            has_depth=has_depth,
        )
        if extent is None and has_depth:
            deepest = self._gradient.deepest(rays)
            self.grid = self._turned(grid_under(rays, self._surface, deepest, request.cells.cell))
        else:
            self.grid = covering_grid(own, request.cells.cell, extent)
            if extent is not None and self._surface is not None and request.cells.cell is None:
                usual = grid_under(rays, self._surface, self._gradient.deepest(rays), None)
                self.grid = covering_grid(own, float(np.diff(usual.edges[0])[0]), extent)

    def _turned(self, grid: Grid) -> Grid:
        *level, last = grid.edges
        return grid if self._layout.down else Grid.from_edges(*level, 0.0 - last[::-1])

    def survey(self, values: Array, sigma: Any, comm: Any) -> BentSurvey:
        is_down, signs = bool(self._layout.down), self._signs
        surface = None if self._surface is None else self._surface * signs
        forward = Upright(self.grid, self._layout.rays, surface, is_down=is_down, comm=comm)
        velocities = self._gradient.velocities(self._turned(self.grid), self._rays)
        start = 1 / velocities[..., :: int(signs[-1])].ravel()
        return BentSurvey(forward, start, values, sigma, self._request.stepping)


def _report_depths(rays: Rays) -> None:
    """Heights that are taken for depths turn a hill into a valley, which may fit as well."""
    z = rays.receivers[:, -1]
    if _RELIEF * rays.lengths.max() < np.ptp(z) < z.min():
        warn(
            f"the ground is taken to lie at depths of {z.min():.6g} to {z.max():.6g}; if these are "
            "heights, give --z up, and otherwise --z down"
        )


def describe_rays(summary: Summary, layout: Layout) -> None:
    line = "straight"
    summary.settings.pop("rays", None)  # straight rays match any checkpoint that names none
    if layout.is_bent:
        line, summary.settings["rays"] = "bent", "bent"
        if layout.topography is not None:
            line += ", below the file's topography"
        elif layout.is_on_the_surface:
            line += ", below a surface through the sensors"
    if layout.is_bent or layout.is_on_the_surface:
        summary.add("rays", line)
    summary.facts["rays"] = "bent" if layout.is_bent else "straight"


def report_depth(survey: BentSurvey, result: Result) -> None:
    """Rays along the grid's floor would have gone deeper."""
    assert result.grid
    assert result.rays
    floor, faces = np.zeros(result.grid.shape), result.grid.edges[-1]
    floor[..., -1 if result.down else 0] = 1
    size = faces[1] - faces[0]
    ends = np.concatenate([result.rays.sources[:, -1], result.rays.receivers[:, -1]])
    if abs(ends - faces[-1 if result.down else 0]).min() < size:
        return
    if (count := np.count_nonzero(survey.jacobian @ floor.ravel() > 2 * size)) > _FEW * len(
        result.rays
    ):
        warn(
            f"{count:,} rays run along the bottom of the grid, so the velocities there are too "
            "high; give a deeper --extent"
        )
